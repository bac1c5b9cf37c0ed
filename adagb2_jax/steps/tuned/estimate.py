"""The rate, from the slope and the curvature that probes find along the direction u.

gamma = |g'u| / u'Bu is the multiple of u that minimizes the model.
One batch's gamma can be anything, so the rate follows a ratio of running sums, and is held to
two limits: it grows only so fast, and a step moves the parameters by a small share of their size.
The constants are empirical.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.steps.probe import Probe

# Up to twice gamma the model still falls, and under noise the longer steps end lower.
_MULTIPLE_OF_GAMMA, _MEMORY = 1.5, 0.9
_FIRST_SHARE, _GROWTH_PER_STEP, _GROWTH_PER_PROBE = 0.02, 1.2, 2.0
_SHARE_OF_SIZE = 0.02
# That share would hold back parameters that start small. So step k may also have the length
# (_MULTIPLE_OF_START * first size + _MULTIPLE_OF_GROWTH * growth since) / (k + _LAG).
_MULTIPLE_OF_START, _MULTIPLE_OF_GROWTH, _LAG = 3.0, 6.0, 20
# The size of parameters that start at 0, as a share of the first gamma step.
_LEAST_SIZE = 0.01
# The rate until a probe has shown any curvature.
_BLIND_RATE = 1e-6


class Estimate(NamedTuple):
    """What the probes so far have found.

    Attributes:
        found_rate: the rate before the schedule; 0 until a probe has met a slope.
        slope_sum: the running sum of |g'u|.
        bend_sum: that of the |u_i (Bu)_i|.
        first_size: ||x|| at the first probe.
        greatest_size: the greatest ||x|| at any.
    """

    found_rate: jax.Array
    slope_sum: jax.Array
    bend_sum: jax.Array
    first_size: jax.Array
    greatest_size: jax.Array

    @classmethod
    def none(cls, dtype: Any) -> "Estimate":
        return cls(*(jnp.zeros((), dtype) for _ in cls._fields))

    def after(self, probe: Probe, count: jax.Array, steps_since_last: jax.Array) -> "Estimate":
        """A probe without a slope changes nothing. Without curvature, the limits alone decide."""
        dtype, is_first = self.found_rate.dtype, self.found_rate == 0
        shows_curvature = (probe.curvature > 0) & (probe.curvature < jnp.inf)
        slope_sum = jnp.where(
            shows_curvature, _MEMORY * self.slope_sum + probe.slope, self.slope_sum
        )
        bend_sum = jnp.where(
            shows_curvature, _MEMORY * self.bend_sum + probe.curvature, self.bend_sum
        )
        by_gamma = jnp.where(bend_sum > 0, _MULTIPLE_OF_GAMMA * slope_sum / bend_sum, jnp.inf)

        first_guess = jnp.where(by_gamma < jnp.inf, by_gamma, _BLIND_RATE / _FIRST_SHARE)
        growth = jnp.where(
            steps_since_last > 1, _GROWTH_PER_STEP ** steps_since_last.astype(dtype), jnp.inf
        )
        by_growth = jnp.where(
            is_first,
            _FIRST_SHARE * first_guess,
            self.found_rate * jnp.minimum(growth, _GROWTH_PER_PROBE),
        )

        first_size = jnp.where(is_first, probe.size, self.first_size)
        least_size = jnp.where(
            is_first, _LEAST_SIZE * first_guess * probe.length, self.greatest_size
        )
        size = jnp.maximum(probe.size, least_size)
        span = _MULTIPLE_OF_START * first_size + _MULTIPLE_OF_GROWTH * (size - first_size)
        pace = span / (count.astype(dtype) + _LAG)
        by_size = jnp.maximum(_SHARE_OF_SIZE * size, pace) / probe.length

        rate = jnp.minimum(by_gamma, jnp.minimum(by_growth, by_size))
        # Probes count by the square of their rate, so that a steep start is soon forgotten.
        weight = jnp.where(is_first, 1, jnp.minimum(self.found_rate / rate, 1) ** 2)
        new = Estimate(rate, weight * slope_sum, weight * bend_sum, first_size, size)
        is_sound = (probe.slope > 0) & (probe.slope < jnp.inf) & (rate > 0) & (rate < jnp.inf)
        return Estimate(*(jnp.where(is_sound, *pair) for pair in zip(new, self, strict=True)))
