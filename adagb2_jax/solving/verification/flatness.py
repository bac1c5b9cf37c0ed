"""Variables that the loss hardly feels: where to probe them, and whether they make a plateau."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.solving import scaling
from adagb2_jax.solving.verification.probes import Ends, Line
from adagb2_jax.solving.verification.site import Site
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


class Influence(NamedTuple):
    """How much the loss changes with a substantial change of each variable, by its model."""

    by_slope: Tree
    by_curvature: Tree

    @classmethod
    def at(cls, site: Site, stiffness: Tree) -> "Influence":
        sizes = scaling.or_else(site.sizes, 1)
        by_curvature = jax.tree.map(lambda k, size: (k * size) ** 2, stiffness, sizes)
        return cls(scaling.magnitudes(trees.multiply(site.grads, sizes)), by_curvature)

    def is_below(self, level: jax.Array, movable: Tree) -> Tree:
        return jax.tree.map(lambda a, b, m: m & (a + b <= level.astype(a.dtype)), *self, movable)


def lines(site: Site, faint: Tree, flat: Tree, stiffness: Tree, rounding: jax.Array) -> list[Line]:
    """The `faint` variables are tried where they came from, and as far beyond.

    The `flat` ones, which the loss does not feel at all, are also tried as far off as their
    curvature says that it would. So a variable that is merely tiny is told from one on a plateau.
    """
    sizes = scaling.or_else(site.sizes, 1)
    back = jax.tree.map(
        lambda f, x, start, size: jnp.where(f, jnp.where(start == x, size, start - x), 0),
        faint,
        trees.widen(site.x),
        site.start,
        sizes,
    )

    def felt_at(is_flat: jax.Array, k: jax.Array) -> jax.Array:
        distance = 100 * jnp.sqrt(rounding).astype(k.dtype) / k
        return jnp.where(is_flat & (distance < jnp.inf), distance, 0)

    far = jax.tree.map(felt_at, flat, stiffness)
    return [
        Line(way, fewest=jnp.where(trees.largest(way) > 0, count, 0), least_fall=rounding)
        for way, count in ((back, 10), (far, 2))
    ]


def is_plateau(
    site: Site, flat: Tree, movable: Tree, stiffness: Tree, ends: list[Ends]
) -> jax.Array:
    """A variable that the loss has never depended on makes no plateau, unless all are such."""
    back, far = ends

    def is_lost(
        is_flat: jax.Array, rises: jax.Array, k: jax.Array, response: jax.Array
    ) -> jax.Array:
        keeps_curvature = (response > k**2 / 1000) & (response < jnp.inf)
        return is_flat & ~rises & ~keeps_curvature

    lost = jax.tree.map(is_lost, flat, back.rises, stiffness, far.least_response)
    moved = jax.tree.map(jnp.not_equal, trees.widen(site.x), site.start)
    once_mattered = jax.tree.map(lambda f, m, s: f & (m | s), lost, moved, back.has_slope)
    is_all_lost = trees.some(lost) & trees.every(jax.tree.map(jnp.equal, lost, movable))
    # A sum of hinges that has come down to exactly 0 is flat there because it is done.
    is_done = (site.value == 0) & trees.some(moved)
    return ~is_done & (is_all_lost | (trees.some(once_mattered) & site.problem.is_deterministic))
