"""The solve that steps an optax optimizer: the user's, or Newton-CG for many variables or noise."""

from adagb2_jax.solving.iterative.rounds import at_once, one_step, stretches, traced

__all__ = ["at_once", "one_step", "stretches", "traced"]
