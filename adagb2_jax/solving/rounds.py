"""The loop that every search runs in: it takes steps, has its point verified, and goes on or ends.

Where it can, Python runs the loop, so that it can be watched and interrupted, and so that the
verification is compiled only if it is needed. Under `jit` or `vmap` the loop is one program.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
import optax

from adagb2_jax.problem import Problem, compilation, compiled, lanes
from adagb2_jax.solving.monitor import Monitor
from adagb2_jax.solving.result import Result
from adagb2_jax.solving.termination import Limits
from adagb2_jax.vectors import control, trees

# What a search does next. `APPROACH` is for the cheap BFGS steps that may come before Newton's.
APPROACH, STEP, VERIFY, END = range(4)

# A compiled loop cannot be interrupted, so Python asks for stretches of steps of about this length.
_SECONDS_PER_STRETCH = 0.2
# Work is counted in array entries read and written, and the three amounts are empirical. A CPU does
# about this much in a stretch.
_WORK_PER_STRETCH = 2**25
# The search's own work, for each variable and evaluation.
_WORK_PER_VARIABLE = 100
# An evaluation with less work than this takes no longer than launching its kernels.
_TINY_WORK = 2**14


class Search(Protocol):
    """A method of minimizing. All of its changing values are in a state, which is a pytree."""

    def __init__(self, problem: Problem, limits: Limits) -> None: ...

    def start(self, key_data: jax.Array) -> Any:
        """The first state."""

    def phase(self, state: Any) -> jax.Array:
        """`APPROACH`, `STEP`, `VERIFY` or `END`."""

    @property
    def iterations(self) -> dict[int, Callable[[Any], Any]]:
        """For each stepping phase, one iteration: `APPROACH` if there is one, and then `STEP`."""

    def verify(self, state: Any) -> Any:
        """Verifies the point, and then either ends the search or resumes it."""

    def result(self, state: Any) -> Result:
        """The result so far. Its status is `STOPPED` until the phase is `END`."""


def from_host(
    problem: Problem, limits: Limits, kind: type[Search], key_data: Any, monitor: Monitor
) -> Result:
    work = _WORK_PER_VARIABLE * optax.tree.size(problem.x0) + problem.traits.work
    is_tiny = problem.is_deterministic and work <= _TINY_WORK
    if not is_tiny:  # Each stretch would copy NumPy's arrays to the device again.
        problem = jax.tree.map(lambda v: jax.device_put(v) if type(v) is np.ndarray else v, problem)
    # Optimizing a tiny problem's code takes longer than running it, except for L-BFGS's many steps.
    setup_options = compilation.options(problem, 0 if is_tiny else None)
    step_options = compilation.options(problem, int(problem.is_quasi_newton) if is_tiny else None)
    fixed, evaluations = (problem, limits, kind), _WORK_PER_STRETCH / work
    state, phase = _start(*fixed, key_data, options=setup_options), STEP
    with monitor.watching(problem) as says_stop:
        while True:
            began, was_stepping = time.monotonic(), phase <= STEP
            if was_stepping:
                stretch = np.int32(
                    min(max(evaluations, 1), 2**30) if monitor.callback is None else 1
                )
                state, phase, result = _steps(*fixed, state, stretch, options=step_options)
            else:
                state, phase, result = _verify(*fixed, state, options=setup_options)
            phase = int(phase)
            if says_stop(result) or phase == END:
                return result
            if was_stepping and phase <= STEP:
                seconds = max(time.monotonic() - began, _SECONDS_PER_STRETCH / 16)
                evaluations = stretch * (_SECONDS_PER_STRETCH / seconds) + 1


@functools.partial(compiled, static_argnums=2)
def _start(problem: Problem, limits: Limits, kind: type[Search], key_data: Any) -> Any:
    return kind(problem, limits).start(key_data)


@functools.partial(compiled, static_argnums=2, donate_argnums=3)
def _steps(problem: Problem, limits: Limits, kind: type[Search], state: Any, stretch: Any) -> Any:
    """No step begins once `stretch` evaluations have been made."""
    search = kind(problem, limits)
    before = search.result(state).num_evaluations
    state = _stepped(search, state, lambda at: search.result(at).num_evaluations - before < stretch)
    return state, search.phase(state), search.result(state)


@functools.partial(compiled, static_argnums=2, donate_argnums=3)
def _verify(problem: Problem, limits: Limits, kind: type[Search], state: Any) -> Any:
    search = kind(problem, limits)
    state = search.verify(state)
    return state, search.phase(state), search.result(state)


@functools.partial(compiled, static_argnums=2)
def in_one_program(problem: Problem, limits: Limits, kind: type[Search], key_data: Any) -> Result:
    """Under `vmap` a branch would run in all lanes, so each phase has a loop of its own."""
    search = kind(problem, limits)

    def verified(state: Any) -> Any:
        return trees.select(search.phase(state) == VERIFY, search.verify(state), state)

    def one_round(state: Any) -> Any:
        state = _stepped(search, state, lambda _: True)
        is_due = control.in_any_lane(search.phase(state) == VERIFY)
        return control.cond(is_due, lambda: verified(state), lambda: state, anchor=state)

    def goes_on(state: Any) -> jax.Array:
        # A round leaves a finished lane as it is, so `vmap` need not protect it.
        return control.in_any_lane(search.phase(state) != END)

    def solved() -> Result:
        first = control.varying_like(search.start(key_data), _anchor(problem))
        return search.result(control.while_loop(goes_on, one_round, first, anchor=first))

    return lanes.run(solved)


def _stepped(search: Search, state: Any, has_time: Callable[[Any], Any]) -> Any:
    for phase, iteration in search.iterations.items():

        def goes_on(at: Any, phase: int = phase) -> jax.Array:
            return (search.phase(at) == phase) & has_time(at)

        state = control.while_loop(goes_on, iteration, state, anchor=state)
    return state


def _anchor(problem: Problem) -> list[Any]:
    """Values whose types say over which axes of `shard_map` the solve varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return []
    return [*jax.tree.leaves(problem), problem.value_fn(problem.start)(problem.start)]
