"""A solve for few variables: a dense search, an inspection if its end is in doubt, and so on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.contract import Trial
from adagb2_jax.drivers import inspection, scaling
from adagb2_jax.drivers.compilation import can_read, compiled
from adagb2_jax.drivers.dense import kinks
from adagb2_jax.drivers.dense.search import RESUME, History, Outcome, search
from adagb2_jax.drivers.problem import Problem
from adagb2_jax.drivers.result import Result
from adagb2_jax.drivers.status import Status
from adagb2_jax.drivers.stopping import Limits
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.trees import Tree


def solve(problem: Problem, x0: Tree, limits: Limits) -> Result:
    """`problem` is flattened. Outside `jit`, the inspection is compiled only if it is needed."""
    if not (problem.is_tiny or can_read((problem, x0, limits))):
        return _solve_in_one_program(problem, x0, limits)
    result, outcome = _search(problem, x0, _no_history(problem, x0), limits)
    if not is_concrete(outcome.status):  # The loss closes over a value that is being transformed.
        return _solve_in_one_program(problem, x0, limits)
    while True:
        if outcome.is_doubtful:
            result, outcome = _inspect(problem, x0, outcome, limits)
        if int(outcome.status) != RESUME:
            return result
        result, outcome = _search(problem, result.x, outcome.history, limits)


@compiled
def _solve_in_one_program(problem: Problem, x0: Tree, limits: Limits) -> Result:
    x = problem.packing.pack(x0)
    anchor = [x, *problem.arrays]
    if jax.sharding.get_abstract_mesh().manual_axes:
        # What the loss closes over may vary across devices too. Only this value's type is used.
        anchor.append(problem.value_fn(problem.oracle.init(x0), x)(x))

    def search_and_inspect(last: Outcome) -> Outcome:
        outcome = search(problem, last.at.params, last.history, limits)
        # Under vmap a branch would run for every lane, and a loop runs only if some lane needs it.
        return control.while_loop(
            lambda outcome: outcome.is_doubtful,
            lambda outcome: _inspected(problem, x0, outcome, limits),
            outcome,
            anchor,
        )

    zero = jnp.zeros((), x.dtype)
    start = Outcome(
        Trial(x, zero, x), zero, jnp.int32(RESUME), jnp.array(False), _no_history(problem, x0)
    )
    end = control.while_loop(lambda last: last.status == RESUME, search_and_inspect, start, anchor)
    return _result(problem, end)


@compiled
def _search(problem: Problem, x: Tree, history: History, limits: Limits) -> tuple[Result, Outcome]:
    outcome = search(problem, problem.packing.pack(x), history, limits)
    return _result(problem, outcome), outcome


@compiled
def _inspect(
    problem: Problem, x0: Tree, outcome: Outcome, limits: Limits
) -> tuple[Result, Outcome]:
    outcome = _inspected(problem, x0, outcome, limits)
    return _result(problem, outcome), outcome


def _inspected(problem: Problem, x0: Tree, outcome: Outcome, limits: Limits) -> Outcome:
    at, history = outcome.at, outcome.history
    start = problem.box.project(problem.packing.pack(x0))
    site = inspection.Site(problem, *at, start, history.greatest, problem.oracle.init(x0))
    is_stuck = outcome.status == Status.STALLED.value
    is_short_of_goal = is_stuck | ~limits.is_absolute
    # The search that follows an escape must be able to pay for its first evaluation.
    spare = limits.max_evaluations - history.num_evaluations - (1 + start.size)
    found = inspection.inspect(
        site,
        limits,
        jnp.where(outcome.is_doubtful, spare, 0),
        scale=scaling.or_else(site.sizes, 1),
        decrease_so_far=history.first_loss - at.loss,
        wants_step=is_short_of_goal,
        may_stop=outcome.is_doubtful,
        is_stuck=is_short_of_goal,
    )
    is_settled = ~limits.is_absolute & (found.is_below_rounding | (found.shortfall <= 1))
    is_stalled = is_stuck & ~is_settled
    spent = found.evaluations
    has_fallen, lower = found.has_fallen, found.lower
    if problem.second_order.is_exact:
        has_kink = outcome.is_doubtful & is_stalled & ~found.is_below_rounding & ~has_fallen
        lowest, is_unfinished, cost = kinks.follow(site, jnp.where(has_kink, spare - spent, 0))
        has_fallen |= is_unfinished
        at, spent = trees.select(has_kink, lowest, at), spent + cost
        lower = jnp.where(has_kink, lowest.params, lower)

    resumes = has_fallen & (history.num_steps < limits.max_steps)
    status = jnp.int32(Status.CONVERGED.value)
    for reason, holds in {
        Status.STALLED.value: is_stalled,
        Status.PLATEAU.value: found.is_plateau & ~limits.is_absolute,
        Status.MAX_EVALUATIONS.value: ~found.is_complete & is_short_of_goal,
        Status.MAX_STEPS.value: has_fallen,
        RESUME: resumes,
    }.items():
        status = jnp.where(holds, reason, status)
    return Outcome(
        at=at._replace(params=jnp.where(resumes, lower, at.params)),
        criticality=problem.box.criticality(at.params, at.gradient),
        status=status,
        is_doubtful=jnp.array(False),
        history=history._replace(
            num_steps=history.num_steps + resumes.astype(jnp.int32),
            num_evaluations=history.num_evaluations + spent,
        ),
    )


def _no_history(problem: Problem, x0: Tree) -> History:
    dtype = trees.scalar_dtype(x0)
    on_host: Any = np.zeros(problem.packing.size, dtype), dtype.type(np.inf)
    return History(*on_host, *np.zeros(2, np.int32))


def _result(problem: Problem, outcome: Outcome) -> Result:
    return Result(
        x=problem.packing.unpack(outcome.at.params),
        value=outcome.at.loss,
        criticality=outcome.criticality,
        success=outcome.status == Status.CONVERGED.value,
        status=outcome.status,
        num_steps=outcome.history.num_steps,
        num_evaluations=outcome.history.num_evaluations,
    )
