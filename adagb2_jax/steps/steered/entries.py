"""What `steer` does to each entry. Nothing here needs a sum of the present step."""

import jax
import jax.numpy as jnp

from adagb2_jax.steps.steered.control import FIRST_SHARE, Control
from adagb2_jax.steps.steered.shape import boldness_of
from adagb2_jax.steps.steered.timing import Timing
from adagb2_jax.vectors.entries import at_least, at_most, clip

# Over n steps a random walk covers about sqrt(n) of them, or three times that with momentum. An
# entry that covers more has a way to go, and its distance sets its length, as in DoG (Ivgi et al.,
# arXiv:2302.12022). A large leaf takes a smaller share. In an output layer, the rows of all classes
# that a fine-tuning run never sees have steady, tiny gradients, and would else run away.
_DISTANCE_SHARE, _SMALL_LEAF = 0.2, 1000
# A box is narrow if its width is below _NARROW times the parameters' size. Steps in one are at
# least _BOX_SHARE / T^2 of its width, so that a run of ten steps can cross it.
_NARROW, _BOX_SHARE = 4.0, 30.0
# A start at 0 has no size, so a box of up to this width gives the unit. A wider one is taken for a
# mere safeguard.
_WIDEST_AT_ZERO = 100.0
# The scale of the direction is the last step's, so an entry may exceed it only so many times.
_LONGEST_DIRECTION = 3.0
# A step that is in proportion to its entry counts it as at most this many times the usual size.
# Without that limit, a few entries run away from the rest.
_LARGEST_ENTRY = 2.5
# A loss may be singular at a bound, and one gradient from there would stall Adam for thousands of
# steps. So a step closes only a share of the gap, until the gap is tiny beside the step.
_SHARE_OF_GAP, _TINY_GAP = 0.9, 1e-3


def unit_of(width: jax.Array, control: Control) -> jax.Array:
    """The parameters' size, as it is for an entry whose box has this width."""
    return jnp.where(_is_the_only_hint(width, control), width, at_most(width, control.unit))


def _is_the_only_hint(width: jax.Array, control: Control) -> jax.Array:
    return (control.began_at_zero > 0) & (width <= _WIDEST_AT_ZERO)


def step_lengths(
    x: jax.Array,
    displacement: jax.Array,
    width: jax.Array,
    control: Control,
    timing: Timing,
    cap: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The common length in each entry's unit, and the length that its own travel calls for."""
    unit, share = unit_of(width, control), control.length / control.unit
    is_narrow = _is_the_only_hint(width, control) | (width < _NARROW * control.unit)
    common = unit * jnp.where(is_narrow, jnp.maximum(share, _BOX_SHARE / timing.deadline**2), share)
    own = _DISTANCE_SHARE * boldness_of(x.size, _SMALL_LEAF) * jnp.sqrt(timing.anchor_weight)
    own *= jnp.abs(displacement)
    return common, at_most(own, cap * at_least(jnp.abs(x), unit))


def wanted_step(
    x: jax.Array, g: jax.Array, u: jax.Array, length: jax.Array, control: Control, timing: Timing
) -> jax.Array:
    """The first step knows neither the direction's scale nor its sign, and moves x a little."""
    factor = jnp.sign(control.orientation) / jnp.where(control.is_measuring, 1, control.scale)
    # Weight decay is in proportion to its entry already, so one with no gradient is left out.
    share = jnp.where(g == 0, 0, control.proportional_share)
    length *= 1 - share + share * at_most(jnp.abs(x) / control.unit, _LARGEST_ENTRY)
    steered = length * clip(factor * u, -_LONGEST_DIRECTION, _LONGEST_DIRECTION)
    first_share = jnp.where(control.steps == 0, FIRST_SHARE, 0).astype(x.dtype)
    first = -first_share * jnp.abs(x) * jnp.sign(g)
    return timing.decay * jnp.where(control.is_measuring, first, steered)


def short_of_bounds(step: jax.Array, down: jax.Array, up: jax.Array) -> jax.Array:
    """`down` and `up` are the bounds less x."""
    gap = jnp.where(step < 0, -down, up)
    reach = jnp.where(gap < _TINY_GAP * jnp.abs(step), jnp.inf, _SHARE_OF_GAP * gap)
    return clip(step, -reach, reach)


def next_displacement(
    x: jax.Array,
    displacement: jax.Array,
    step: jax.Array,
    down: jax.Array,
    up: jax.Array,
    timing: Timing,
    eps: float,
) -> jax.Array:
    """It keeps the anchor inside the box, however x + step is rounded to the precision `eps`.

    It sums the steps as they were meant, so that those which round away still vote, and grow.
    """
    moved = (1 - timing.anchor_weight) * (displacement + step)
    # A step may be rounded to bfloat16 even if x is not.
    error = 2 * eps * jnp.abs(x) + jnp.abs(step) / 64
    shrink = 1 - 4 * float(jnp.finfo(x.dtype).eps)
    least, greatest = step - shrink * up + error, step - shrink * down - error
    inside = clip(moved, at_most(least, 0), at_least(greatest, 0))
    return jnp.where((down > 0) | (up < 0), 0, inside)
