"""Small symmetric systems, by an elimination written in array operations.

Under `vmap`, LAPACK would be called once for each lane, at several times the cost. Products are
sums of elementwise products, which never reach a TPU's reduced-precision matrix unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


class Factors(NamedTuple):
    """W A W' = diag(pivots), with W unit lower triangular, as far as the pivots are positive."""

    inverse_lower: jax.Array
    pivots: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array) -> "Factors":
        order = jnp.arange(len(matrix), dtype=jnp.int32)
        rows, columns = order[:, None], order[None, :]

        # W grows below the diagonal, in the places that the elimination clears.
        def clear_column(work: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
            row = jax.lax.dynamic_index_in_dim(work, k, keepdims=False)
            factors = (row / jax.lax.dynamic_index_in_dim(row, k, keepdims=False))[:, None]
            cleared = jnp.where(columns == k, -factors, work - factors * row[None, :])
            return jnp.where(rows > k, cleared, work), None

        work, _ = jax.lax.scan(clear_column, matrix, order[:-1])
        identity = (rows == columns).astype(matrix.dtype)
        return cls(jnp.where(rows > columns, work, identity), diagonal(work))

    def solve(self, vector: jax.Array) -> jax.Array:
        return times(self.inverse_lower.T, times(self.inverse_lower, vector) / self.pivots)

    def inverse_form(self, vector: jax.Array) -> jax.Array:
        """v' A^-1 v."""
        return jnp.sum(times(self.inverse_lower, vector) ** 2 / self.pivots)

    def deficit(self) -> jax.Array:
        """A lower bound on minus the least eigenvalue, from the first pivot that is not > 0."""
        order = jnp.arange(len(self.pivots), dtype=jnp.int32)
        first = jnp.min(jnp.where(self.pivots > 0, len(order), order))
        quotients = self.pivots / jnp.sum(self.inverse_lower**2, axis=1)
        return -jnp.sum(jnp.where(order == first, quotients, 0))


def diagonal(matrix: jax.Array) -> jax.Array:
    return matrix.ravel()[:: len(matrix) + 1]


def add_to_diagonal(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + vector[:, None], matrix)
