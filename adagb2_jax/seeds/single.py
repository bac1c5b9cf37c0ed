"""One run of one seed: its problem, its start, its step and its record. The engine batches them."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.optimizer import adagb2
from adagb2_jax.oracles.protocol import Function, as_oracle
from adagb2_jax.problem import Code, Problem, Run, arguments, iteration, variables
from adagb2_jax.seeds.placement import Placement
from adagb2_jax.settings import check_callable
from adagb2_jax.vectors import Tree

Records = dict[str, Any]
BUILT_IN_CURVES = ("loss", "criticality", "evaluations", "samples")


def define(
    placement: Placement,
    fun: Any,
    x0: Any,
    lower: Any = None,
    upper: Any = None,
    args: tuple[Any, ...] = (),
    optimizer: Any = None,
    metrics: Any = None,
) -> Problem:
    """The problem of these keywords of `monte_carlo`, with its arrays on the devices."""
    # A model is callable too, but it is a pytree.
    is_drawn = isinstance(x0, functools.partial) or (
        callable(x0) and jax.tree_util.all_leaves([x0])
    )
    code = Code(
        as_oracle(fun, takes_key=True),
        adagb2 if optimizer is None else optimizer,
        is_solved=False,
        draw_start=x0 if is_drawn else None,
        metrics=tuple(checked_metrics(metrics).items()),
    )
    bounds_and_args = placement.adopt((lower, upper, args))

    def problem_from(given: Any) -> Problem:
        if not is_drawn:
            return Problem.of(code, placement.adopt(given), *bounds_and_args)
        # Only the structure of a blank start is of use, so its arrays are not sent to the devices.
        problem = Problem.of(code, given, *bounds_and_args)
        x0, carried = jax.tree.map(lambda _: np.zeros((), bool), (problem.x0, problem.carried))
        return problem.replace(x0=x0).carrying(carried)

    given = _blank_start(x0) if is_drawn else x0
    if not variables.is_all_numbers(given):
        return problem_from(given)
    # In a start of numbers alone every leaf is a variable, and programs and checkpoints rely on
    # that. Its masks and integers are carried only if the problem cannot take them as floats.
    if not (names := variables.names_of_others(given)):
        return problem_from(variables.as_start(given))
    try:
        problem = problem_from(variables.as_start(given))
        jax.eval_shape(lambda p: record(p, start(p, jax.random.key(0))), problem)
    except Exception:
        return problem_from(given)
    warnings.warn(
        "x0 holds only numbers, so each of its leaves is trained as a float, and that includes "
        f"{', '.join(names[:4])}{' and more' * (len(names) > 4)}. To hold such a leaf fixed, pass "
        "it in args. If it is a variable, make it a float array.",
        RuntimeWarning,
        stacklevel=3,
    )
    return problem


def checked_metrics(metrics: Any) -> dict[str, Any]:
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping):
        raise TypeError(f"metrics must be a dict from names to functions, got {metrics!r}.")
    for name, metric in metrics.items():
        if not isinstance(name, str) or name in BUILT_IN_CURVES:
            raise ValueError(f"Rename the metric {name!r}: use a string not in {BUILT_IN_CURVES}.")
        check_callable(f"The metric {name!r}", metric, "(params, *args)")
    return dict(metrics)


def start(problem: Problem, key: jax.Array) -> Run:
    start_key, run_key = jax.random.split(key)
    if problem.code.draw_start is not None:
        problem = problem.starting_at(problem.code.draw_start(start_key))
    return iteration.start(problem, problem.optimizer, run_key)._replace(carried=problem.carried)


def advance(problem: Problem, run: Run) -> Run:
    return iteration.advance(own_problem(problem, run), problem.optimizer, run)


def record(problem: Problem, run: Run) -> Records:
    curves = (run.value, run.criticality, run.num_evaluations, run.draw.num_samples)
    values = dict(zip(BUILT_IN_CURVES, curves, strict=True))
    if isinstance(problem.code.oracle, Function):
        del values["samples"]
    for name, metric in problem.code.metrics:
        values[name] = jnp.asarray(metric(own_problem(problem, run).whole(run.x), *problem.args))
    return {k: jnp.where(run.is_running, _as_float(v), jnp.nan) for k, v in values.items()}


def own_problem(problem: Problem, run: Run) -> Problem:
    """A model that is drawn from a key may hold masks or indices that differ between seeds."""
    return problem if problem.code.draw_start is None else problem.carrying(run.carried)


def _blank_start(draw_start: Any) -> Tree:
    """A start with zeros for its arrays, and with a model's other leaves as they are."""
    others = []

    def draw_arrays(key: jax.Array) -> list[Any]:
        arrays, rest = arguments.separate(draw_start(key), arguments.is_array)
        others.append(rest)
        return arrays

    def zeros(like: jax.ShapeDtypeStruct) -> Any:
        if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
            return jnp.zeros(like.shape, like.dtype)
        return np.broadcast_to(np.zeros((), like.dtype), like.shape)

    shapes = jax.eval_shape(draw_arrays, jax.eval_shape(jax.random.key, 0))
    return arguments.rejoin(jax.tree.map(zeros, shapes), others[0])


def _as_float(value: jax.Array) -> jax.Array:
    is_wide = jnp.issubdtype(value.dtype, jnp.inexact) and value.dtype.itemsize >= 4
    return value.astype(value.dtype if is_wide else float)
