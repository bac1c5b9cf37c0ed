"""A limited-memory BFGS inverse of B_k, from the last few steps s and their products y = B s.

In a long curved valley, successive steps follow the directions that CG is slowest to find. The
pairs come from products that were needed anyway, so they cost nothing and hold no gradient noise.
The update is that of Nocedal and Wright, section 7.2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.vectors import Tree, stacks, trees

# The pairs that are kept by default. Empirical.
MEMORY_SIZE = 5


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
        dtype = trees.scalar_dtype(params)
        duals, changes = (stacks.zeros(size, params) for _ in range(2))
        return cls(duals, changes, jnp.zeros(size, dtype), jnp.ones((), dtype))

    def apply(self, vector: Tree) -> Tree:
        along = stacks.dots(self.duals, vector)
        rest = trees.add_scaled(vector, -1, stacks.combine(along, self.changes))
        weights = self.curvatures * along - self.scale * stacks.dots(self.changes, rest)
        return trees.add_scaled(stacks.combine(weights, self.duals), self.scale, rest)

    def remember(self, step: Tree, product: Tree) -> "Preconditioner":
        """Adds the pair, unless it shows no clearly positive curvature."""
        s, y = trees.scale(1 / trees.norm(step), (step, product))
        sy, yy = trees.dot(s, y), trees.dot(y, y)
        dual = trees.scale(1 / sy, s)
        older = jax.vmap(trees.add_scaled, (0, 0, None))(
            self.duals, -stacks.dots(self.duals, y), dual
        )
        added = Preconditioner(
            stacks.push(older, dual),
            stacks.push(self.changes, y),
            stacks.push(self.curvatures, sy),
            sy / yy,
        )
        return trees.select(trees.is_acute(sy, 1.0, yy), added, self)
