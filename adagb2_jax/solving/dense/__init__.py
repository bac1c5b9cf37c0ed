"""The default solve for few variables, with B_k as a matrix."""

from adagb2_jax.solving.dense.rounds import at_once, stretches, traced

__all__ = ["at_once", "stretches", "traced"]
