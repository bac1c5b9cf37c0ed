"""Arithmetic on pytrees. Nothing here knows of optimization."""

from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.trees import Tree

__all__ = ["Tree", "is_concrete"]
