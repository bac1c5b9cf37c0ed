"""A Monte Carlo run on disk: one NumPy archive, which one run at a time replaces whole."""

from adagb2_jax.seeds.checkpoint.file import Checkpoint

__all__ = ["Checkpoint"]
