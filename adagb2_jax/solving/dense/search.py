"""The default search for few variables: ADAGB2 with the dense trust-region rule.

An iteration evaluates the loss, its gradient and B at one trial point, keeps or drops that point,
and asks for the next. So the program holds the loss once, and has no loop for backtracking.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import REQUEST, Goal, Request, Trial
from adagb2_jax.curvature.dense import GivenMatrix
from adagb2_jax.optimizer import adagb2
from adagb2_jax.problem.definition import Problem
from adagb2_jax.problem.status import Status
from adagb2_jax.solving import scaling
from adagb2_jax.solving.dense.convergence import Progress, Standing
from adagb2_jax.solving.termination import Limits
from adagb2_jax.steps.dense import DenseState, DenseTrustRegion
from adagb2_jax.vectors import control, trees

# Beside the values of `Status`: the search goes on, or a new one is to start from its end.
RUNNING, RESUME = -1, -2


class History(NamedTuple):
    """What one search hands to the next.

    Attributes:
        greatest: each variable's greatest size so far.
        first_loss: infinite until there has been an evaluation.
    """

    greatest: jax.Array
    first_loss: jax.Array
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


class Frame(NamedTuple):
    """What stays fixed during a search.

    Attributes:
        scale: ADAGB2 runs on x / scale.
        given: the scales that the caller gave, in those variables, or 0.
        greatest: each variable's greatest size before the search, in the user's units.
    """

    scale: jax.Array
    given: jax.Array
    greatest: jax.Array


class Search(NamedTuple):
    """The loop's state, in the scaled variables.

    Attributes:
        at: the last point that was kept.
        unit: ADAGB2 runs on the loss divided by this.
        sum_of_squares: w^2 before and after the step to `candidate`. Dropping that undoes it.
    """

    at: Trial
    matrix: jax.Array
    criticality: jax.Array
    candidate: jax.Array
    first_loss: jax.Array
    unit: jax.Array
    rule: DenseState
    sum_of_squares: tuple[jax.Array, jax.Array]
    progress: Progress
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array


def begin(problem: Problem, x0: jax.Array, history: History) -> tuple[Frame, Search]:
    x0 = problem.box.project(x0)
    greatest, extent = jnp.maximum(history.greatest, jnp.abs(x0)), _extent(x0)
    sizes = scaling.or_else(scaling.sizes(problem.box, x0, greatest, problem.scale), 1)
    scale = scaling.power_of_two(jnp.clip(sizes, 1 / extent, extent))
    given = scaling.prefer_given(problem.scale, jnp.zeros_like(x0)) / scale
    y, infinity = x0 / scale, jnp.full((), jnp.inf, x0.dtype)
    fresh = _optimizer(given).init(y)
    return Frame(scale, given, greatest), Search(
        at=Trial(y, infinity, jnp.zeros_like(y)),
        matrix=jnp.zeros((y.size, y.size), y.dtype),
        criticality=infinity,
        candidate=y,
        first_loss=history.first_loss,
        unit=infinity,
        rule=fresh.step._replace(greatest=greatest / scale),
        sum_of_squares=(fresh.sum_of_squares, fresh.sum_of_squares),
        progress=Progress.none(y.dtype),
        num_steps=history.num_steps,
        num_evaluations=history.num_evaluations,
        status=jnp.int32(RUNNING),
    )


def advance(
    problem: Problem, frame: Frame, search: Search, limits: Limits, pause: jax.Array | None = None
) -> Search:
    """Iterates to the end of the search, or until `pause` evaluations have been made."""
    (scale, given, greatest), extent = frame, _extent(frame.scale)
    optimizer = _optimizer(given, **scaling.scaled_bounds(problem.box, scale))
    fresh, cost = optimizer.init(scale), 1 + scale.size

    def iterate(last: Search) -> Search:
        is_first = last.unit == jnp.inf
        loss, gradient, matrix = problem.second_order.expand(problem, last.candidate * scale, scale)
        trial = Trial(last.candidate, loss, gradient)
        criticality = problem.box.criticality(last.candidate * scale, gradient / scale)
        is_finite = jnp.isfinite(loss) & jnp.isfinite(criticality)
        is_kept, rule_state = last.rule.review(
            _divided(last.at, last.unit),
            _divided(trial._replace(loss=jnp.where(is_finite, loss, jnp.nan)), last.unit),
        )
        is_kept |= is_first
        at, matrix, criticality, sum_of_squares = trees.select(
            is_kept,
            (trial, matrix, criticality, last.sum_of_squares[1]),
            (last.at, last.matrix, last.criticality, last.sum_of_squares[0]),
        )
        slope = trees.largest(jnp.where(jnp.isfinite(at.gradient), at.gradient, 0))
        unit = jnp.where(is_first, scaling.power_of_two(slope), last.unit)

        is_sound = is_finite | ~is_first
        spare = jnp.where((last.status == RUNNING) & is_sound, 0, -1)
        updates, opt_state = optimizer.update(
            at.gradient / unit,
            fresh._replace(sum_of_squares=sum_of_squares, step=rule_state),
            at.params,
            value=at.loss / unit,
            matrix=matrix / unit,
            **{REQUEST: Request((), None, Goal(limits.tol, spare))},
        )
        candidate = optax.apply_updates(at.params, updates)
        num_steps = last.num_steps + (is_kept & ~is_first).astype(jnp.int32)
        first_loss = jnp.where(last.first_loss == jnp.inf, loss, last.first_loss)
        standing = Standing(at, matrix, criticality, opt_state.step, unit, given, first_loss)
        progress, is_stuck, has_converged = last.progress.after(
            standing, is_kept, candidate, limits
        )

        # The scales are fixed for one run of ADAGB2. Once they are far off, another run begins.
        has_grown = opt_state.step.greatest > extent**0.25 * jnp.maximum(greatest / scale, 1)
        is_outgrown = jnp.any(has_grown)
        is_outgrown |= (slope > 0) & (slope * extent < unit)
        status = jnp.int32(RUNNING)
        for reason, holds in {
            RESUME: is_outgrown,
            Status.MAX_EVALUATIONS.value: last.num_evaluations + cost
            > limits.max_evaluations - cost,
            Status.MAX_STEPS.value: num_steps >= limits.max_steps,
            Status.STALLED.value: is_stuck & ~is_outgrown,
            Status.CONVERGED.value: has_converged,
            Status.NOT_FINITE.value: ~is_sound,
        }.items():
            status = jnp.where(holds, reason, status)
        return Search(
            at=at,
            matrix=matrix,
            criticality=criticality,
            candidate=candidate,
            first_loss=first_loss,
            unit=unit,
            rule=opt_state.step,
            sum_of_squares=(sum_of_squares, opt_state.sum_of_squares),
            progress=progress,
            num_steps=num_steps,
            num_evaluations=last.num_evaluations + cost,
            status=status,
        )

    def goes_on(at: Search) -> jax.Array:
        return (at.status == RUNNING) & (pause is None or at.num_evaluations < pause)

    return control.while_loop(goes_on, iterate, search, (search.candidate, problem.arrays))


def outcome_of(problem: Problem, frame: Frame, end: Search) -> Outcome:
    scale = frame.scale
    status = jnp.where(problem.box.is_empty(), Status.INVALID_BOUNDS.value, end.status)
    standing = Standing(
        end.at, end.matrix, end.criticality, end.rule, end.unit, frame.given, end.first_loss
    )
    is_suspect = standing.is_suspect(
        scaling.widths(problem.box, end.at.params * scale) > 0, problem.second_order.is_exact
    )
    greatest = end.rule.greatest * scale
    return Outcome(
        at=Trial(end.at.params * scale, end.at.loss, end.at.gradient / scale),
        criticality=end.criticality,
        status=status,
        is_doubtful=((status == Status.CONVERGED.value) & is_suspect)
        | (status == Status.STALLED.value),
        history=History(greatest, end.first_loss, end.num_steps, end.num_evaluations),
    )


def _optimizer(given: jax.Array, **bounds: Any) -> optax.GradientTransformationExtraArgs:
    # The rule's own radius steers, so kappa_s and tau are as lenient as the floats allow.
    precision = jnp.finfo(given.dtype)
    rule = DenseTrustRegion(given, float(precision.max) ** 0.75, float(precision.eps) ** 2)
    return adagb2(curvature=GivenMatrix(), step=rule, **bounds)


def _extent(x: jax.Array) -> float:
    """A scale further from 1 would make the gradient of an ordinary loss underflow or overflow."""
    return float(jnp.finfo(x.dtype).tiny) ** -0.5


def _divided(trial: Trial, unit: jax.Array) -> Trial:
    return Trial(trial.params, trial.loss / unit, trial.gradient / unit)
