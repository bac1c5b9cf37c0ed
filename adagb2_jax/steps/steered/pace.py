"""The length of each step: a warm-up toward gamma's, and then the batches' votes.

The rule steers a length and not a rate, since ||u|| falls severalfold as Adam's moments fill, and
by another factor for every other optimizer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.steps.steered.start import Search
from adagb2_jax.vectors import trees

# In a short run the length is reached sooner: when the schedule has fallen by this share.
_WARM_UP_STEPS, _WARM_UP_FALL = 80, 0.1
_SHARE_OF_GAMMA = 0.6
# Step k changes the logarithm of the length by this times its vote and the schedule, over k.
_GAIN = 2.0
# The noise of long steps is partly undone as the schedule decays. So a vote gets a bonus: this many
# times the step's own fall over |push|, up to a limit.
_FALLS, _GREATEST_BONUS = 4.0, 0.25
_SHARE_OF_SIZE = 0.8
# The usual ||u|| is a running mean over the warm-up, and no less than this share of the first.
_MEMORY, _LEAST_NORM = 0.9, 1 / 12


class Sums(NamedTuple):
    """What one step shows, over the entries that are free to move.

    Attributes:
        push: -g'(x - x0), which is positive if going farther the same way would pay.
        rise: g'u.
        norm: ||u||.
        size: ||x||.
    """

    push: jax.Array
    rise: jax.Array
    norm: jax.Array
    size: jax.Array


class Pace(NamedTuple):
    """The scalars from which the rate follows.

    Attributes:
        steps: the number of steps that had a direction, and a schedule above 0.
        length: that of a step with the usual ||u||, before the schedule.
        first_size: ||x0||, over the weights that are not frozen.
        greatest_decay: the schedule's greatest value so far.
    """

    steps: jax.Array
    search: Search
    length: jax.Array
    usual_norm: jax.Array
    first_norm: jax.Array
    first_size: jax.Array
    greatest_decay: jax.Array

    @classmethod
    def none(cls, dtype: Any) -> "Pace":
        zeros = (jnp.zeros((), dtype) for _ in cls._fields[2:])
        return cls(jnp.zeros((), jnp.int32), Search.none(dtype), *zeros)

    def rate(self, norm: jax.Array) -> jax.Array:
        """Before the schedule. A direction that is longer than usual makes no longer step."""
        return self.length / jnp.maximum(norm, self.usual_norm)

    @property
    def is_warming_up(self) -> jax.Array:
        return self.steps < _WARM_UP_STEPS

    def trusts(self, probed_length: jax.Array) -> jax.Array:
        """From x = 0 no size limits a gamma that is far too long, so the search has to reach it."""
        is_limited = (self.first_size > 0) | (self.search.gamma_length >= probed_length)
        return (probed_length > 0) & is_limited

    def after(self, sums: Sums, decay: jax.Array, probed_length: jax.Array) -> "Pace":
        """`probed_length` is gamma ||u||, or 0 if the search has to find it."""
        new = self._observing(sums, decay)
        by_gamma = new.trusts(probed_length)
        needs_search = self.is_warming_up & ~by_gamma
        search, goes_on = self.search.after(sums.push, sums.size)
        search = trees.select(needs_search, search, self.search)
        gamma_length = jnp.where(by_gamma, probed_length, search.gamma_length)
        length = new._steered_length(sums, decay, gamma_length)
        new = new._replace(length=jnp.where(needs_search & goes_on, search.stride, length))
        distance = search.distance + decay * new.rate(sums.norm) * sums.norm
        return new._replace(search=search._replace(distance=distance))

    def _observing(self, sums: Sums, decay: jax.Array) -> "Pace":
        first = self._replace(usual_norm=sums.norm, first_norm=sums.norm)
        old = trees.select(self.steps == 0, first, self)
        mean = _MEMORY * old.usual_norm + (1 - _MEMORY) * sums.norm
        mean = jnp.maximum(mean, _LEAST_NORM * old.first_norm)
        # A weight counts once it moves, which may be later. No rounding more than doubles a step.
        least_first_size = sums.size - 2 * old.search.distance
        return old._replace(
            steps=optax.safe_increment(old.steps),
            usual_norm=jnp.where(old.is_warming_up, mean, old.usual_norm),
            first_size=jnp.maximum(old.first_size, least_first_size),
            greatest_decay=jnp.maximum(old.greatest_decay, decay),
        )

    def _steered_length(self, sums: Sums, decay: jax.Array, gamma_length: jax.Array) -> jax.Array:
        k, peak = self.steps.astype(decay.dtype), _SHARE_OF_GAMMA * gamma_length
        progress = jnp.maximum(
            k / _WARM_UP_STEPS, (1 - decay / self.greatest_decay) / _WARM_UP_FALL
        )
        voted = self.length * jnp.exp(_GAIN * decay / k * self._vote(sums, decay))
        length = jnp.where(
            k <= _WARM_UP_STEPS,
            peak * jnp.minimum(progress, 1),
            jnp.maximum(voted, peak * jnp.sqrt(_WARM_UP_STEPS / k)),
        )
        # The first size lets x pass through 0. Parameters that start there have none to go by.
        size = jnp.maximum(sums.size, jnp.where(self.first_size > 0, self.first_size, gamma_length))
        return jnp.minimum(
            length, jnp.where(size > 0, _SHARE_OF_SIZE * size / jnp.sqrt(k), jnp.inf)
        )

    def _vote(self, sums: Sums, decay: jax.Array) -> jax.Array:
        """It is bounded, so a wild batch counts as any other."""
        fall = decay * self.rate(sums.norm) * jnp.abs(sums.rise)
        bonus = _FALLS * fall / jnp.where(sums.push == 0, jnp.inf, jnp.abs(sums.push))
        return jnp.sign(sums.push) + jnp.minimum(bonus, _GREATEST_BONUS)
