"""How well a step kept the model's promise, and what that means for a trust radius."""

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.vectors import Tree, trees

# Ratios of actual to predicted decrease.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
_SHRINK, _GROW = 0.25, 2.0
# A model that is exact to three digits, by the loss's own values, can be trusted much further.
_NEARLY_EXACT, _LEAP = 1e-3, 100.0


def slope_along(step: Tree, gradient: Tree) -> jax.Array:
    """g's over the entries that move, since g may be infinite at one that rests on a bound."""
    return trees.dot(step, jax.tree.map(lambda s, g: jnp.where(s == 0, 0, g), step, gradient))


def ratio(
    step: Tree, predicted: jax.Array, before: Trial, after: Trial, allows_offsets: bool
) -> jax.Array:
    """The actual decrease over the predicted one.

    Near a solution the change of the loss drowns in its rounding, long before the gradient does,
    and then the gradients tell the decrease. A step that is tiny beside x is a sign of that. It is
    no proof, since a variable may have a large offset, so `allows_offsets` asks for another.
    """
    eps, x = trees.resolution(before.params), trees.widen(before.params)
    rise, size = after.loss - before.loss, jnp.abs(before.loss)
    by_gradients = -slope_along(step, trees.add(before.gradient, after.gradient)) / 2 / predicted
    is_drowned = (predicted <= 100 * eps * size) & (rise <= 1e3 * eps * size)
    is_blurred = trees.every(
        jax.tree.map(lambda s, x: jnp.abs(s) <= eps**0.5 * jnp.abs(x), step, x)
    )
    if allows_offsets:
        # A loss that cancels large terms is rounded far more coarsely than its size suggests.
        is_slight = jnp.maximum(predicted, rise) <= eps**0.5 * size
        is_as_promised = jnp.abs(by_gradients - 1) < 0.1
        is_blurred = (is_blurred & (is_slight | is_as_promised)) | (is_slight & is_as_promised)
    return jnp.where(is_drowned | is_blurred, by_gradients, -rise / predicted)


def next_radius(size: jax.Array, length: jax.Array, ratio: jax.Array) -> jax.Array:
    """The radius after a step whose decrease was measured. NaN counts as poor."""
    grow = jnp.where(jnp.abs(ratio - 1) < _NEARLY_EXACT, _LEAP, _GROW)
    return jnp.where(length > 0, classical_radius(size, length, ratio, grow), size)


def classical_radius(
    size: jax.Array, length: jax.Array, ratio: jax.Array, grow: jax.Array | float = _GROW
) -> jax.Array:
    grown = jnp.where(ratio > GOOD, jnp.maximum(size, grow * length), size)
    return jnp.where(ratio >= POOR, grown, _SHRINK * length)
