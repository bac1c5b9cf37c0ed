"""How long the run is, as far as `num_steps` or the schedule tells, and what follows from that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.settings import scheduled, scheduled_rate

# The steps at which a schedule is read: eight for each power of two.
_COUNTS = np.unique(np.exp2(np.arange(8 * 31) / 8).astype(np.int32) - 1)
_WARM_UP_SHARE, _LONGEST_WARM_UP = 0.1, 100
# A run of unknown length is paced as if it had this many steps, and five more for each one taken.
_FIRST_GUESS, _GUESS_PER_STEP = 10, 5
# The anchor moves toward x by L / (k + L), a polynomial-decay average (Shamir and Zhang,
# arXiv:1212.1824), and trails by about k / L steps. With no decay it is also the run's answer, and
# a network moves too far for a long average.
_L, _L_WITH_NO_HORIZON = 5.0, 9.0


class Timing(NamedTuple):
    """Where one step lies in the run.

    Attributes:
        step: k, which counts from 1 and leaves out the steps that could not move.
        horizon: T, the run's length or a guess at it.
        warm_up: K, the steps over which the cap on a step's length rises.
        decay: sigma, the factor on this step.
        anchor_weight: how far the anchor moves toward x.
    """

    step: jax.Array
    horizon: jax.Array
    warm_up: jax.Array
    decay: jax.Array
    anchor_weight: jax.Array

    @classmethod
    def of(
        cls, count: jax.Array, steps: jax.Array, num_steps: Any, schedule: Any, dtype: Any
    ) -> "Timing":
        """`count` is the number of updates so far, and `steps` that of those which moved."""
        k, decay = steps.astype(dtype) + 1, scheduled_rate(schedule, count, dtype)
        known = jnp.asarray(_horizon_of(schedule) if num_steps is None else num_steps, dtype)
        if num_steps is not None:
            # Defazio et al. (arXiv:2310.07831) find a linear decay the best fixed schedule.
            decay *= jnp.where(known >= 1, jnp.maximum(1 - count.astype(dtype) / known, 0), jnp.nan)
        guess = _FIRST_GUESS + _GUESS_PER_STEP * k
        horizon = jnp.where(known < jnp.inf, jnp.maximum(known, k), guess)
        warm_up = jnp.clip(_WARM_UP_SHARE * known, 1, _LONGEST_WARM_UP)
        lag = jnp.where(known < jnp.inf, _L, _L_WITH_NO_HORIZON).astype(dtype)
        return cls(k, horizon, warm_up, decay, lag / (k + lag))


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
