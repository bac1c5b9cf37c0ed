"""A factor for each leaf on the common length, since layers differ in the steps that they bear.

The steps of a leaf with much curvature cancel, and those of a leaf with far to go add up. So a
leaf's *travel* is sum |x - a| / sum |u|, much as in the layer-wise DoG of Ivgi et al.
(arXiv:2302.12022), and its factor is sqrt(its travel / the whole tree's travel). A longer step adds
to the travel, and the root keeps that feedback stable.
"""

import jax
import jax.numpy as jnp

from adagb2_jax.steps.steered import entries
from adagb2_jax.steps.steered.control import Control
from adagb2_jax.vectors import Tree, trees

# The direction of a scalar passes through 0, where its travel would have no limit.
_GREATEST_FACTOR = 2.0


def factors(displacement: Tree, direction: Tree, widths: Tree, control: Control) -> Tree:
    """A scalar for each leaf. The step must wait for their sums, which take one more pass."""
    dtype = control.size.dtype

    def sums(moved: jax.Array, u: jax.Array, width: jax.Array) -> list[jax.Array]:
        unit = entries.unit_of(width.astype(dtype), control)
        distance = jnp.where(unit > 0, jnp.abs(moved).astype(dtype) / unit, 0)
        return trees.totals(distance, jnp.abs(u).astype(dtype))

    rows = jax.tree.map(sums, *jax.lax.stop_gradient((displacement, direction, widths)))
    distances, sizes = jax.tree.transpose(jax.tree.structure(direction), None, rows)
    usual = trees.total(distances) / trees.total(sizes)

    def factor(distance: jax.Array, size: jax.Array) -> jax.Array:
        travel = distance / size / usual
        # A leaf that has not moved yet has shown nothing.
        return jnp.where(travel > 0, jnp.minimum(jnp.sqrt(travel), _GREATEST_FACTOR), 1)

    return jax.tree.map(factor, distances, sizes)
