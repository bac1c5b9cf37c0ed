"""Bounded nonlinear least squares: `minimize` with B = J'J, and the errors of what it finds."""

from adagb2_jax.drivers.least_squares.front import Fit, least_squares

__all__ = ["Fit", "least_squares"]
