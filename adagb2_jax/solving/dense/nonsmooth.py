"""Follows the ridges of a loss that has kinks. This is not in the paper.

Newton's steps hop across a ridge, and shrink to nothing far from its lowest point. BFGS with a weak
Wolfe line search learns each kink as great curvature, and so runs along it (Lewis and Overton).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.solving import scaling
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.steps.dense.elimination import times
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.scatter import scatter

_ARMIJO, _WOLFE = 1e-4, 0.5
_MOST_TRIALS, _EVALUATIONS_A_VARIABLE = 30, 150
# As shares of the variables' sizes. A line search cannot begin on the kink itself.
_SIDESTEP, _FIRST_STEP = 1e-3, 1e-2


class _State(NamedTuple):
    """Gradients and `inverse` are in the variables x / size. `length` is within `bracket`."""

    at: Trial
    inverse: jax.Array
    point: jax.Array
    length: jax.Array
    bracket: tuple[jax.Array, jax.Array]
    trials: jax.Array
    evaluations: jax.Array


def descend(origin: Candidate, spare: jax.Array) -> tuple[Trial, jax.Array, jax.Array]:
    """The lowest point that was found, whether to search on from it, and the evaluations.

    It is worth a search if the loss is smooth again there, or if the walk was cut short.
    """
    problem, sizes = origin.problem, scaling.or_else(origin.sizes, 1)
    zero, identity = jnp.zeros_like(origin.value), jnp.diag(jnp.ones_like(sizes))
    most = jnp.minimum(spare, _EVALUATIONS_A_VARIABLE * sizes.size)

    def try_point(last: _State) -> _State:
        loss, gradient, _ = problem.sample(origin.draw, last.point, origin.draw.key)
        trial = Trial(last.point, loss.astype(zero.dtype), gradient * sizes)
        step, change = (trial.params - last.at.params) / sizes, trial.gradient - last.at.gradient
        slope, bend = trees.dot(step, last.at.gradient), trees.dot(step, change)
        falls = (trial.loss < last.at.loss + _ARMIJO * slope) & jnp.isfinite(bend)
        meets_bound = jnp.any((step != 0) & _is_on_bound(origin, trial.params))
        is_first = last.evaluations == 0
        is_kept = falls & (is_first | meets_bound | (bend >= (_WOLFE - 1) * slope))

        image = times(last.inverse, change)
        dual = ((1 + trees.dot(change, image) / bend) * step / 2 - image) / bend
        learnt = last.inverse + dual[:, None] * step[None, :] + step[:, None] * dual[None, :]
        inverse = jnp.where(is_kept & ~is_first & (bend > 0), learnt, last.inverse)
        at = trees.select(is_kept, trial, last.at)

        low = jnp.where(is_kept, 0, jnp.where(falls, last.length, last.bracket[0]))
        high = jnp.where(is_kept, jnp.inf, jnp.where(falls, last.bracket[1], last.length))
        length = jnp.where(is_kept, 1, jnp.where(high < jnp.inf, (low + high) / 2, 2 * low))
        is_free = problem.box.clip_step(at.params, -jnp.sign(at.gradient)) != 0
        is_free |= ~_is_on_bound(origin, at.params)
        direction = jnp.where(is_free, -times(inverse, jnp.where(is_free, at.gradient, 0)), 0)
        point = problem.box.project(at.params + length * direction * sizes)
        trials = jnp.where(is_kept, 0, last.trials + 1)
        return _State(at, inverse, point, length, (low, high), trials, last.evaluations + 1)

    def goes_on(walk: _State) -> jax.Array:
        moves = trees.largest(walk.point - walk.at.params) > 0
        return moves & (walk.trials < _MOST_TRIALS) & (walk.evaluations < most)

    here = Trial(origin.x, origin.value, origin.grads * sizes)
    start = _State(
        at=here._replace(loss=zero + jnp.inf),
        inverse=identity * (_FIRST_STEP / trees.largest(here.gradient)),
        point=problem.box.project(origin.x + _SIDESTEP * sizes * scatter(sizes, 0)),
        length=zero + 1,
        bracket=(zero, zero + jnp.inf),
        trials=jnp.int32(0),
        evaluations=jnp.int32(0),
    )
    end = control.while_loop(goes_on, try_point, start, origin.x)
    lowest = trees.select(end.at.loss < origin.value, end.at, here)
    lowest = lowest._replace(gradient=lowest.gradient / sizes)
    before = problem.box.criticality(origin.x, origin.grads)
    after = problem.box.criticality(lowest.params, lowest.gradient)
    has_gained = lowest.loss < origin.value - trees.resolution(sizes) ** 0.5 * jnp.abs(origin.value)
    return (
        lowest,
        has_gained & ((after < before / 100) | (end.evaluations >= most)),
        end.evaluations,
    )


def _is_on_bound(origin: Candidate, x: jax.Array) -> jax.Array:
    down, up = origin.problem.box.room(x)
    return jnp.zeros_like(x, bool) | (down == 0) | (up == 0)
