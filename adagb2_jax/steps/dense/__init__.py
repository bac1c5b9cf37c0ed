"""A trust-region step from the whole matrix B_k, for few variables."""

from adagb2_jax.steps.dense.rule import DenseState, DenseTrustRegion

__all__ = ["DenseState", "DenseTrustRegion"]
