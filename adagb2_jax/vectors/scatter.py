"""Irregular vectors for probing a matrix, at the cost of one fused kernel.

A generator of `jax.random` would take longer to compile than the probes take to run.
"""

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree

_ODD_MULTIPLIERS = np.array([0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35], np.uint32)


def scatter(like: Tree, seed: jax.Array | int) -> Tree:
    """Entries of either sign, with magnitudes between 1/2 and 3/2, in working dtypes."""
    zeros, structure = jax.tree.flatten(trees.working_zeros(like))
    seed = jnp.asarray(seed).astype(jnp.uint32) * len(zeros)
    return jax.tree.unflatten(structure, [z + _leaf(z, seed + i) for i, z in enumerate(zeros)])


def _leaf(like: jax.Array, seed: jax.Array) -> jax.Array:
    bits = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape)
    for multiplier in _ODD_MULTIPLIERS:
        bits = (bits + seed + 1) * multiplier
        bits ^= bits >> 15
    uniform = (bits >> 8).astype(like.dtype) / 2**23 - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5)
