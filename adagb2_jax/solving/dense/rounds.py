"""A solve for few variables: a dense search, an inspection if its end is in doubt, and so on.

`problem` is flattened.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.contract import Trial
from adagb2_jax.problem.compilation import compiled
from adagb2_jax.problem.definition import Problem
from adagb2_jax.problem.status import Status
from adagb2_jax.solving.dense.review import inspected
from adagb2_jax.solving.dense.search import (
    RESUME,
    Frame,
    History,
    Outcome,
    Search,
    advance,
    begin,
    outcome_of,
)
from adagb2_jax.solving.monitor import Pace, is_over
from adagb2_jax.solving.result import Result, result_of
from adagb2_jax.solving.termination import Limits
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.trees import Tree


def at_once(problem: Problem, x0: Tree, _key_data: Any, limits: Limits) -> Result:
    """The inspection is compiled only if it is needed."""
    x, history = x0, _no_history(problem, x0)
    while True:
        result, outcome = _search(problem, x, history, limits)
        if outcome.is_doubtful:
            result, outcome = _inspect(problem, x0, outcome, limits)
        if is_over(result):
            return result
        x, history = result.x, outcome.history


def stretches(
    problem: Problem, x0: Tree, _key_data: Any, limits: Limits, pace: Pace
) -> Iterator[Result]:
    (frame, state), done = _begin(problem, x0, _no_history(problem, x0)), 0
    while True:
        state, result, outcome = _steps(problem, frame, state, limits, pace.pause_after(done))
        if outcome.is_doubtful:
            result, outcome = _inspect(problem, x0, outcome, limits)
        yield result
        if is_over(result):
            return
        if int(outcome.status) == RESUME:
            frame, state = _begin(problem, result.x, outcome.history)
        done = result.num_evaluations


def traced(problem: Problem, x0: Tree, _key_data: Any, limits: Limits) -> Result:
    x = problem.packing.pack(x0)
    anchor = [x, *problem.arrays]
    if jax.sharding.get_abstract_mesh().manual_axes:
        # What the loss closes over may vary across devices too. Only this value's type is used.
        anchor.append(problem.loss_near(x)(x))

    def search_and_inspect(last: Outcome) -> Outcome:
        outcome = _whole_search(problem, last.at.params, last.history, limits)
        # Under vmap a branch would run for every lane, and a loop runs only if some lane needs it.
        return control.while_loop(
            lambda outcome: outcome.is_doubtful,
            lambda outcome: inspected(problem, x0, outcome, limits),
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
    outcome = _whole_search(problem, problem.packing.pack(x), history, limits)
    return _result(problem, outcome), outcome


def _whole_search(problem: Problem, x: jax.Array, history: History, limits: Limits) -> Outcome:
    frame, state = begin(problem, x, history)
    return outcome_of(problem, frame, advance(problem, frame, state, limits))


@compiled
def _begin(problem: Problem, x: Tree, history: History) -> tuple[Frame, Search]:
    return begin(problem, problem.packing.pack(x), history)


@compiled
def _steps(
    problem: Problem, frame: Frame, state: Search, limits: Limits, pause: jax.Array
) -> tuple[Search, Result, Outcome]:
    state = advance(problem, frame, state, limits, pause)
    outcome = outcome_of(problem, frame, state)
    return state, _result(problem, outcome), outcome


@compiled
def _inspect(
    problem: Problem, x0: Tree, outcome: Outcome, limits: Limits
) -> tuple[Result, Outcome]:
    outcome = inspected(problem, x0, outcome, limits)
    return _result(problem, outcome), outcome


def _no_history(problem: Problem, x0: Tree) -> History:
    dtype = trees.scalar_dtype(x0)
    on_host: Any = np.zeros(problem.packing.size, dtype), dtype.type(np.inf)
    return History(*on_host, *np.zeros(2, np.int32))


def _result(problem: Problem, outcome: Outcome) -> Result:
    return result_of(
        jnp.where(outcome.status < 0, Status.STOPPED.value, outcome.status),
        x=problem.packing.unpack(outcome.at.params),
        value=outcome.at.loss,
        criticality=outcome.criticality,
        num_steps=outcome.history.num_steps,
        num_evaluations=outcome.history.num_evaluations,
    )
