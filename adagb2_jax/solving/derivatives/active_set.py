"""The face of the box that a solution lies on, and the Hessian's inverse within it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.box import Box
from adagb2_jax.curvature._autodiff import as_operator
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.derivatives.system import Linear, System
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.scatter import scatter
from adagb2_jax.vectors.trees import Tree

# The share of itself by which a derivative may be in doubt.
_MOST_DOUBT = 0.1
_ULPS = 8

# x -> the value, the gradient, and products with the Hessian.
Expansion = Callable[[Tree], tuple[jax.Array, Tree, Linear]]


@dataclasses.dataclass(frozen=True)
class Face:
    """Which entries the bounds hold.

    Attributes:
        is_regular: whether no bound is degenerate, and the Hessian on the free entries is clearly
            positive definite.
        invert: applies that Hessian's inverse, and gives NaN if it fails.
        inward: a hair's step off each bound at which the slope is infinite, as that of sqrt at 0.
            Reverse mode would multiply that slope by 0.
    """

    on_lower: Tree
    on_upper: Tree
    is_free: Tree
    is_regular: jax.Array
    invert: Linear
    inward: Tree

    @classmethod
    def at(cls, expand: Expansion, x: Tree, start: Tree, box: Box) -> "Face":
        _, gradient, linear = expand(x)
        gradient, zeros = trees.widen(gradient), trees.working_zeros(x)
        greatest = jax.tree.map(jnp.maximum, *map(scaling.magnitudes, (x, box.project(start))))
        sizes = scaling.sizes(box, x, greatest, jax.tree.map(lambda _: None, x))
        is_movable = jax.tree.map(lambda width: width > 0, scaling.widths(box, x))
        product = _product(linear, x)
        system = System.of(product, sizes, is_movable)

        # A bound holds an entry that its own Newton step would take to it.
        def holds(room: jax.Array, push: jax.Array, k: jax.Array) -> jax.Array:
            return (push >= 0) & ((room == 0) | (room * k * k < push))

        down, up = (scaling.magnitudes(trees.add(zeros, side)) for side in box.room(x))
        on_lower = jax.tree.map(holds, down, gradient, system.stiffness)
        on_upper = jax.tree.map(holds, up, trees.scale(-1, gradient), system.stiffness)
        on_upper = jax.tree.map(lambda low, high: high & ~low, on_lower, on_upper)
        is_free = jax.tree.map(lambda low, high: ~low & ~high, on_lower, on_upper)
        invert, unit = system.inverse_on(is_free), on_free(is_free, system.unit)

        # Where rounding decides whether a bound holds, the two sides have different derivatives.
        blur = _ULPS * trees.resolution(x)
        jitter = product(trees.scale(blur, trees.multiply(trees.widen(x), scatter(x, 1))))

        def is_degenerate(a: Any, b: Any, g: Any, k: Any, jitter: Any, movable: Any) -> jax.Array:
            room, push = jnp.minimum(a, b), jnp.where(a < b, g, -g)
            is_tied = jnp.abs(room * k * k - push) <= jnp.abs(jitter) + blur * jnp.abs(push)
            return movable & is_tied & jnp.isfinite(room + k + g + jitter)

        rows = down, up, gradient, system.stiffness, jitter, is_movable
        is_strict = ~trees.some(jax.tree.map(is_degenerate, *rows))

        # A Hessian that is singular at the exact solution is not quite so at x. But its inverse
        # then no longer fits after the Newton step that remains.
        probe = jax.tree.map(lambda p, u: jnp.where(u > 0, p / u, 0), scatter(x, 0), unit)
        answer = invert(probe)
        further = box.move(x, trees.scale(-1, invert(on_free(is_free, gradient))))
        again = invert(on_free(is_free, _product(expand(further)[2], x)(answer)))
        doubt = termination.relative_length(trees.add_scaled(again, -1, answer), unit)
        is_definite = doubt <= _MOST_DOUBT * termination.relative_length(answer, unit)

        def way_in(x: Any, g: Any, size: Any) -> jax.Array:
            distance = blur * jnp.maximum(jnp.abs(x), blur * size)
            return jnp.where(jnp.isinf(g), jnp.sign(g) * distance, 0)

        inward = jax.tree.map(way_in, trees.widen(x), gradient, scaling.or_else(sizes, 1))
        return cls(on_lower, on_upper, is_free, is_strict & is_definite, invert, inward)

    def solve(self, linear: Linear, x: Tree, vector: Tree) -> Tree:
        """H^-1 `vector` on the free entries. Its derivatives are those of `linear`'s H."""

        def matvec(v: Tree) -> Tree:
            image = trees.widen(linear(trees.cast_like(on_free(self.is_free, v), x)))
            return jax.tree.map(jnp.where, self.is_free, image, v)

        def solve(_: Any, b: Tree) -> Tree:
            # The caller marks an irregular solution, and only where its derivative is used.
            b_free = trees.select(self.is_regular, on_free(self.is_free, b), trees.working_zeros(b))
            found = trees.select(self.is_regular, self.invert(b_free), b_free)
            return jax.tree.map(jnp.where, self.is_free, found, b)

        return jax.lax.custom_linear_solve(matvec, vector, solve, symmetric=True)


def on_free(is_free: Tree, vector: Tree) -> Tree:
    return jax.tree.map(lambda free, v: jnp.where(free, v, 0), is_free, vector)


def _product(linear: Linear, x: Tree) -> Linear:
    return lambda vector: as_operator(linear, x).product_at_bounds(vector)[0]
