"""The ratio of actual to predicted decrease, and the trust radius that follows from it.

The rule is Nocedal and Wright's Algorithm 4.1. Its leap, and the multiples of eps, are empirical.
"""

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.vectors import Tree, trees

# Ratios of actual to predicted decrease.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
_SHRINK, _GROW = 0.25, 2.0
# If the ratio is within this of 1, the radius may grow by the larger factor.
_NEARLY_EXACT, _LEAP = 1e-3, 100.0


def slope_along(step: Tree, gradient: Tree) -> jax.Array:
    """g's over the entries that move, since g may be infinite at one that rests on a bound."""
    return trees.dot(step, jax.tree.map(lambda s, g: jnp.where(s == 0, 0, g), step, gradient))


def ratio(
    step: Tree, predicted: jax.Array, before: Trial, after: Trial, allows_offsets: bool
) -> jax.Array:
    """The actual decrease over the predicted one; NaN if the new loss is not finite.

    Near a solution, rounding error swamps the change of the loss long before it swamps the
    gradient. The decrease is then estimated from the gradients at both ends, by the trapezoidal
    rule. A step that is tiny beside x is taken as a sign of that. But a variable may have a large
    offset, so with `allows_offsets` the change must also be small, or the estimate agree with the
    prediction.
    """
    eps, x = trees.resolution(before.params), trees.widen(before.params)
    increase, size = after.loss - before.loss, jnp.abs(before.loss)
    by_gradients = -slope_along(step, trees.add(before.gradient, after.gradient)) / 2 / predicted
    is_rounding = (predicted <= 100 * eps * size) & (increase <= 1e3 * eps * size)
    is_tiny = trees.every(jax.tree.map(lambda s, x: jnp.abs(s) <= eps**0.5 * jnp.abs(x), step, x))
    if allows_offsets:
        # A loss that cancels large terms is rounded far more coarsely than its size suggests.
        is_slight = jnp.maximum(predicted, increase) <= eps**0.5 * size
        is_as_predicted = jnp.abs(by_gradients - 1) < 0.1
        is_tiny = (is_tiny & (is_slight | is_as_predicted)) | (is_slight & is_as_predicted)
    found = jnp.where(is_rounding | is_tiny, by_gradients, -increase / predicted)
    return jnp.where(jnp.isfinite(after.loss), found, jnp.nan)


def next_radius(size: jax.Array, length: jax.Array, ratio: jax.Array) -> jax.Array:
    """The radius after a step whose decrease was measured. NaN counts as poor."""
    grow = jnp.where(jnp.abs(ratio - 1) < _NEARLY_EXACT, _LEAP, _GROW)
    return jnp.where(length > 0, classical_radius(size, length, ratio, grow), size)


def classical_radius(
    size: jax.Array, length: jax.Array, ratio: jax.Array, grow: jax.Array | float = _GROW
) -> jax.Array:
    grown = jnp.where(ratio > GOOD, jnp.maximum(size, grow * length), size)
    return jnp.where(ratio >= POOR, grown, _SHRINK * length)
