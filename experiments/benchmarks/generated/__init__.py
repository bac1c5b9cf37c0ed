"""Generated problems with a known solution, beside SciPy."""
