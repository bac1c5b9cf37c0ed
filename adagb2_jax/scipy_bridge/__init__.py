"""`minimize` as a method of `scipy.optimize.minimize`, for functions written in NumPy."""

from adagb2_jax.scipy_bridge.method import scipy_method

__all__ = ["scipy_method"]
