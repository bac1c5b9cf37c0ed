"""Each variable's scale, from what the caller says, the start, the box and the curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.box import Box
from adagb2_jax.vectors import Tree, control, trees
from adagb2_jax.vectors.scatter import scatter

# Random vectors in a round of equilibration, and the most rounds. All three are empirical.
_NUM_VECTORS, _ROUNDS = 8, 6
# If all rows are within this factor of the typical one, none is rescaled. An estimate from a few
# products would spoil the conditioning of a problem that is scaled well.
_TOLERATED_IMBALANCE = 32.0

# (vector, the product's number) -> (the Hessian's product, the evaluations that it took).
Product = Callable[[Tree, jax.Array], tuple[Tree, Any]]


def prefer_given(given: Tree, found: Tree) -> Tree:
    """`given` wherever it is positive and finite."""

    def on_leaf(own: jax.Array, said: Any) -> jax.Array:
        return own if said is None else jnp.where((said > 0) & (said < jnp.inf), said, own)

    return jax.tree.map(on_leaf, found, given)


def magnitudes(x: Tree) -> Tree:
    return jax.tree.map(jnp.abs, trees.widen(x))


def resolved_sizes(x: Tree, value: jax.Array, grads: Tree) -> Tree:
    """|x|, but 0 where the loss cannot tell x from 0, as at a lower bound of 1e-30."""
    least, wide = trees.resolution(x) * jnp.abs(value), magnitudes(x)
    is_lost = jax.tree.map(
        lambda v, g: (g != 0) & (v * abs(g) < least.astype(g.dtype)), wide, grads
    )
    return trees.zero_where(is_lost, wide)


def room(box: Box, x: Tree) -> tuple[Tree, Tree]:
    """`box.room`, as whole arrays."""
    down, up = (trees.add(trees.working_zeros(x), side) for side in box.room(x))
    return down, up


def sizes(box: Box, x: Tree, greatest: Tree, given: Tree) -> Tree:
    """Each variable's size: `given`, or its greatest magnitude, or its box's width, or else 0."""

    def on_leaf(seen: jax.Array, down: jax.Array, up: jax.Array) -> jax.Array:
        width = up - down
        return jnp.where(seen > 0, jnp.minimum(seen, width), jnp.where(width < jnp.inf, width, 0))

    return prefer_given(given, jax.tree.map(on_leaf, greatest, *room(box, x)))


def now_or_at_start(x: Tree, start: Tree, greatest: Tree) -> Tree:
    """The greater magnitude of each variable now and at its start, or `greatest` if both are 0.

    A variable's influence on the loss is judged by its slope times its size. But a search gives one
    with a vanishing slope an ever greater size, by which it would always seem to have influence.
    """
    ends = jax.tree.map(jnp.maximum, magnitudes(x), magnitudes(start))
    return prefer_given(ends, greatest)


def or_else(tree: Tree, fallback: float) -> Tree:
    return jax.tree.map(lambda v: jnp.where(v > 0, v, fallback), tree)


def power_of_two(value: jax.Array) -> jax.Array:
    """The greatest one that is at most |value|, or 1 for 0 and NaN. Scaling by it is exact."""
    info = jnp.finfo(value.dtype)
    inside = jnp.clip(jnp.abs(value), float(info.tiny) * 4, float(info.max) / 8)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(inside), f"int{info.bits}")
    power = jax.lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, value.dtype)
    return jnp.where(jnp.abs(value) > 0, power, 1)


def past_bounds(step: jax.Array, down: Any, up: Any) -> jax.Array:
    """The sum x + (lower - x) may round to inside the box, so a step to a bound aims beyond it."""
    return jnp.where((step == down) | (step == up), 2 * step, step)


def typical(tree: Tree) -> jax.Array:
    """The geometric mean of the entries that are positive and finite; 1 if there are none."""
    counted = jax.tree.map(lambda v: ((v > 0) & (v < jnp.inf)).astype(v.dtype), tree)
    logarithms = jax.tree.map(lambda v, c: jnp.log(jnp.where(c > 0, v, 1)), tree, counted)
    return jnp.exp(trees.total(logarithms) / jnp.maximum(trees.total(counted), 1))


def common(sizes: Tree) -> Tree:
    """One scale for all variables."""
    return trees.scale(typical(sizes), optax.tree.ones_like(sizes))


def newton_lengths(value: jax.Array, grads: Tree, root_curvature: Tree) -> Tree:
    """Each variable's Newton step |g_i| / H_ii, but at most |loss| / |g_i|."""

    def on_leaf(g: jax.Array, k: jax.Array) -> jax.Array:
        return jnp.fmin(g / k / k, or_else(jnp.abs(value), jnp.inf).astype(g.dtype) / g)

    return jax.tree.map(on_leaf, magnitudes(grads), root_curvature)


class Balance(NamedTuple):
    """The result of equilibrating the Hessian.

    Attributes:
        scale: scales of the variables under which the Hessian's rows have similar norms.
        root_curvature: about the square root of the curvature along each variable, or else 0.
        num_rounds: the rounds taken. After one alone that found no imbalance, `scale` is unchanged.
    """

    scale: Tree
    root_curvature: Tree
    is_balanced: jax.Array
    num_rounds: jax.Array
    evaluations: jax.Array

    @classmethod
    def of_nothing(cls, scale: Tree) -> "Balance":
        return cls(scale, trees.working_zeros(scale), jnp.array(False), jnp.int32(0), jnp.int32(0))


def equilibrate(product: Product, scale: Tree, sizes: Tree, movable: Tree, spare: Any) -> Balance:
    """Equilibrates the Hessian (Ruiz 2001), from `scale` on and within `spare` evaluations.

    Each round estimates the rows' norms from products with pseudo-random vectors, and divides each
    variable's scale by the square root of its row's norm.
    """
    num_vectors = min(_NUM_VECTORS, optax.tree.size(scale) + 1)

    def one_round(last: Balance) -> Balance:
        weights = jax.tree.map(lambda s, m: jnp.where(m, s, 0), last.scale, movable)

        def add_product(number: jax.Array, sums: tuple[Tree, Any]) -> tuple[Tree, Any]:
            number += last.num_rounds * num_vectors
            image, cost = product(trees.multiply(weights, scatter(scale, number)), number)
            rows = trees.add(sums[0], magnitudes(trees.multiply(weights, image)))
            return control.varying_like((rows, sums[1] + cost), scale)

        start = control.varying_like((trees.working_zeros(scale), last.evaluations), scale)
        rows, evaluations = jax.lax.fori_loop(
            np.int32(0), np.int32(num_vectors), add_product, start
        )
        rows = jax.tree.map(lambda r: jnp.where(r < jnp.inf, r / num_vectors, 0), rows)
        excess = trees.scale(1 / typical(rows), rows)
        imbalance = trees.largest(jax.tree.map(jnp.log, or_else(excess, 1)))
        is_balanced = imbalance <= np.log(_TOLERATED_IMBALANCE).item()
        updated = jax.tree.map(
            lambda s, e: jnp.where(e > 0, s / jnp.sqrt(e), 0), last.scale, excess
        )
        # Only the ratios come from the curvature. The common factor comes from the sizes.
        updated = trees.scale(typical(jax.tree.map(jnp.divide, sizes, updated)), updated)
        updated = prefer_given(updated, prefer_given(sizes, last.scale))
        return Balance(
            scale=trees.select(is_balanced & (last.num_rounds == 0), last.scale, updated),
            root_curvature=jax.tree.map(lambda r, s: jnp.sqrt(r) / s, rows, last.scale),
            is_balanced=is_balanced,
            num_rounds=last.num_rounds + 1,
            evaluations=evaluations,
        )

    def wants_more(last: Balance) -> jax.Array:
        is_affordable = last.evaluations + num_vectors <= spare
        return ~last.is_balanced & (last.num_rounds < _ROUNDS) & is_affordable

    return control.while_loop(wants_more, one_round, Balance.of_nothing(scale), scale)
