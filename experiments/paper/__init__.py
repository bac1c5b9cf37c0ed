"""Each claim of arXiv:2505.06374 as a Monte Carlo experiment; docs/theory.md has the results."""
