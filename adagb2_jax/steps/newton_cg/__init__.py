"""Projected, truncated conjugate gradients within an adaptive inner radius."""

from adagb2_jax.steps.newton_cg.rule import NewtonCgState, newton_cg

__all__ = ["NewtonCgState", "newton_cg"]
