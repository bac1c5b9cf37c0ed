"""Picks the search that suits a problem, and runs it, for `minimize` and `least_squares` alike."""

import functools
from typing import Any

import jax
import numpy as np
import optax

from adagb2_jax.problem.compilation import can_read, compiled, compiled_once, outermost
from adagb2_jax.problem.definition import Problem
from adagb2_jax.solving import dense, iterative
from adagb2_jax.solving.derivatives import with_derivatives
from adagb2_jax.solving.monitor import Watch
from adagb2_jax.solving.result import Result
from adagb2_jax.solving.termination import Limits
from adagb2_jax.vectors import closures, trees
from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.packing import Flattening
from adagb2_jax.vectors.trees import Tree

_FEWEST_DENSE_STEPS = 50
# In entries that are read and written: by a step, by an evaluation for each variable, and by a
# whole solve that is over too soon for anyone to interrupt it.
_TINY_STEP, _PASSES, _BRIEF_SOLVE = 2**14, 100, 2**31


def solve(
    problem: Problem,
    x0: Tree,
    key: jax.Array | None,
    limits: Limits,
    watch: Watch,
    most_for_dense: int,
) -> Result:
    """`problem` is examined and not yet packed. The result's `x` holds the variables alone."""
    key_data = np.zeros(2, np.uint32) if key is None else jax.random.key_data(key)
    if _suits_dense(problem, x0, limits, most_for_dense):
        problem = problem.flattened(x0)
    elif problem.has_default_optimizer:
        problem = problem.packed(x0)
    inputs = problem, x0, key_data, limits
    if can_read(inputs) and not problem.traits.closes_over_tracers:
        return _solve_now(*inputs, watch)
    watch.refuse_if_wanted()
    return with_derivatives(problem, x0, _solve_transformed(*inputs))


def _solve_now(problem: Problem, x0: Tree, key_data: Any, limits: Limits, watch: Watch) -> Result:
    search, size, entries = _search_for(problem), optax.tree.size(x0), problem.traits.entries
    evaluation_work = _PASSES * size + entries
    step_work = size**3 + size * entries if search is dense else evaluation_work
    is_tiny = problem.is_deterministic and step_work <= _TINY_STEP
    problem = outermost(problem, ("least" if search is dense else "little") if is_tiny else "quick")
    if not watch.is_wanted and evaluation_work * int(limits.max_evaluations) <= _BRIEF_SOLVE:
        return search.at_once(problem, x0, key_data, limits)
    # Each stretch would copy NumPy's arrays to the device again.
    problem = jax.tree.map(lambda v: jax.device_put(v) if type(v) is np.ndarray else v, problem)
    return watch.follow(
        functools.partial(search.stretches, problem, x0, key_data, limits),
        evaluation_work,
        lambda result: result._replace(x=problem.whole(result.x)),
    )


def _solve_transformed(problem: Problem, *inputs: Any) -> Result:
    """Under `jit`, `vmap` or `grad`. No derivative passes through the steps."""
    if problem.traits.closes_over_tracers:
        pure, values = closures.lift(lambda: _search_for(problem).traced(problem, *inputs))
        return compiled_once(pure)(jax.lax.stop_gradient(values))
    frozen = jax.tree.map(
        lambda v: jax.lax.stop_gradient(v) if isinstance(v, jax.core.Tracer) else v,
        (problem, *inputs),
    )
    if can_read(frozen):
        return _solve_now(*frozen, Watch())  # type: ignore[call-arg]
    return _in_one_program(outermost(frozen[0]), *frozen[1:])


@compiled
def _in_one_program(problem: Problem, *inputs: Any) -> Result:
    return _search_for(problem).traced(problem, *inputs)


def _search_for(problem: Problem) -> Any:
    return dense if isinstance(problem.packing, Flattening) else iterative


def _suits_dense(problem: Problem, params: Tree, limits: Limits, most: int) -> bool:
    if problem.is_quasi_newton or not (problem.has_default_optimizer and problem.is_deterministic):
        return False
    if is_concrete(limits.max_evaluations):  # Each dense step takes a product for each variable.
        most = min(most, int(limits.max_evaluations) // _FEWEST_DENSE_STEPS - 1)
    leaves, dtype = jax.tree.leaves(params), trees.scalar_dtype(params)
    is_alike = all(leaf.dtype == dtype and not trees.is_known_to_be_split(leaf) for leaf in leaves)
    return is_alike and 0 < optax.tree.size(params) <= most
