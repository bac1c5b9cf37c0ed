"""Thousands of small curve fits at once, beside SciPy, optimistix and jaxopt."""
