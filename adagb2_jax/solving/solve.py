"""From a traced problem to its result, for `minimize` and `least_squares` alike."""

from typing import Any

import jax
import numpy as np
import optax

from adagb2_jax.problem import Problem, compilation
from adagb2_jax.solving import rounds
from adagb2_jax.solving.dense.search import DenseSearch
from adagb2_jax.solving.derivatives.solution import with_derivatives
from adagb2_jax.solving.iterative.search import IterativeSearch
from adagb2_jax.solving.monitor import Monitor
from adagb2_jax.solving.result import Result, blame_nan_in_args
from adagb2_jax.solving.termination import Limits
from adagb2_jax.vectors import closures, is_concrete, trees
from adagb2_jax.vectors.packing import Flattening

_FEWEST_DENSE_STEPS = 50


def solve(problem: Problem, limits: Limits, monitor: Monitor, key: jax.Array | None) -> Result:
    """The result's `x` holds the variables alone."""
    key_data = np.zeros(2, np.uint32) if key is None else jax.random.key_data(key)
    kind: type[rounds.Search] = IterativeSearch
    if _suits_dense(problem, limits):
        kind, problem = DenseSearch, problem.packed(Flattening.whole(problem.x0))
    elif problem.has_default_optimizer:
        problem = problem.packed()
    if not problem.traits.closes_over_tracers and compilation.can_read((problem, limits, key_data)):
        result = rounds.from_host(problem, limits, kind, key_data, monitor)
        blame_nan_in_args(problem, result)
        return result
    monitor.refuse_if_wanted()
    return with_derivatives(problem, _transformed(problem, limits, kind, key_data))


def _transformed(*inputs: Any) -> Result:
    """The solve under `jit`, `vmap` or `grad`. No derivative passes through its steps."""
    if inputs[0].traits.closes_over_tracers:
        # No later call can share this program, since the tracers belong to this one.
        pure, values = closures.lift(lambda: rounds.in_one_program(*inputs))
        program = jax.jit(pure, compiler_options=dict(compilation.options(values)))
        return program(jax.lax.stop_gradient(values))
    stop = jax.lax.stop_gradient
    inputs = jax.tree.map(lambda v: stop(v) if isinstance(v, jax.core.Tracer) else v, inputs)
    if compilation.can_read(inputs):  # They were traced by `grad` alone.
        return rounds.from_host(*inputs, monitor=Monitor())  # type: ignore[misc]
    return rounds.in_one_program(*inputs, options=compilation.options(inputs))


def _suits_dense(problem: Problem, limits: Limits) -> bool:
    if problem.is_quasi_newton or not (problem.has_default_optimizer and problem.is_deterministic):
        return False
    most = problem.most_for_dense
    if is_concrete(limits.max_evaluations):  # Each dense step takes a product for each variable.
        most = min(most, int(limits.max_evaluations) // _FEWEST_DENSE_STEPS - 1)
    leaves, dtype = jax.tree.leaves(problem.x0), trees.scalar_dtype(problem.x0)
    is_alike = all(leaf.dtype == dtype and not trees.is_known_to_be_split(leaf) for leaf in leaves)
    return is_alike and 0 < optax.tree.size(leaves) <= most
