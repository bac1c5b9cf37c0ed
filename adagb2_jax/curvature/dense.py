"""B_k as a matrix that the caller of `update` has formed, for parameters that are one vector."""

import dataclasses

import jax
import jax.numpy as jnp

from adagb2_jax.curvature.protocol import Operator, Stateless
from adagb2_jax.point import Point


@dataclasses.dataclass(frozen=True)
class MatrixProduct:
    """An `Operator`'s product that also shows its matrix."""

    matrix: jax.Array

    def __call__(self, vector: jax.Array) -> tuple[jax.Array, int]:
        # The matrix may be infinite in an entry that rests on its bound.
        terms = jnp.where(vector[None, :] == 0, 0, self.matrix * vector[None, :])
        return jnp.sum(terms, axis=1), 0


@dataclasses.dataclass(frozen=True)
class GivenMatrix(Stateless):
    """Takes B_k from the keyword `matrix`."""

    def build(self, state: None, point: Point) -> tuple[Operator, None]:
        return Operator(MatrixProduct(point.keyword("matrix"))), state
