"""The default solve for few variables, with B_k as a matrix."""

from adagb2_jax.drivers.dense.rounds import solve

__all__ = ["solve"]
