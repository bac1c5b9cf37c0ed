"""The solve that steps an optax optimizer: the user's, or Newton-CG for many variables or noise."""

from adagb2_jax.drivers.stepwise.rounds import at_once, stretches, traced

__all__ = ["at_once", "stretches", "traced"]
