"""Small symmetric systems, by an LDL' factorization written in array operations.

Under `vmap`, LAPACK would be called once for each lane, at several times the cost. Products are
sums of elementwise products, which never reach a TPU's reduced-precision matrix unit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


class Factors(NamedTuple):
    """W A W' = diag(pivots), with W unit lower triangular, as far as the pivots are positive."""

    inverse_lower: jax.Array
    pivots: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array) -> "Factors":
        order = np.arange(len(matrix), dtype=np.int32)
        rows, columns = order[:, None], order[None, :]

        def multipliers(row: jax.Array, k: Any) -> tuple[jax.Array, jax.Array]:
            pivot = jax.lax.dynamic_index_in_dim(row, k, keepdims=False)
            return jnp.where(order > k, row / pivot, 0), jnp.where(order == k, 1, row)

        # W is stored below the diagonal, where the elimination leaves zeros. Finding the pivot row
        # and multipliers an iteration ahead lets XLA update in place, in under half the time.
        def clear_column(carry: tuple[jax.Array, ...], k: Any) -> tuple[Any, None]:
            work, factors, row = carry
            work = jnp.where((columns == k) & (rows > k), 0, work) - factors[:, None] * row[None, :]
            next_row = jax.lax.dynamic_index_in_dim(work, k + 1, keepdims=False)
            return (work, *multipliers(next_row, k + 1)), None

        (work, *_), _ = jax.lax.scan(clear_column, (matrix, *multipliers(matrix[0], 0)), order[:-1])
        identity = (rows == columns).astype(matrix.dtype)
        return cls(jnp.where(rows > columns, work, identity), diagonal(work))

    def solve(self, vector: jax.Array) -> jax.Array:
        return times(self.inverse_lower.T, times(self.inverse_lower, vector) / self.pivots)

    def inverse_form(self, vector: jax.Array) -> jax.Array:
        """v' A^-1 v."""
        return jnp.sum(times(self.inverse_lower, vector) ** 2 / self.pivots)

    def deficit(self) -> jax.Array:
        """A lower bound on minus the least eigenvalue, from the first pivot that is not > 0."""
        order = np.arange(len(self.pivots), dtype=np.int32)
        first = jnp.min(jnp.where(self.pivots > 0, len(order), order))
        quotients = self.pivots / jnp.sum(self.inverse_lower**2, axis=1)
        return -jnp.sum(jnp.where(order == first, quotients, 0))


def diagonal(matrix: jax.Array) -> jax.Array:
    return matrix.ravel()[:: len(matrix) + 1]


def add_to_diagonal(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix + vector[:, None], matrix)
