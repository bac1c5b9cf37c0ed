"""The default search for few variables: ADAGB2 with the dense trust-region rule.

An iteration evaluates the loss, its gradient and B at one trial point, keeps or drops that point,
and asks for the next. So the program holds the loss once, and has no loop for backtracking.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import REQUEST, Goal, Request, Trial
from adagb2_jax.curvature.dense import GivenMatrix
from adagb2_jax.drivers import scaling, stopping
from adagb2_jax.drivers.problem import Problem
from adagb2_jax.drivers.status import Status
from adagb2_jax.drivers.stopping import Limits
from adagb2_jax.optimizer import Adagb2State, adagb2
from adagb2_jax.steps import agreement
from adagb2_jax.steps.dense import DenseTrustRegion
from adagb2_jax.steps.dense.elimination import diagonal
from adagb2_jax.vectors import control, trees

_RUNNING = -1
# Steps without progress after which a long step that the loss cannot feel is given up.
_PATIENCE = 10
# Steps that only the gradient can tell apart, as when a large constant is added to the loss.
_MOST_LEVEL_STEPS = 100


class History(NamedTuple):
    """What one search hands to the next: each variable's greatest magnitude, and the totals."""

    greatest: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array


class Outcome(NamedTuple):
    """Where a search ended, in the user's units.

    Attributes:
        is_doubtful: whether `status` needs an inspection: the search is stuck, or has converged to
            a point that B does not show to be a strict minimum.
    """

    at: Trial
    criticality: jax.Array
    status: jax.Array
    is_doubtful: jax.Array
    history: History


class _Progress(NamedTuple):
    """The lowest figures so far, and the steps since any of them, and since the loss, last fell."""

    loss: jax.Array
    remainder: jax.Array
    criticality: jax.Array
    idle_steps: jax.Array
    level_steps: jax.Array


class _Search(NamedTuple):
    """The loop's state, in the scaled variables.

    Attributes:
        at: the last point that was kept.
        unit: ADAGB2 runs on the loss divided by this.
        sum_of_squares: w^2 before the step to `candidate`, to which a dropped step returns it.
    """

    at: Trial
    matrix: jax.Array
    criticality: jax.Array
    candidate: jax.Array
    unit: jax.Array
    opt_state: Adagb2State
    sum_of_squares: jax.Array
    progress: _Progress
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array


def search(problem: Problem, x0: jax.Array, history: History, limits: Limits) -> Outcome:
    x0 = problem.box.project(x0)
    greatest = jnp.maximum(history.greatest, jnp.abs(x0))
    scale = scaling.power_of_two(scaling.sizes(problem.box, x0, greatest, problem.scale))
    given = scaling.prefer_given(problem.scale, jnp.zeros_like(x0)) / scale
    precision, cost = jnp.finfo(x0.dtype), 1 + x0.size
    # The rule's own radius steers, so kappa_s and tau are as lenient as the floats allow.
    rule = DenseTrustRegion(given, float(precision.max) ** 0.75, float(precision.eps) ** 2)
    bounds = scaling.scaled_bounds(problem.box, scale)
    optimizer = adagb2(curvature=GivenMatrix(), step=rule, **bounds)
    fresh = optimizer.init(x0)

    def iterate(last: _Search) -> _Search:
        is_first = last.unit == jnp.inf
        loss, gradient, matrix = problem.second_order.expand(problem, last.candidate * scale, scale)
        trial = Trial(last.candidate, loss, gradient)
        criticality = problem.box.criticality(last.candidate * scale, gradient / scale)
        is_finite = jnp.isfinite(loss) & jnp.isfinite(criticality)
        is_kept, rule_state = last.opt_state.step.review(
            _divided(last.at, last.unit),
            _divided(trial._replace(loss=jnp.where(is_finite, loss, jnp.nan)), last.unit),
        )
        is_kept |= is_first
        at, matrix, criticality, sum_of_squares = trees.select(
            is_kept,
            (trial, matrix, criticality, last.opt_state.sum_of_squares),
            (last.at, last.matrix, last.criticality, last.sum_of_squares),
        )
        num_steps = last.num_steps + (is_kept & ~is_first).astype(jnp.int32)
        num_evaluations = last.num_evaluations + cost

        # The first gradient sets the unit. Before later ones can underflow, ADAGB2 restarts.
        steepest = trees.largest(jnp.where(jnp.isfinite(at.gradient), at.gradient, 0))
        restarts = is_first | (
            (steepest > 0) & (steepest < float(precision.tiny) ** 0.5 * last.unit)
        )
        unit = jnp.where(restarts, scaling.power_of_two(steepest), last.unit)
        sum_of_squares = jnp.where(restarts, fresh.sum_of_squares, sum_of_squares)
        is_sound = is_finite | ~is_first
        is_wanted = (last.status == _RUNNING) & is_sound
        updates, opt_state = optimizer.update(
            at.gradient / unit,
            fresh._replace(sum_of_squares=sum_of_squares, step=rule_state),
            at.params,
            matrix=matrix / unit,
            **{REQUEST: Request((), None, Goal(limits.tol, jnp.where(is_wanted, 0, -1)))},
        )
        search = last._replace(
            at=at,
            matrix=matrix,
            criticality=criticality,
            candidate=optax.apply_updates(at.params, updates),
            unit=unit,
            opt_state=fresh._replace(sum_of_squares=opt_state.sum_of_squares, step=opt_state.step),
            sum_of_squares=sum_of_squares,
            num_steps=num_steps,
            num_evaluations=num_evaluations,
        )
        progress, status = _judge(search, is_kept, given, limits, cost)
        status = jnp.where(is_sound, status, Status.NOT_FINITE.value)
        return search._replace(progress=progress, status=status.astype(jnp.int32))

    y, infinity = x0 / scale, jnp.full((), jnp.inf, x0.dtype)
    start = _Search(
        at=Trial(y, infinity, jnp.zeros_like(y)),
        matrix=jnp.zeros((y.size, y.size), y.dtype),
        criticality=infinity,
        candidate=y,
        unit=infinity,
        opt_state=fresh._replace(step=fresh.step._replace(greatest=greatest / scale)),
        sum_of_squares=fresh.sum_of_squares,
        progress=_Progress(infinity, infinity, infinity, jnp.int32(0), jnp.int32(0)),
        num_steps=history.num_steps,
        num_evaluations=history.num_evaluations,
        status=jnp.int32(_RUNNING),
    )
    end = control.while_loop(
        lambda search: search.status == _RUNNING, iterate, start, (y, problem.arrays)
    )
    status = jnp.where(problem.box.is_empty(), Status.INVALID_BOUNDS.value, end.status)
    is_suspect = _is_suspect(
        end, scaling.widths(problem.box, x0) > 0, problem.second_order.is_exact
    )
    return Outcome(
        at=Trial(end.at.params * scale, end.at.loss, end.at.gradient / scale),
        criticality=end.criticality,
        status=status,
        is_doubtful=((status == Status.CONVERGED.value) & is_suspect)
        | ((status == Status.STALLED.value) & ~limits.is_absolute),
        history=History(end.opt_state.step.greatest * scale, end.num_steps, end.num_evaluations),
    )


def _divided(trial: Trial, unit: jax.Array) -> Trial:
    return Trial(trial.params, trial.loss / unit, trial.gradient / unit)


def _rounding(search: _Search) -> jax.Array:
    stiffness = jnp.sqrt(jnp.nan_to_num(jnp.abs(diagonal(search.matrix)), posinf=0))
    return stopping.rounding(search.at.loss, search.at.params, stiffness)


def _judge(
    search: _Search, was_kept: jax.Array, given: jax.Array, limits: Limits, cost: int
) -> tuple[_Progress, jax.Array]:
    """The search goes on for as long as it gains, so that it is as exact as the floats allow."""
    at, rule, last = search.at, search.opt_state.step, search.progress
    eps, rounding = trees.resolution(at.params), _rounding(search)
    # A variable that tends to 0 has no size of its own.
    sizes = jnp.where(given > 0, given, jnp.maximum(jnp.abs(at.params), eps**0.5 * rule.greatest))
    length = stopping.relative_length(rule.newton.step, sizes)
    remainder = -agreement.slope_along(rule.newton.step, at.gradient) / 2

    has_fallen = at.loss < last.loss - rounding
    has_gained = has_fallen | (remainder < 0.9 * last.remainder)
    has_gained |= search.criticality < 0.9 * last.criticality
    is_backtracking = ~was_kept & (rule.last_prediction * search.unit > rounding)
    progress = _Progress(
        loss=jnp.where(has_fallen, at.loss, last.loss),
        remainder=jnp.fmin(remainder, jnp.where(has_fallen, jnp.inf, last.remainder)),
        criticality=jnp.fmin(search.criticality, jnp.where(has_fallen, jnp.inf, last.criticality)),
        idle_steps=jnp.where(has_gained, 0, last.idle_steps + (~is_backtracking).astype(jnp.int32)),
        level_steps=jnp.where(has_fallen, 0, last.level_steps + 1),
    )
    is_stuck = ~jnp.any(search.candidate != at.params) | (progress.idle_steps >= _PATIENCE)
    is_stuck |= progress.level_steps >= _MOST_LEVEL_STEPS

    is_negligible = length <= eps ** (2 / 3)
    is_at_floor = is_stuck | ((length <= eps**0.25) & (progress.idle_steps > 0))
    is_critical = search.criticality <= limits.tol
    has_converged = jnp.where(
        limits.is_absolute,
        is_critical,
        (is_negligible & is_critical) | (is_at_floor & (is_negligible | (remainder <= rounding))),
    )
    status = jnp.int32(_RUNNING)
    for reason, holds in {
        Status.MAX_EVALUATIONS: search.num_evaluations > limits.max_evaluations - cost,
        Status.MAX_STEPS: search.num_steps >= limits.max_steps,
        Status.STALLED: is_stuck,
        Status.CONVERGED: has_converged,
    }.items():
        status = jnp.where(holds, reason.value, status)
    return progress, status


def _is_suspect(end: _Search, movable: jax.Array, is_exact: bool) -> jax.Array:
    """Whether the point may be a saddle or lie on a plateau, for all that B shows."""
    rule, at = end.opt_state.step, end.at
    sizes = scaling.or_else(rule.greatest, 1)
    influence = jnp.abs(at.gradient) * sizes + jnp.abs(diagonal(end.matrix)) * sizes**2
    is_flat = jnp.any(movable & (influence <= _rounding(end)))
    is_singular = ~(rule.newton.least_pivot > 100 * at.params.size * trees.resolution(at.params))
    if is_exact:
        return is_flat | is_singular
    # A B that is always convex cannot show a saddle. Steps lead away from one unless they are 0.
    is_unmoved = movable & (at.gradient == 0) & (jnp.abs(at.params) == rule.greatest)
    return is_flat | is_singular | (jnp.any(is_unmoved) & (at.loss > 0))
