"""Follows the ridges of a loss that has kinks. This is not in the paper.

Newton's steps hop across a ridge, and shrink to nothing far from its lowest point. BFGS with a weak
Wolfe line search learns each kink as great curvature, and so runs along it (Lewis and Overton).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.solving import scaling
from adagb2_jax.solving.dense import bfgs
from adagb2_jax.solving.dense.elimination import times
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.steps.agreement import ACCEPTABLE
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.scatter import scatter

_MOST_TRIALS, _EVALUATIONS_A_VARIABLE = 30, 150
# The line search cannot begin on the kink itself, so it moves off by this share of the sizes.
_SIDESTEP = 1e-3


class _State(NamedTuple):
    """Gradients and `inverse` are in the variables x / size. `length` is within `bracket`."""

    at: Trial
    inverse: jax.Array
    trial_point: jax.Array
    length: jax.Array
    bracket: tuple[jax.Array, jax.Array]
    trials: jax.Array
    evaluations: jax.Array


def descend(origin: Candidate, spare: jax.Array) -> tuple[Trial, jax.Array]:
    """The lowest point that was found, and the evaluations that this took."""
    box, sizes, zero = origin.problem.box, scaling.or_else(origin.sizes, 1), jnp.zeros_like(spare)

    def try_point(last: _State) -> _State:
        trial = origin.probe(last.trial_point)[0]
        trial = trial._replace(gradient=trial.gradient * sizes)
        step, change = (trial.params - last.at.params) / sizes, trial.gradient - last.at.gradient
        slope, bend = trees.dot(step, last.at.gradient), trees.dot(step, change)
        # These are the two weak Wolfe conditions.
        falls = (trial.loss < last.at.loss + ACCEPTABLE * slope) & jnp.isfinite(bend)
        is_first = last.evaluations == 0
        meets_bound = jnp.any((step != 0) & box.is_pressed(trial.params, trial.gradient))
        is_kept = falls & (is_first | meets_bound | (bend >= -slope / 2))

        inverse = bfgs.updated(last.inverse, step, change, is_kept & ~is_first, most_growth=1)
        at = trees.select(is_kept, trial, last.at)

        low = jnp.where(is_kept, 0, jnp.where(falls, last.length, last.bracket[0]))
        high = jnp.where(is_kept, jnp.inf, jnp.where(falls, last.bracket[1], last.length))
        length = jnp.where(is_kept, 1, jnp.where(high < jnp.inf, (low + high) / 2, 2 * low))
        is_held = box.is_pressed(at.params, at.gradient)
        direction = jnp.where(is_held, 0, -times(inverse, jnp.where(is_held, 0, at.gradient)))
        point = box.project(at.params + length * direction * sizes)
        trials = jnp.where(is_kept, 0, last.trials + 1)
        return _State(at, inverse, point, length, (low, high), trials, last.evaluations + 1)

    def goes_on(state: _State) -> jax.Array:
        can_pay = state.evaluations < jnp.minimum(spare, _EVALUATIONS_A_VARIABLE * sizes.size)
        moves = trees.largest(state.trial_point - state.at.params) > 0
        return moves & (state.trials < _MOST_TRIALS) & can_pay

    here, one = Trial(origin.x, origin.value, origin.grads * sizes), jnp.ones_like(origin.value)
    inverse = jnp.diag(jnp.full_like(sizes, 10 * _SIDESTEP)) / trees.largest(here.gradient)
    point = box.project(origin.x + _SIDESTEP * sizes * scatter(sizes, 0))
    unseen = here._replace(loss=one * jnp.inf)
    start = _State(unseen, inverse, point, one, (0 * one, unseen.loss), zero, zero)
    end = control.while_loop(goes_on, try_point, start, origin.x)
    lowest = trees.select(end.at.loss < origin.value, end.at, here)
    return lowest._replace(gradient=lowest.gradient / sizes), end.evaluations
