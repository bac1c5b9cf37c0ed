"""The length gamma ||u|| at the start: how far the loss falls along the first direction."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.steps.probe import Probe
from adagb2_jax.vectors import trees

# The median of three, so that a wild batch does not count. Nor does the first probe, if it misses
# weights that have no gradient yet, as a low-rank adapter's do.
_PROBED_STEPS = 0, 2, 4
# The search's first step is this share of ||x||, or has this length if x is 0.
_FIRST_SHARE, _FIRST_LENGTH = 1e-5, 1e-7
_GROWTH = 1.5


class Probes(NamedTuple):
    """gamma ||u|| at each probe, or 0 if that showed nothing; and the curvature model's state."""

    lengths: jax.Array
    model: Any

    @classmethod
    def none(cls, dtype: Any, model: Any) -> "Probes":
        return cls(jnp.zeros(len(_PROBED_STEPS), dtype), model)

    def which_is_due(self, step: jax.Array) -> jax.Array:
        return jnp.array(_PROBED_STEPS, step.dtype) == step

    def after(self, probe: Probe, step: jax.Array, model: Any) -> "Probes":
        length = probe.slope / probe.bend * probe.length
        length = jnp.where(probe.fits_gradient & (length < jnp.inf), length, 0)
        return Probes(jnp.where(self.which_is_due(step), length, self.lengths), model)

    def gamma_length(self) -> jax.Array:
        """0 until two probes have shown one."""
        a, b, c = self.lengths
        return jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))


class Search(NamedTuple):
    """A line search on gradients alone: steps grow until the slope along the way has halved.

    One batch's slope can be low by chance. So the search only pauses, and goes on unless two thirds
    of the batches keep showing a low one. Where noise hides the slope, half of them do.

    Attributes:
        distance: the length of the path so far.
        stride: that of the search's last step, before the schedule.
        gamma_length: what the search has found so far.
        mean_slope: the mean of those that were seen outside a pause.
        num_slopes: the number of those.
        doubt: the batches with a low slope, less twice those with a high one since.
    """

    distance: jax.Array
    stride: jax.Array
    gamma_length: jax.Array
    mean_slope: jax.Array
    num_slopes: jax.Array
    doubt: jax.Array

    @classmethod
    def none(cls, dtype: Any) -> "Search":
        return cls(*(jnp.zeros((), dtype) for _ in cls._fields))

    def after(self, push: jax.Array, size: jax.Array) -> tuple["Search", jax.Array]:
        """The next state, and whether this step is one of the search. `push` is -g'(x - x0)."""
        slope = push / jnp.where(self.distance > 0, self.distance, 1)
        # A wild batch must not put the mean out of the others' reach, even if it comes first.
        is_second = (self.num_slopes == 1) & (slope > 0)
        mean = jnp.where(is_second, jnp.minimum(self.mean_slope, slope), self.mean_slope)
        bounded = jnp.clip(slope, 0, jnp.where(mean > 0, 2 * mean, jnp.inf))
        is_high, is_paused = slope > mean / 2, self.doubt > 0
        # Until the way has led down there is no slope to halve, and the first stride is repeated.
        has_begun = (mean > 0) | is_high
        goes_on = ~has_begun | (is_high & ~is_paused)

        stride = jnp.maximum(jnp.where(has_begun, _GROWTH, 1) * self.stride, _FIRST_SHARE * size)
        stride = jnp.where(stride > 0, stride, _FIRST_LENGTH)
        doubt = jnp.maximum(self.doubt + jnp.where(is_high | ~has_begun, -2, 1), 0)
        count = jnp.where(has_begun, self.num_slopes + 1, 0)
        mean += (bounded - mean) / jnp.maximum(count, 1)
        new = trees.select(is_paused, self, self._replace(mean_slope=mean, num_slopes=count))
        new = trees.select(goes_on, new._replace(stride=stride, gamma_length=self.distance), new)
        return new._replace(doubt=doubt), goes_on
