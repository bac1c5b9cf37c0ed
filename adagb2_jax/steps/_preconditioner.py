"""A limited-memory BFGS inverse of B_k, from the last few steps s and their products y = B s.

In a long curved valley, successive steps follow the directions that CG is slowest to find. The
pairs come from products that were needed anyway, so they cost nothing and hold no gradient noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax import _stacks, _trees
from adagb2_jax._trees import Tree


class Preconditioner(NamedTuple):
    """H = gamma V'V + T'DT, with V = I - Y'T. Rows are oldest first, and zero while unused.

    Attributes:
        duals: T = R^-1 S, where R is the upper triangle of SY'. Keeping T in place of S turns the
            two-loop recursion into four products with a whole stack.
        changes: Y.
        curvatures: D, each pair's s'y.
        scale: gamma, the newest pair's s'y / y'y.
    """

    duals: Tree
    changes: Tree
    curvatures: jax.Array
    scale: jax.Array

    @classmethod
    def identity(cls, size: int, params: Tree) -> "Preconditioner":
        dtype = _trees.scalar_dtype(params)
        duals, changes = (_stacks.zeros(size, params) for _ in range(2))
        return cls(duals, changes, jnp.zeros(size, dtype), jnp.ones((), dtype))

    def apply(self, vector: Tree) -> Tree:
        along = _stacks.dots(self.duals, vector)
        rest = _trees.add_scaled(vector, -1, _stacks.combine(along, self.changes))
        weights = self.curvatures * along - self.scale * _stacks.dots(self.changes, rest)
        return _trees.add_scaled(_stacks.combine(weights, self.duals), self.scale, rest)

    def remember(self, step: Tree, product: Tree) -> "Preconditioner":
        """Adds the pair, unless it shows no clearly positive curvature."""
        s, y = _trees.scale(1 / _trees.norm(step), (step, product))
        sy, yy = _trees.dot(s, y), _trees.dot(y, y)
        dual = _trees.scale(1 / sy, s)
        older = jax.vmap(_trees.add_scaled, (0, 0, None))(
            self.duals, -_stacks.dots(self.duals, y), dual
        )
        added = Preconditioner(
            _stacks.push(older, dual),
            _stacks.push(self.changes, y),
            _stacks.push(self.curvatures, sy),
            sy / yy,
        )
        return _trees.select(_trees.is_acute(sy, 1.0, yy), added, self)
