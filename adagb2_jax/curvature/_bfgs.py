"""The limited-memory BFGS matrix of some pairs (s, y)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.vectors import Tree, control, stacks, trees


class Bfgs(NamedTuple):
    """B = theta I + the sum over the pairs of y y' / s'y - b b'.

    Attributes:
        changes: the stack of y, oldest first, with zeros in unused places.
        removed: that of b = B s / sqrt(s'B s), each formed with the pairs before it.
    """

    changes: Tree
    removed: Tree
    inverse_sy: jax.Array
    theta: jax.Array

    @classmethod
    def of(cls, steps: Tree, changes: Tree) -> "Bfgs":
        inverse_sy = _reciprocal(jax.vmap(trees.dot)(steps, changes))
        theta = jax.vmap(trees.dot)(changes, changes)[-1] * inverse_sy[-1]
        order = jnp.arange(len(inverse_sy), dtype=jnp.int32)

        def add_pair(removed: Tree, index: jax.Array) -> tuple[Tree, None]:
            s = stacks.get(steps, index)
            bs = cls(changes, removed, jnp.where(order < index, inverse_sy, 0), theta).times(s)
            b = trees.scale(jnp.sqrt(_reciprocal(trees.dot(s, bs))), bs)
            return stacks.put(removed, index, b), None

        empty = control.varying_like(trees.working_zeros(steps), theta)
        return cls(changes, jax.lax.scan(add_pair, empty, order)[0], inverse_sy, theta)

    def times(self, vector: Tree) -> Tree:
        gains = stacks.combine(self.inverse_sy * stacks.dots(self.changes, vector), self.changes)
        losses = stacks.combine(stacks.dots(self.removed, vector), self.removed)
        return trees.add_scaled(trees.add_scaled(gains, self.theta, vector), -1, losses)


def _reciprocal(value: jax.Array) -> jax.Array:
    return jnp.where(value > 0, 1 / jnp.where(value > 0, value, 1), 0)
