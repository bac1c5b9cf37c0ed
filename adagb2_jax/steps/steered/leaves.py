"""A factor for each leaf on the common length, since layers differ in the steps that they bear.

The steps of a leaf with much curvature cancel, and those of a leaf with far to go add up. So a
leaf's *travel* is its distance from the anchor over the size of its direction, much as in the
layer-wise DoG of Ivgi et al. (arXiv:2302.12022). Its factor is the root of its travel over the
whole tree's. A longer step adds to the distance, and the root keeps that feedback stable.
"""

from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.steps.steered import entries
from adagb2_jax.steps.steered.control import Control
from adagb2_jax.vectors import Tree, trees

# The direction of a scalar passes through 0, where its travel would have no limit.
_GREATEST_FACTOR = 2.0


def factors(displacement: Tree, direction: Tree, widths: Tree, control: Control) -> Tree:
    """They take a pass of their own, before the step."""

    def sums(moved: jax.Array, u: jax.Array, width: Any) -> jax.Array:
        unit = entries.unit_of(width, control)
        distance = jnp.where(unit > 0, jnp.abs(moved) / unit, 0)
        return jnp.stack(trees.totals(distance.astype(u.dtype), jnp.abs(u)))

    rows = jax.tree.map(sums, *jax.lax.stop_gradient((displacement, direction, widths)))
    leaves, structure = jax.tree.flatten(rows)
    distances, sizes = jnp.stack([row.astype(control.size.dtype) for row in leaves], axis=1)
    travel = (distances / distances.sum()) / (sizes / sizes.sum())
    # A leaf that has not moved yet has shown nothing.
    found = jnp.where(distances > 0, jnp.minimum(jnp.sqrt(travel), _GREATEST_FACTOR), 1)
    return jax.tree.unflatten(structure, jnp.unstack(jnp.nan_to_num(found, nan=1)))
