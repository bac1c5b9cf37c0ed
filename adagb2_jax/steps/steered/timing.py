"""How long the run is, as far as `num_steps` or the schedule tells, and what follows from that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.settings import scheduled, scheduled_rate
from adagb2_jax.steps.steered.shape import Shape

# The steps at which a schedule is read: eight for each power of two.
_COUNTS = np.unique(np.exp2(np.arange(8 * 31) / 8).astype(np.int32) - 1)
# Steps of size / sqrt(k) would let a random walk alone outgrow the parameters, so the cap on a
# step falls in that way. After this share of the run it stops falling, and the decay does the work.
# The warm-up takes the same share, but no more than the usual steps unless the model is large.
_WARM_UP_SHARE, _SHORTEST_WARM_UP, _USUAL_WARM_UP = 0.1, 10, 100
# If no decay is to come, only the average removes the noise of long steps, so less of it is borne.
_NOISE_WITH_NO_DECAY = 0.6
# A run of unknown length is paced as if it had taken a tenth of its steps.
_GUESS_PER_STEP = 10
# But it may end at any step, so it crosses a narrow box as if only this many were left. With
# fewer, its first steps would throw a good start across the box.
_STEPS_LEFT = 8
# The anchor moves toward x by L / (k + L), a polynomial-decay average (Shamir and Zhang,
# arXiv:1212.1824), and trails by about k / L steps. With no decay it is also the run's answer, and
# keeps closer to x, so that it follows a change of the task.
_L, _L_WITH_NO_DECAY = 3.5, 6.0
# The rate is steady at first, and decays over this last share of the run, ever more gently. Hägele
# et al. (arXiv:2405.18392) study such schedules. The two values are empirical.
_DECAY_SHARE, _DECAY_POWER = 0.7, 1.5


class Timing(NamedTuple):
    """Where one step lies in the run.

    Attributes:
        step: k, which counts from 1 and leaves out the steps that could not move.
        age: k less the steps that are forgotten. It sets how long the rule's memory is.
        horizon: T, the run's length or a guess at it.
        deadline: the steps in which to cross a narrow box.
        cap_factor: what the warm-up and the step's number make of the cap on its length.
        noise_factor: lowers the cap and the tolerance if the run's length is not known.
        decay: sigma, the factor on this step.
        decayed: 1 - sigma, or 0 if the run's length is not known.
        anchor_weight: how far the anchor moves toward x.
    """

    step: jax.Array
    age: jax.Array
    horizon: jax.Array
    deadline: jax.Array
    cap_factor: jax.Array
    noise_factor: jax.Array
    decay: jax.Array
    decayed: jax.Array
    anchor_weight: jax.Array

    @classmethod
    def of(
        cls,
        count: jax.Array,
        steps: jax.Array,
        forgotten: jax.Array,
        num_steps: Any,
        schedule: Any,
        shape: Shape,
        dtype: Any,
    ) -> "Timing":
        """Of `count` updates so far, `steps` moved."""
        k, decay = steps.astype(dtype) + 1, scheduled_rate(schedule, count, dtype)
        age = k - forgotten
        known = jnp.asarray(_horizon_of(schedule) if num_steps is None else num_steps, dtype)
        if num_steps is not None:
            left = jnp.where(known >= 1, (known - count.astype(dtype)) / known, jnp.nan)
            decay *= jnp.clip(left / _DECAY_SHARE, 0, 1) ** _DECAY_POWER
        is_known = known < jnp.inf
        horizon = jnp.where(is_known, jnp.maximum(known, k), _GUESS_PER_STEP * (age + 1))
        deadline = jnp.where(is_known, horizon, k + _STEPS_LEFT)

        by_size = max(shape.num_entries**0.5 / 2, _SHORTEST_WARM_UP)
        by_run = jnp.clip(_WARM_UP_SHARE * known, 1, max(by_size, _USUAL_WARM_UP))
        warm_up = jnp.where(is_known, by_run, min(by_size, _USUAL_WARM_UP))
        walk = jnp.maximum(jnp.minimum(age, _WARM_UP_SHARE * horizon), warm_up)
        # A large model's best rate falls more slowly with the run's length than a walk suggests.
        walk *= jnp.maximum(walk / _USUAL_WARM_UP, 1) ** (shape.boldness - 1)
        cap_factor = jnp.minimum(k / warm_up, 1) / jnp.sqrt(walk)
        noise_factor = jnp.where(is_known, 1, _NOISE_WITH_NO_DECAY).astype(dtype)
        decayed = jnp.where(is_known, jnp.maximum(1 - decay, 0), 0)
        power = jnp.where(is_known, _L, _L_WITH_NO_DECAY).astype(dtype)
        weight = power / (age + power)
        return cls(k, age, horizon, deadline, cap_factor, noise_factor, decay, decayed, weight)

    @property
    def time_scale(self) -> jax.Array:
        """The run's length. But a long run must find its rate as soon as a shorter one does."""
        early = _GUESS_PER_STEP * jnp.maximum(self.age + 1, _USUAL_WARM_UP)
        return jnp.minimum(self.horizon, early)

    @property
    def forgettable(self) -> jax.Array:
        """The age beyond a warm-up. A shorter memory would show little but the momentum."""
        return jnp.maximum(self.age - _USUAL_WARM_UP, 0)


def values_of(schedule: Any) -> Any:
    """A schedule's values over any run. One that cannot be traced counts as the constant 1."""
    if not callable(schedule):
        return np.ones(len(_COUNTS))
    try:
        with jax.ensure_compile_time_eval():
            return jax.vmap(lambda count: jnp.asarray(scheduled(schedule, count), float))(_COUNTS)
    except TypeError:  # A Python branch on the count, which works in a loop without jit.
        return np.ones(len(_COUNTS))


def _horizon_of(schedule: Any) -> Any:
    """Twice the steps that the schedule takes to halve: the end of a cosine or a linear decay."""
    values = values_of(schedule)
    xp: Any = jnp if isinstance(values, jax.core.Tracer) else np
    # Past the run's end a formula may be NaN, or rise again.
    values = xp.nan_to_num(xp.asarray(values))
    peaks = xp.maximum.accumulate(values)
    has_halved = (values <= peaks / 2) & (peaks > 0)
    return xp.where(has_halved, 2 * _COUNTS.astype(np.float32), np.inf).min()
