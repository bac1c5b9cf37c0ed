"""From a traced problem to its result, for `minimize` and `least_squares` alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.problem import Problem, Status, compilation
from adagb2_jax.solving import rounds
from adagb2_jax.solving.dense.search import DenseSearch
from adagb2_jax.solving.derivatives.solution import with_derivatives
from adagb2_jax.solving.iterative.newton_cg import NewtonCgSearch
from adagb2_jax.solving.iterative.users_optimizer import UsersSearch
from adagb2_jax.solving.monitor import Monitor
from adagb2_jax.solving.result import Result, explain_failure, gradient_at
from adagb2_jax.solving.termination import Limits
from adagb2_jax.solving.tracing import AnyProblem
from adagb2_jax.vectors import closures, is_concrete, trees
from adagb2_jax.vectors.packing import Flattening

# A dense step takes a product for each variable, and factorizations. It is used up to this many
# variables, if the budget pays for this many steps. Both are empirical.
_MOST_FOR_DENSE, _FEWEST_DENSE_STEPS = 64, 50
_FAILURES = Status.NOT_FINITE, Status.STALLED


def solve(
    problem: AnyProblem, limits: Limits, monitor: Monitor, key: jax.Array | None
) -> tuple[AnyProblem, Result]:
    """The problem with the traits of its last try, and a result whose `x` holds only variables."""
    key_data = np.zeros(2, np.uint32) if key is None else jax.random.key_data(key)
    if not problem.traits.closes_over_tracers and compilation.can_read((problem, limits, key_data)):
        result = rounds.from_host(*_search(problem, limits), key_data, monitor)
        if _may_have_met_a_nan_derivative(problem, limits, result):
            problem, result = _resumed(problem, limits, result, key_data, monitor)
        explain_failure(problem, result)
        return problem, result
    monitor.refuse_if_wanted()
    # A traced solve has no second try. A fit's data often hold zeros, so a fit that takes powers of
    # its parameters has derivatives in which 0 * inf is 0 from the start.
    is_guarded = problem.traits.has_powers and not problem.is_curvature_exact
    packed, limits, kind = _search(problem, limits)
    result = _transformed(packed.with_traits(has_strong_zeros=is_guarded), limits, kind, key_data)
    return problem.with_traits(has_strong_zeros=is_guarded), with_derivatives(packed, result)


def _search(problem: Problem, limits: Limits) -> tuple[Problem, Limits, type[rounds.Search]]:
    if not problem.has_default_optimizer:
        return problem, limits, UsersSearch
    if _suits_dense(problem, limits):
        return problem.packed(Flattening.whole(problem.x0)), limits, DenseSearch
    return problem.packed(), limits, NewtonCgSearch


def _may_have_met_a_nan_derivative(problem: Problem, limits: Limits, result: Result) -> bool:
    """A trial point with a NaN derivative is rejected, so the search stalls where those begin."""
    if not problem.traits.may_be_singular or int(result.status) not in _FAILURES:
        return False
    if not problem.has_default_optimizer and int(result.num_steps) > 0:
        return False  # A user's optimizer would lose its state, and begin its schedule again.
    has_steps = int(result.num_steps) < limits.max_steps
    has_evaluations = int(result.num_evaluations) < limits.max_evaluations
    return bool(has_steps and has_evaluations and np.isfinite(result.value))


def _resumed(
    problem: AnyProblem, limits: Limits, first: Result, key_data: Any, monitor: Monitor
) -> tuple[AnyProblem, Result]:
    """Goes on from `first`, with derivatives in which 0 * inf is 0, on the rest of the budget."""
    steps, evaluations = np.int32(first.num_steps), np.int32(first.num_evaluations)
    limits = limits._replace(
        max_steps=limits.max_steps - steps, max_evaluations=limits.max_evaluations - evaluations
    )

    def off_zero(x: jax.Array, g: jax.Array) -> jax.Array:
        """Near a norm's kink at 0 the curvature is enormous, and would give useless scales."""
        return jnp.where((x == 0) & jnp.isnan(g), float(jnp.finfo(x.dtype).eps) ** 0.5, x)

    start = jax.tree.map(off_zero, first.x, gradient_at(problem, first.x))
    guarded = problem.replace(x0=start).with_traits(has_strong_zeros=True)
    result = rounds.from_host(*_search(guarded, limits), key_data, monitor)
    counts = {
        "num_steps": result.num_steps + steps,
        "num_evaluations": result.num_evaluations + evaluations,
    }
    if result.success or result.value <= first.value:
        return guarded, result._replace(**counts)
    return problem, first._replace(**counts)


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
    if problem.is_quasi_newton or not problem.is_deterministic:
        return False
    most = _MOST_FOR_DENSE
    if is_concrete(limits.max_evaluations):
        most = min(most, int(limits.max_evaluations) // _FEWEST_DENSE_STEPS - 1)
    leaves, dtype = jax.tree.leaves(problem.x0), trees.scalar_dtype(problem.x0)
    is_alike = all(leaf.dtype == dtype and not trees.is_known_to_be_split(leaf) for leaf in leaves)
    return is_alike and 0 < optax.tree.size(leaves) <= most
