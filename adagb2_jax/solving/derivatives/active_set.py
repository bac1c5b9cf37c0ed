"""Which bounds hold a solution, and the Hessian's inverse in the variables that they leave free."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.box import Box
from adagb2_jax.curvature._autodiff import as_operator
from adagb2_jax.problem.definition import Linear
from adagb2_jax.solving import scaling
from adagb2_jax.solving.termination import relative_length
from adagb2_jax.steps.newton_cg import active_set_cg
from adagb2_jax.steps.subproblem import Work
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.scatter import scatter

_PRODUCTS_PER_VARIABLE, _MOST_PRODUCTS = 20, 100_000


@dataclasses.dataclass(frozen=True)
class ActiveSet:
    """The entries that the bounds hold.

    Attributes:
        is_regular: whether the Hessian on the free entries is clearly positive definite.
        invert: applies that Hessian's inverse, and gives NaN if it fails.
        inward: a tiny step off each bound at which the slope is infinite, as that of sqrt is at 0.
            Reverse mode would multiply that slope by 0. It also ends on each degenerate bound.
        release: how x would move if the degenerate bounds, which count as active, were released.
    """

    on_lower: Tree
    on_upper: Tree
    is_held: Tree
    is_regular: jax.Array
    invert: Linear
    inward: Tree
    release: Tree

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

        # Under strict complementarity, either the gap to a bound or its multiplier, `dual`,
        # dominates. Otherwise the bound is degenerate, and the one-sided derivatives differ. The
        # gap is multiplied by the curvature to compare the two, and the margin is empirical.
        rounding = 8 * trees.resolution(x)
        noise = product(trees.scale(rounding, trees.multiply(trees.widen(x), scatter(x, 1))))[0]

        def ties(room: Any, dual: Any, k: Any, noise: Any, movable: Any) -> jax.Array:
            gap = room * k * k
            is_tied = jnp.abs(gap - dual) <= jnp.abs(noise) + 0.9 * jnp.maximum(gap, dual)
            return movable & ((k > 0) | (room == 0)) & is_tied & jnp.isfinite(gap + dual + noise)

        # Otherwise a bound holds an entry that its own Newton step would take to it.
        def holds(room: Any, dual: Any, k: Any, is_tied: Any) -> jax.Array:
            return is_tied | ((dual >= 0) & ((room == 0) | (room * k * k < dual)))

        duals = (down, gradient), (up, trees.scale(-1, gradient))
        sides = [(room, dual, balance.root_curvature) for room, dual in duals]
        tied = [jax.tree.map(ties, *side, noise, is_movable) for side in sides]
        on_lower, on_upper = (jax.tree.map(holds, *s, t) for s, t in zip(sides, tied, strict=True))
        is_held = jax.tree.map(jnp.logical_or, on_lower, on_upper)
        level = scaling.typical(trees.multiply(balance.root_curvature, balance.scale))
        unit = trees.zero_where(is_held, trees.scale(1 / level, balance.scale))

        def scaled(vector: Tree) -> Tree:
            return trees.zero_where(is_held, trees.multiply(unit, vector))

        def invert(vector: Tree) -> Tree:
            return scaled(_solve(lambda v: scaled(product(scaled(v))[0]), scaled(vector)))

        # A Hessian that is singular at the exact solution is only nearly so at x. It is recognized
        # by an inverse that changes by more than a tenth over the Newton step that remains.
        answer = invert(jax.tree.map(jnp.divide, scatter(x, 0), unit))
        further = expand(box.move(x, trees.scale(-1, invert(gradient))))[2]
        again = invert(as_operator(further, x).product_at_bounds(answer)[0])
        error = relative_length(trees.add_scaled(again, -1, answer), unit)
        is_regular = 10 * error <= relative_length(answer, unit)

        def inward_step(x: Any, g: Any, size: Any, down: Any, up: Any, low: Any, high: Any) -> Any:
            off_bound = jnp.sign(g) * rounding * jnp.maximum(jnp.abs(x), rounding * size)
            return jnp.select([jnp.isinf(g), low, high], [off_bound, -down, up])

        rows = trees.widen(x), gradient, scaling.or_else(sizes, 1), down, up, *tied
        nudge = trees.multiply(balance.scale, scatter(x, 2))
        nudge = jax.tree.map(lambda v, low, high: jnp.where(low | high, v, 0), nudge, *tied)
        release = trees.add_scaled(nudge, -1, invert(product(nudge)[0]))
        inward = jax.tree.map(inward_step, *rows)
        return cls(on_lower, on_upper, is_held, is_regular, invert, inward, release)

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
    most = min(_PRODUCTS_PER_VARIABLE * optax.tree.size(vector), _MOST_PRODUCTS)
    found, _ = active_set_cg.solve(
        lambda v: (product(v), Work(products=1)),
        trees.scale(-1 / length, vector),
        (optax.tree.full_like(vector, -jnp.inf), optax.tree.full_like(vector, jnp.inf)),
        lambda at, work: (at.residual_norm > eps**0.75) & (work.products < most),
    )
    is_solved = trees.norm(found.residual) <= eps**0.5
    return trees.scale(jnp.where(is_solved, length, jnp.nan), found.step)
