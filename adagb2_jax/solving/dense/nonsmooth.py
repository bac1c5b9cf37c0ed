"""BFGS with a weak Wolfe line search, for a loss with kinks (Lewis and Overton 2013).

Newton's steps cross back and forth over a kink, and shrink to nothing far from the minimum. BFGS
models the kink as a very large curvature, and so moves along it.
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

# Empirical limits on one line search, and on all of them together.
_MOST_TRIALS, _EVALUATIONS_PER_VARIABLE = 30, 150
# The line search cannot begin on a kink, so x is perturbed by this fraction of each size.
_PERTURBATION = 1e-3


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
        trial = origin.evaluate(last.trial_point)[0]
        trial = trial._replace(gradient=trial.gradient * sizes)
        step, change = (trial.params - last.at.params) / sizes, trial.gradient - last.at.gradient
        slope, curvature = trees.dot(step, last.at.gradient), trees.dot(step, change)
        # These are the two weak Wolfe conditions.
        falls = (trial.loss < last.at.loss + ACCEPTABLE * slope) & jnp.isfinite(curvature)
        is_first = last.evaluations == 0
        meets_bound = jnp.any((step != 0) & box.is_pressed(trial.params, trial.gradient))
        is_accepted = falls & (is_first | meets_bound | (curvature >= -slope / 2))

        inverse = bfgs.updated(last.inverse, step, change, is_accepted & ~is_first, most_growth=1)
        at = trees.select(is_accepted, trial, last.at)

        low = jnp.where(is_accepted, 0, jnp.where(falls, last.length, last.bracket[0]))
        high = jnp.where(is_accepted, jnp.inf, jnp.where(falls, last.bracket[1], last.length))
        length = jnp.where(is_accepted, 1, jnp.where(high < jnp.inf, (low + high) / 2, 2 * low))
        is_held = box.is_pressed(at.params, at.gradient)
        direction = jnp.where(is_held, 0, -times(inverse, jnp.where(is_held, 0, at.gradient)))
        point = box.project(at.params + length * direction * sizes)
        trials = jnp.where(is_accepted, 0, last.trials + 1)
        return _State(at, inverse, point, length, (low, high), trials, last.evaluations + 1)

    def goes_on(state: _State) -> jax.Array:
        can_pay = state.evaluations < jnp.minimum(spare, _EVALUATIONS_PER_VARIABLE * sizes.size)
        moves = trees.largest(state.trial_point - state.at.params) > 0
        return moves & (state.trials < _MOST_TRIALS) & can_pay

    here, one = Trial(origin.x, origin.value, origin.grads * sizes), jnp.ones_like(origin.value)
    inverse = jnp.diag(jnp.full_like(sizes, 10 * _PERTURBATION)) / trees.largest(here.gradient)
    point = box.project(origin.x + _PERTURBATION * sizes * scatter(sizes, 0))
    unseen = here._replace(loss=one * jnp.inf)
    start = _State(unseen, inverse, point, one, (0 * one, unseen.loss), zero, zero)
    end = control.while_loop(goes_on, try_point, start, origin.x)
    lowest = trees.select(end.at.loss < origin.value, end.at, here)
    return lowest._replace(gradient=lowest.gradient / sizes), end.evaluations
