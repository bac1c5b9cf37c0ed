"""Bounded nonlinear least squares: `minimize` with B = J'J, and the errors of what it finds."""
