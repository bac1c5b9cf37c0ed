"""The CUTEst problems, beside SciPy and jaxopt."""
