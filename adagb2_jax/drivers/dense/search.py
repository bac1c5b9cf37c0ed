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
from adagb2_jax.drivers import scaling
from adagb2_jax.drivers.dense.progress import Progress, Standing
from adagb2_jax.drivers.problem import Problem
from adagb2_jax.drivers.status import Status
from adagb2_jax.drivers.stopping import Limits
from adagb2_jax.optimizer import Adagb2State, adagb2
from adagb2_jax.steps.dense import DenseTrustRegion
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
    first_loss: jax.Array
    unit: jax.Array
    opt_state: Adagb2State
    sum_of_squares: jax.Array
    progress: Progress
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array


def search(problem: Problem, x0: jax.Array, history: History, limits: Limits) -> Outcome:
    x0, precision = problem.box.project(x0), jnp.finfo(x0.dtype)
    # A scale further from 1 would make the gradient of an ordinary loss underflow or overflow.
    extent = float(precision.tiny) ** -0.5
    greatest = jnp.maximum(history.greatest, jnp.abs(x0))
    sizes = scaling.or_else(scaling.sizes(problem.box, x0, greatest, problem.scale), 1)
    scale = scaling.power_of_two(jnp.clip(sizes, 1 / extent, extent))
    given = scaling.prefer_given(problem.scale, jnp.zeros_like(x0)) / scale
    # The rule's own radius steers, so kappa_s and tau are as lenient as the floats allow.
    rule = DenseTrustRegion(given, float(precision.max) ** 0.75, float(precision.eps) ** 2)
    bounds = scaling.scaled_bounds(problem.box, scale)
    optimizer = adagb2(curvature=GivenMatrix(), step=rule, **bounds)
    fresh, cost = optimizer.init(x0), 1 + x0.size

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
        return _Search(
            at=at,
            matrix=matrix,
            criticality=criticality,
            candidate=candidate,
            first_loss=first_loss,
            unit=unit,
            opt_state=fresh._replace(sum_of_squares=opt_state.sum_of_squares, step=opt_state.step),
            sum_of_squares=sum_of_squares,
            progress=progress,
            num_steps=num_steps,
            num_evaluations=last.num_evaluations + cost,
            status=status,
        )

    y, infinity = x0 / scale, jnp.full((), jnp.inf, x0.dtype)
    start = _Search(
        at=Trial(y, infinity, jnp.zeros_like(y)),
        matrix=jnp.zeros((y.size, y.size), y.dtype),
        criticality=infinity,
        candidate=y,
        first_loss=history.first_loss,
        unit=infinity,
        opt_state=fresh._replace(step=fresh.step._replace(greatest=greatest / scale)),
        sum_of_squares=fresh.sum_of_squares,
        progress=Progress.none(y.dtype),
        num_steps=history.num_steps,
        num_evaluations=history.num_evaluations,
        status=jnp.int32(RUNNING),
    )
    end = control.while_loop(lambda at: at.status == RUNNING, iterate, start, (y, problem.arrays))

    status = jnp.where(problem.box.is_empty(), Status.INVALID_BOUNDS.value, end.status)
    standing = Standing(
        end.at, end.matrix, end.criticality, end.opt_state.step, end.unit, given, end.first_loss
    )
    is_suspect = standing.is_suspect(
        scaling.widths(problem.box, x0) > 0, problem.second_order.is_exact
    )
    greatest = end.opt_state.step.greatest * scale
    return Outcome(
        at=Trial(end.at.params * scale, end.at.loss, end.at.gradient / scale),
        criticality=end.criticality,
        status=status,
        is_doubtful=((status == Status.CONVERGED.value) & is_suspect)
        | (status == Status.STALLED.value),
        history=History(greatest, end.first_loss, end.num_steps, end.num_evaluations),
    )


def _divided(trial: Trial, unit: jax.Array) -> Trial:
    return Trial(trial.params, trial.loss / unit, trial.gradient / unit)
