"""Each variable's scale, from what the caller says, the start, the box and the curvature."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.box import Box
from adagb2_jax.vectors import Tree, control, entries, trees
from adagb2_jax.vectors.scatter import scatter

_PROBES, _ROUNDS = 8, 6
# Rows within this factor of the typical one are left alone. An estimate from a few probes would
# spoil the conditioning of a problem that is scaled well.
_TOLERATED_IMBALANCE = 32.0

# (vector, number of the probe) -> (the Hessian's product, the evaluations that it took).
Product = Callable[[Tree, jax.Array], tuple[Tree, Any]]


def prefer_given(given: Tree, found: Tree) -> Tree:
    """`given` wherever it is positive and finite."""

    def on_leaf(own: jax.Array, said: Any) -> jax.Array:
        return own if said is None else jnp.where((said > 0) & (said < jnp.inf), said, own)

    return jax.tree.map(on_leaf, found, given)


def magnitudes(x: Tree) -> Tree:
    return jax.tree.map(jnp.abs, trees.widen(x))


def felt_sizes(x: Tree, value: jax.Array, grads: Tree) -> Tree:
    """|x|, but 0 where the loss cannot tell x from 0, as at a lower bound of 1e-30."""
    least, wide = trees.resolution(x) * jnp.abs(value), magnitudes(x)
    unfelt = jax.tree.map(lambda v, g: (g != 0) & (v * abs(g) < least.astype(g.dtype)), wide, grads)
    return trees.zero_where(unfelt, wide)


def room(box: Box, x: Tree) -> tuple[Tree, Tree]:
    """`box.room`, as whole arrays."""
    down, up = (trees.add(trees.working_zeros(x), side) for side in box.room(x))
    return down, up


def sizes(box: Box, x: Tree, greatest: Tree, given: Tree) -> Tree:
    """A substantial change of each variable, as far as the run and the box tell; else 0."""

    def on_leaf(seen: jax.Array, down: jax.Array, up: jax.Array) -> jax.Array:
        width = up - down
        return jnp.where(seen > 0, jnp.minimum(seen, width), jnp.where(width < jnp.inf, width, 0))

    return prefer_given(given, jax.tree.map(on_leaf, greatest, *room(box, x)))


def or_else(tree: Tree, fallback: float) -> Tree:
    return jax.tree.map(lambda v: jnp.where(v > 0, v, fallback), tree)


def power_of_two(value: jax.Array) -> jax.Array:
    """The greatest that is no more than |value|, or 1 for 0 and NaN. Scaling by it is exact."""
    info = jnp.finfo(value.dtype)
    inside = jnp.clip(jnp.abs(value), float(info.tiny) * 4, float(info.max) / 8)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(inside), f"int{info.bits}")
    power = jax.lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, value.dtype)
    return jnp.where(jnp.abs(value) > 0, power, 1)


def scaled_bounds(box: Box, scale: Tree) -> dict[str, Tree]:
    """The bounds of x / scale. One that would underflow toward the outside is moved inward."""

    def on_leaf(inward: int, s: jax.Array, bound: Any) -> Any:
        if bound is None:
            return None
        least = jnp.where(inward * bound > 0, jnp.finfo(s.dtype).tiny, -jnp.inf)
        return inward * entries.at_least(inward * bound / s, least)

    sides = ("lower", 1, box.lower), ("upper", -1, box.upper)
    return {name: jax.tree.map(partial(on_leaf, way), scale, side) for name, way, side in sides}


def typical(tree: Tree) -> jax.Array:
    """The geometric mean of the entries that are positive and finite; 1 if there are none."""
    counted = jax.tree.map(lambda v: ((v > 0) & (v < jnp.inf)).astype(v.dtype), tree)
    logarithms = jax.tree.map(lambda v, c: jnp.log(jnp.where(c > 0, v, 1)), tree, counted)
    return jnp.exp(trees.total(logarithms) / jnp.maximum(trees.total(counted), 1))


def common(sizes: Tree) -> Tree:
    """One scale for all variables."""
    return trees.scale(typical(sizes), optax.tree.ones_like(sizes))


def newton_lengths(value: jax.Array, grads: Tree, stiffness: Tree) -> Tree:
    """Each variable's own Newton step, but no farther than its slope takes to use up the loss."""

    def on_leaf(g: jax.Array, k: jax.Array) -> jax.Array:
        return jnp.fmin(g / k / k, or_else(jnp.abs(value), jnp.inf).astype(g.dtype) / g)

    return jax.tree.map(on_leaf, magnitudes(grads), stiffness)


class Balance(NamedTuple):
    """What the Hessian says of the scales.

    Attributes:
        scale: one under which the Hessian's rows have like sizes.
        stiffness: about the square root of the curvature along each variable; 0 if none shows.
        num_rounds: of probing. After a single round that found no imbalance, `scale` is unchanged.
    """

    scale: Tree
    stiffness: Tree
    is_balanced: jax.Array
    num_rounds: jax.Array
    evaluations: jax.Array

    @classmethod
    def of_nothing(cls, scale: Tree) -> "Balance":
        return cls(scale, trees.working_zeros(scale), jnp.array(False), jnp.int32(0), jnp.int32(0))


def equilibrate(product: Product, scale: Tree, sizes: Tree, movable: Tree, spare: Any) -> Balance:
    """Equilibrates the Hessian, from `scale` on: each round estimates the rows and divides by them.

    This is Ruiz's iteration, with products by irregular vectors in place of the rows themselves.
    """
    num_probes = min(_PROBES, optax.tree.size(scale) + 1)

    def one_round(last: Balance) -> Balance:
        weights = jax.tree.map(lambda s, m: jnp.where(m, s, 0), last.scale, movable)

        def add_probe(number: jax.Array, sums: tuple[Tree, Any]) -> tuple[Tree, Any]:
            number += last.num_rounds * num_probes
            image, cost = product(trees.multiply(weights, scatter(scale, number)), number)
            rows = trees.add(sums[0], magnitudes(trees.multiply(weights, image)))
            return control.varying_like((rows, sums[1] + cost), scale)

        start = control.varying_like((trees.working_zeros(scale), last.evaluations), scale)
        rows, evaluations = jax.lax.fori_loop(np.int32(0), np.int32(num_probes), add_probe, start)
        rows = jax.tree.map(lambda r: jnp.where(r < jnp.inf, r / num_probes, 0), rows)
        excess = trees.scale(1 / typical(rows), rows)
        imbalance = trees.largest(jax.tree.map(jnp.log, or_else(excess, 1)))
        is_balanced = imbalance <= np.log(_TOLERATED_IMBALANCE).item()
        mended = jax.tree.map(lambda s, e: jnp.where(e > 0, s / jnp.sqrt(e), 0), last.scale, excess)
        # Only the ratios come from the curvature. The common factor comes from the sizes.
        mended = trees.scale(typical(jax.tree.map(jnp.divide, sizes, mended)), mended)
        mended = prefer_given(mended, prefer_given(sizes, last.scale))
        return Balance(
            scale=trees.select(is_balanced & (last.num_rounds == 0), last.scale, mended),
            stiffness=jax.tree.map(lambda r, s: jnp.sqrt(r) / s, rows, last.scale),
            is_balanced=is_balanced,
            num_rounds=last.num_rounds + 1,
            evaluations=evaluations,
        )

    def wants_more(last: Balance) -> jax.Array:
        is_affordable = last.evaluations + num_probes <= spare
        return ~last.is_balanced & (last.num_rounds < _ROUNDS) & is_affordable

    return control.while_loop(wants_more, one_round, Balance.of_nothing(scale), scale)
