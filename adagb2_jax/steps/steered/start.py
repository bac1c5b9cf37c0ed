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

    One batch's slope can be low by chance. So the search only pauses, and goes on once as many
    batches have shown a high slope as a low one.

    Attributes:
        distance: the length of the path so far.
        stride: that of the search's last step, before the schedule.
        gamma_length: what the search has found so far.
        mean_slope: the mean over the search's steps.
        num_slopes: the number of those.
        doubt: the batches with a low slope, less those with a high one since.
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
        has_moved = self.distance > 0
        slope = push / jnp.where(has_moved, self.distance, 1)
        is_high = (slope > self.mean_slope / 2) | ~has_moved
        goes_on = is_high & (self.doubt == 0)

        stride = jnp.maximum(_GROWTH * self.stride, _FIRST_SHARE * size)
        stride = jnp.where(stride > 0, stride, _FIRST_LENGTH)
        # A wild batch must not raise the mean out of the others' reach.
        slope = jnp.where(self.mean_slope > 0, jnp.minimum(slope, 2 * self.mean_slope), slope)
        count = jnp.where(has_moved, self.num_slopes + 1, 0)
        mean = self.mean_slope + (slope - self.mean_slope) / jnp.maximum(count, 1)
        advanced = Search(self.distance, stride, self.distance, mean, count, self.doubt)
        paused = self._replace(doubt=self.doubt + jnp.where(is_high, -1, 1))
        return trees.select(goes_on, advanced, paused), goes_on
