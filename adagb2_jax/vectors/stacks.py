"""A stack is a few vectors held as one tree, each leaf with a new leading axis."""

import functools

import jax
import jax.numpy as jnp

from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


def zeros(size: int, params: Tree) -> Tree:
    # Stacking, unlike a new shape, keeps each leaf's sharding.
    return jax.tree.map(lambda zero: jnp.stack([zero] * size), trees.working_zeros(params))


def dots(stack: Tree, vector: Tree) -> jax.Array:
    """The inner product of each vector of `stack` with `vector`."""
    return jax.vmap(trees.dot, in_axes=(0, None))(stack, vector)


def combine(weights: jax.Array, stack: Tree) -> Tree:
    """The weighted sum of the vectors of `stack`."""

    # Written out, this is one pass over memory. XLA's sum over a leading axis can take 30 times as
    # long on a CPU.
    def on_leaf(rows: jax.Array) -> jax.Array:
        factors = weights.astype(rows.dtype)
        return functools.reduce(jnp.add, (factors[i] * rows[i] for i in range(len(rows))))

    return jax.tree.map(on_leaf, stack)


def get(stack: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(lambda rows: jax.lax.dynamic_index_in_dim(rows, index, 0, False), stack)


def put(stack: Tree, index: jax.Array, vector: Tree) -> Tree:
    return jax.tree.map(
        lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, index, 0), stack, vector
    )


def push(stack: Tree, vector: Tree) -> Tree:
    """Drops the first vector, and puts `vector` last."""
    return jax.tree.map(lambda rows, row: jnp.concatenate([rows[1:], row[None]]), stack, vector)
