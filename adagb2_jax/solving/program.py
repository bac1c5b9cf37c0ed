"""The loop of a search as one program, for `jit` and `vmap`.

Under `vmap` a branch would run in all lanes. So each phase has a loop of its own, which runs only
while some lane is in that phase. On a CPU, many dense searches also form a queue: a few slots hold
those in progress, and the next problems take the slots of those that have ended. The arrays then
stay in the cache, and a few slow searches do not keep the others waiting.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.problem import Problem, compiled
from adagb2_jax.solving.result import Result
from adagb2_jax.solving.rounds import APPROACH, END, VERIFY, Search
from adagb2_jax.solving.termination import Limits
from adagb2_jax.vectors import closures, control, trees
from adagb2_jax.vectors.lanes import Lanes, with_all_lanes

# The queue's slots, and the share of a phase's lanes that may be left when its loop exits. Both are
# empirical.
_SLOTS, _STRAGGLERS = 64, 1 / 8
# Up to this empirical number of lanes, all at once are as fast as the queue.
_FEW_LANES = 256


class _Traced(NamedTuple):
    """A search's methods as jaxprs. The traced values that they closed over are its leaves."""

    first_state: Any
    phase: Callable[[Any], jax.Array]
    moves: dict[int, Any]
    result: Callable[[Any], Result]


class _Queue(NamedTuple):
    """The state of the queue.

    Attributes:
        numbers: the problem in each slot.
        is_new: whether the slot has just been given that problem, so that its state must be reset.
        results: of all problems, as far as they have come.
    """

    numbers: jax.Array
    is_new: jax.Array
    states: Any
    results: Result
    goes_on: jax.Array


@functools.partial(compiled, static_argnums=2)
def in_one_program(problem: Problem, limits: Limits, kind: type[Search], key_data: Any) -> Result:
    search = kind(problem, limits)
    state = control.varying_like(search.start(key_data), _anchor(problem))
    methods = search.phase, search.iterations | {VERIFY: search.verify}, search.result
    methods = jax.tree.map(lambda f: jax.tree_util.Partial(*closures.lift(f, state)), methods)
    lanes = Lanes.one(_Traced(state, *methods))
    # Only the user's own `vmap` knows its axis's name and sharding. So it must map a loss that has
    # effects, among which JAX counts the use of that name, and any solve on a mesh.
    has_effects = any(move.func.jaxpr.effects for move in lanes.inputs.moves.values())
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(lanes.inputs)]
    if has_effects or not all(mesh.empty for mesh in (*meshes, jax.sharding.get_abstract_mesh())):
        return _all_at_once(lanes)
    # With BFGS steps or stages, a queue's slots would be in different phases, and mostly wait.
    may_queue = kind.is_dense and APPROACH not in search.iterations
    return with_all_lanes(_as_suits_the_platform if may_queue else _all_at_once, lanes)


def _as_suits_the_platform(lanes: Lanes) -> Result:
    if math.prod(lanes.shape) <= _FEW_LANES:
        return _all_at_once(lanes)
    return jax.lax.platform_dependent(
        cpu=lambda: _in_a_queue(lanes), default=lambda: _all_at_once(lanes)
    )


def _all_at_once(lanes: Lanes) -> Result:
    first = lanes.map(lambda search: search.first_state)
    last = control.while_loop(
        # A round leaves a finished lane as it is, so a user's `vmap` need not protect it.
        lambda states: control.in_any_lane(jnp.any(_phases(lanes, states) != END)),
        lambda states: _round(lanes, states, stragglers=0),
        first,
        anchor=first,
    )
    return _results(lanes, last)


def _in_a_queue(lanes: Lanes) -> Result:
    count, numbers = math.prod(lanes.shape), jnp.arange(_SLOTS, dtype=jnp.int32)

    def reset_if_new(search: _Traced, is_new: jax.Array, state: Any) -> Any:
        return trees.select(is_new, search.first_state, state)

    def run_and_refill(queue: _Queue) -> _Queue:
        slots = lanes.take(queue.numbers)
        states = _round(slots, slots.map(reset_if_new, queue.is_new, queue.states), _STRAGGLERS)
        results = jax.tree.map(
            lambda every, own: every.at[queue.numbers].set(own, unique_indices=True),
            queue.results,
            _results(slots, states),
        )
        has_ended = _phases(slots, states) == END
        following = jnp.max(queue.numbers) + jnp.cumsum(has_ended, dtype=jnp.int32)
        is_new = has_ended & (following < count)
        numbers = jnp.where(is_new, following, queue.numbers)
        return _Queue(numbers, is_new, states, results, jnp.any(is_new | ~has_ended))

    def blanks(size: int, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), tree)

    slots = lanes.take(numbers)
    states = blanks(_SLOTS, slots.map(lambda search: search.first_state))
    first = _Queue(
        numbers, numbers >= 0, states, blanks(count, _results(slots, states)), jnp.array(True)
    )
    results = jax.lax.while_loop(lambda queue: queue.goes_on, run_and_refill, first).results
    return jax.tree.map(lambda leaf: leaf.reshape(*lanes.shape, *leaf.shape[1:]), results)


def _round(lanes: Lanes, states: Any, stragglers: float) -> Any:
    """Each phase's steps, until it is down to a share of `stragglers` of the lanes that it had.

    A verification costs as much as many steps, so it waits until more than that share of the
    unfinished lanes need one.
    """
    for phase in sorted(lanes.inputs.moves.keys() - {VERIFY}):
        states = _steps(phase, lanes, states, stragglers)
    phases, verify = _phases(lanes, states), functools.partial(_move_if_due, VERIFY)
    is_due = control.in_any_lane(jnp.mean(phases == VERIFY) > stragglers * jnp.mean(phases != END))
    return control.cond(is_due, lambda: lanes.map(verify, states), lambda: states, anchor=states)


def _steps(phase: int, lanes: Lanes, states: Any, stragglers: float) -> Any:
    def share(states: Any) -> jax.Array:
        return jnp.mean(_phases(lanes, states) == phase)

    # With no explicit axis, the loop's own condition protects a search that is in another phase.
    step = lanes.inputs.moves[phase]
    if lanes.shape:
        step = functools.partial(lanes.map, functools.partial(_move_if_due, phase))
    few = stragglers * share(states) if stragglers else 0
    return control.while_loop(lambda states: share(states) > few, step, states, anchor=states)


def _move_if_due(phase: int, search: _Traced, state: Any) -> Any:
    return trees.select(search.phase(state) == phase, search.moves[phase](state), state)


def _phases(lanes: Lanes, states: Any) -> jax.Array:
    return lanes.map(lambda search, state: search.phase(state), states)


def _results(lanes: Lanes, states: Any) -> Result:
    return lanes.map(lambda search, state: search.result(state), states)


def _anchor(problem: Problem) -> list[Any]:
    """Values whose types say over which axes of `shard_map` the solve varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return []
    return [*jax.tree.leaves(problem), problem.value_fn(problem.start)(problem.start)]
