"""Which bounds hold a solution, and the Hessian's inverse in the variables that they leave free."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.box import Box
from adagb2_jax.curvature._autodiff import as_operator
from adagb2_jax.solving import scaling
from adagb2_jax.solving.termination import relative_length
from adagb2_jax.steps.newton_cg.projected_cg import minimize_quadratic
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.scatter import scatter

_PRODUCTS_A_VARIABLE, _MOST_PRODUCTS = 20, 100_000

Linear = Callable[[Tree], Tree]


@dataclasses.dataclass(frozen=True)
class ActiveSet:
    """The entries that the bounds hold.

    Attributes:
        is_regular: whether no bound is degenerate, and the Hessian on the free entries is clearly
            positive definite.
        invert: applies that Hessian's inverse, and gives NaN if it fails.
        inward: a tiny step off each bound at which the slope is infinite, as that of sqrt is at 0.
            Reverse mode would multiply that slope by 0.
    """

    on_lower: Tree
    on_upper: Tree
    is_held: Tree
    is_regular: jax.Array
    invert: Linear
    inward: Tree

    @classmethod
    def at(cls, expand: Callable[[Tree], Any], x: Tree, start: Tree, box: Box) -> "ActiveSet":
        """`expand(x)` returns the loss, its gradient, and products with its Hessian."""
        _, gradient, linear = expand(x)
        gradient, product = trees.widen(gradient), as_operator(linear, x).product_at_bounds
        greatest = jax.tree.map(jnp.maximum, *scaling.magnitudes((x, start)))
        sizes = scaling.sizes(box, x, greatest, jax.tree.map(lambda _: None, x))
        down, up = scaling.magnitudes(scaling.room(box, x))
        is_movable = jax.tree.map(lambda down, up: down + up > 0, down, up)
        balance = scaling.equilibrate(
            lambda v, _: product(v), scaling.common(sizes), sizes, is_movable, _MOST_PRODUCTS
        )

        # A bound holds an entry that its own Newton step would take to it.
        def holds(room: jax.Array, push: jax.Array, k: jax.Array) -> jax.Array:
            return (push >= 0) & ((room == 0) | (room * k * k < push))

        on_lower = jax.tree.map(holds, down, gradient, balance.stiffness)
        on_upper = jax.tree.map(holds, up, trees.scale(-1, gradient), balance.stiffness)
        is_held = jax.tree.map(jnp.logical_or, on_lower, on_upper)
        level = scaling.typical(trees.multiply(balance.stiffness, balance.scale))
        unit = trees.zero_where(is_held, trees.scale(1 / level, balance.scale))

        def scaled(vector: Tree) -> Tree:
            return trees.zero_where(is_held, trees.multiply(unit, vector))

        def invert(vector: Tree) -> Tree:
            return scaled(_solve(lambda v: scaled(product(scaled(v))[0]), scaled(vector)))

        # At a regular solution, either the gap to a bound or the push against it dominates.
        # Where neither is, or rounding decides, the two sides have different derivatives.
        blur = 8 * trees.resolution(x)
        jitter = product(trees.scale(blur, trees.multiply(trees.widen(x), scatter(x, 1))))[0]

        def is_degenerate(a: Any, b: Any, g: Any, k: Any, jitter: Any) -> jax.Array:
            gap, push = jnp.minimum(a, b) * k * k, jnp.where(a < b, g, -g)
            is_tied = jnp.abs(gap - push) <= jnp.abs(jitter) + 0.9 * jnp.maximum(gap, push)
            return (a + b > 0) & is_tied & jnp.isfinite(gap + g + jitter)

        degenerate = jax.tree.map(is_degenerate, down, up, gradient, balance.stiffness, jitter)

        # A Hessian that is singular at the exact solution is not quite so at x. But then its
        # inverse is off by more than a tenth after the Newton step that remains.
        answer = invert(jax.tree.map(jnp.divide, scatter(x, 0), unit))
        further = expand(box.move(x, trees.scale(-1, invert(gradient))))[2]
        again = invert(as_operator(further, x).product_at_bounds(answer)[0])
        doubt = relative_length(trees.add_scaled(again, -1, answer), unit)
        is_regular = ~trees.some(degenerate) & (10 * doubt <= relative_length(answer, unit))

        def way_in(x: Any, g: Any, size: Any) -> jax.Array:
            distance = blur * jnp.maximum(jnp.abs(x), blur * size)
            return jnp.where(jnp.isinf(g), jnp.sign(g) * distance, 0)

        inward = jax.tree.map(way_in, trees.widen(x), gradient, scaling.or_else(sizes, 1))
        return cls(on_lower, on_upper, is_held, is_regular, invert, inward)

    def solve(self, linear: Linear, x: Tree, vector: Tree) -> Tree:
        """H^-1 `vector` on the free entries. Its derivatives are those of `linear`'s H."""

        def matvec(v: Tree) -> Tree:
            image = trees.widen(linear(trees.cast_like(trees.zero_where(self.is_held, v), x)))
            return jax.tree.map(jnp.where, self.is_held, v, image)

        def solve(_: Any, b: Tree) -> Tree:
            # The caller marks an irregular solution, and only where its derivative is used.
            zeros = trees.working_zeros(b)
            found = self.invert(trees.select(self.is_regular, b, zeros))
            found = trees.select(self.is_regular, found, zeros)
            return jax.tree.map(jnp.where, self.is_held, b, found)

        return jax.lax.custom_linear_solve(matvec, vector, solve, symmetric=True)


def _solve(product: Linear, vector: Tree) -> Tree:
    """A^-1 `vector` by CG, or NaN if that does not converge."""
    eps, length = trees.resolution(vector), scaling.or_else(trees.wide_norm(vector), 1)
    most = min(_PRODUCTS_A_VARIABLE * optax.tree.size(vector), _MOST_PRODUCTS)
    gradient = trees.scale(-1 / length, vector)
    step, image, _ = minimize_quadratic(
        lambda v: (product(v), 0),
        gradient,
        tuple(optax.tree.full_like(vector, end) for end in (-jnp.inf, jnp.inf)),
        lambda residual, work: (residual > eps**0.75) & (work.products < most),
    )
    is_solved = trees.norm(trees.add(image, gradient)) <= eps**0.5
    return trees.scale(jnp.where(is_solved, length, jnp.nan), step)
