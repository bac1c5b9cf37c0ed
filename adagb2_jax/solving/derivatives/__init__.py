"""Derivatives of a solution, by the implicit function theorem. No step is differentiated."""

from adagb2_jax.solving.derivatives.solution import with_derivatives
from adagb2_jax.solving.derivatives.undefined import without_derivatives

__all__ = ["with_derivatives", "without_derivatives"]
