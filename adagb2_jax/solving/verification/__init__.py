"""Checks the second-order conditions where a search would stop. This is not in the paper.

The quadratic model gives the Newton step that remains, and feasible directions of negative or
nearly zero curvature. The loss is then evaluated at trial points along those directions. Rounding
errors are measured in machine epsilons, and the factors and counts in this package are empirical.
"""
