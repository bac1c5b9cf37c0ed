"""Rounds of steps and an inspection: as one program, or in stretches that the host starts.

With the default optimizer, `problem` is packed. A user's optimizer sees the user's tree.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from adagb2_jax.oracles.protocol import wrap_key
from adagb2_jax.problem import iteration
from adagb2_jax.problem.compilation import compiled
from adagb2_jax.problem.definition import Problem
from adagb2_jax.problem.status import Status
from adagb2_jax.solving.iterative.rescaled import Rescaled
from adagb2_jax.solving.iterative.review import Origin, review
from adagb2_jax.solving.iterative.search import Search, Stepper
from adagb2_jax.solving.monitor import Pace, is_over
from adagb2_jax.solving.result import Result, result_of
from adagb2_jax.solving.termination import Limits
from adagb2_jax.vectors import control
from adagb2_jax.vectors.trees import Tree


def traced(problem: Problem, x0: Tree, key_data: jax.Array, limits: Limits) -> Result:
    stepper = _stepper(problem, limits)
    search, first = _begin(stepper, x0, key_data)
    search, _ = control.while_loop(
        lambda carry: carry[1],
        lambda carry: review(stepper, first, stepper.until_due(carry[0])),
        (search, search.run.is_running),
        search.run.criticality,
    )
    return _result(stepper, search, goes_on=False)


at_once = compiled(traced)


def stretches(
    problem: Problem, x0: Tree, key_data: jax.Array, limits: Limits, pace: Pace
) -> Iterator[Result]:
    search, first, result = _first_stretch(problem, x0, key_data, limits)
    yield result
    while not is_over(result):
        search, result, is_paused = _steps(
            problem, search, limits, pace.pause_after(result.num_evaluations)
        )
        if not is_paused:
            search, result = _inspection(problem, search, first, limits)
        yield result


def one_step(problem: Problem, x0: Tree) -> iteration.Run:
    """For tracing alone: it calls each of the user's functions."""
    stepper = _stepper(problem, Limits.of(x0, False, None, 1, 1))
    return stepper.step(_begin(stepper, x0, jnp.zeros(2, jnp.uint32))[0]).run


@compiled
def _first_stretch(
    problem: Problem, x0: Tree, key_data: jax.Array, limits: Limits
) -> tuple[Search, Origin, Result]:
    stepper = _stepper(problem, limits)
    search, first = _begin(stepper, x0, key_data)
    return search, first, _result(stepper, search, search.run.is_running)


@functools.partial(compiled, donate_argnums=1)
def _steps(
    problem: Problem, search: Search, limits: Limits, pause: jax.Array
) -> tuple[Search, Result, jax.Array]:
    stepper = _stepper(problem, limits)
    search = stepper.until_due(search, pause)
    return search, _result(stepper, search, goes_on=True), stepper.wants_step(search)


@functools.partial(compiled, donate_argnums=1)
def _inspection(
    problem: Problem, search: Search, first: Origin, limits: Limits
) -> tuple[Search, Result]:
    stepper = _stepper(problem, limits)
    search, goes_on = review(stepper, first, search)
    return search, _result(stepper, search, goes_on)


def _stepper(problem: Problem, limits: Limits) -> Stepper:
    optimizer = Rescaled(problem) if problem.has_default_optimizer else problem.optimizer()
    return Stepper(problem, optimizer, limits)


def _begin(stepper: Stepper, x0: Tree, key_data: jax.Array) -> tuple[Search, Origin]:
    problem = stepper.problem
    run = iteration.start(problem, stepper.optimizer, problem.packing.pack(x0), wrap_key(key_data))
    return stepper.begin(run), Origin(run.x, run.value)


def _result(stepper: Stepper, search: Search, goes_on: jax.Array | bool) -> Result:
    problem, run = stepper.problem, search.run
    is_sampled = not problem.is_deterministic
    run = run.stop_if(jnp.asarray(goes_on), Status.STOPPED)
    run = run.stop_if(run.num_steps < stepper.limits.max_steps, Status.MAX_EVALUATIONS)
    return result_of(
        run.status,
        x=problem.packing.unpack(run.x),
        value=jnp.where(goes_on, run.value, search.mean_value) if is_sampled else run.value,
        criticality=run.criticality,
        num_steps=run.num_steps,
        num_evaluations=run.num_evaluations,
    )
