"""Welford's running mean and spread of sampled values and gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


class Moments(NamedTuple):
    """The number of samples, their mean, and each gradient entry's sum of squared deviations."""

    size: jax.Array
    value: jax.Array
    grads: Tree
    squares: Tree

    @classmethod
    def empty(cls, value: jax.Array, grads: Tree) -> "Moments":
        """For samples with the shapes and dtypes of these."""
        return cls(jnp.zeros((), jnp.int32), *trees.working_zeros((value, grads, grads)))

    def add(self, value: jax.Array, grads: Tree) -> "Moments":
        # A gradient may be infinite against a bound. Its mean stays so, and it has no spread.
        mean = self.value, self.grads
        surprise = jax.tree.map(
            lambda new, old: jnp.where(jnp.isinf(old), 0, new - old),
            trees.widen((value, grads)),
            mean,
        )
        squares = jax.tree.map(lambda s: jnp.where(jnp.isinf(s), 0, s * s), surprise[1])
        weight = 1 / (self.size + 1).astype(trees.scalar_dtype(mean))
        value, grads = trees.add_scaled(mean, weight, surprise)
        squares = trees.add_scaled(self.squares, 1 - weight, squares)
        return Moments(self.size + 1, value, grads, squares)

    def standard_error(self, size: jax.Array | int) -> Tree:
        """Of each entry of the mean gradient, once there are `size` samples."""
        dtype = trees.scalar_dtype(self.grads)
        divisor = jnp.maximum(self.size - 1, 1).astype(dtype) * jnp.asarray(size, dtype)
        return jax.tree.map(jnp.sqrt, trees.scale(1 / divisor, self.squares))
