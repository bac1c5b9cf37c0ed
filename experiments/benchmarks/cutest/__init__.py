"""The CUTEst problems, beside SciPy, jaxopt and projected Adam."""
