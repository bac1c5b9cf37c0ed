"""Traces a loss before it is solved: what it costs, which derivatives it has, and why it fails."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from adagb2_jax.curvature import _autodiff
from adagb2_jax.oracles.protocol import Function
from adagb2_jax.problem import arguments, forward_mode
from adagb2_jax.problem.compilation import compiled
from adagb2_jax.problem.definition import Problem
from adagb2_jax.problem.second_order import Traits
from adagb2_jax.solving import iterative
from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.trees import Tree

# A loss without any of these has every derivative, and need not be tried.
_OPAQUE = "while", "pure_callback", "io_callback", "ffi_call", "pallas_call"
_OBSTACLES = *_OPAQUE, "custom_vjp_call"

_SERIALS = itertools.count()

_NOT_JAX = (
    "The function gives a traced value to code that needs a concrete one; the error above shows "
    "where. It is compiled, so write it with jax.numpy: jnp.exp for np.exp or math.exp, jnp.where "
    "for `if`, jnp.asarray(table)[index] for table[index]. To keep it in NumPy, call "
    "scipy.optimize.minimize(fun, x0, method=ab.scipy_method, bounds=...)."
)
_NUMBER_IN_ARGS = (
    "The function needs the value of an integer or a flag from args, such as for a size, but "
    "numbers in args are traced. Bind it instead: functools.partial(fun, size=3), or lambda x: "
    "fun(x, 3)."
)
_NO_DERIVATIVE = (
    "JAX cannot differentiate the function; the error above says why. Give that part a "
    "jax.custom_jvp or jax.custom_vjp, or call scipy.optimize.minimize(fun, x0, "
    "method=ab.scipy_method, bounds=...), which takes differences."
)
_TOO_MANY_FOR_FORWARD_MODE = (
    "Reverse-mode autodiff cannot pass through the function, as it cannot through a "
    "lax.while_loop. Forward mode can, but is used for at most {most} variables, and there are "
    "{size}. Give the loop a fixed length with lax.scan, or a derivative with lax.custom_root or "
    "jax.custom_vjp."
)


def examined(pose: Callable[[Any], Problem], args: Any, x0: Tree) -> Problem:
    """`pose(args)` with its traits, for the first reading of `args` that the loss accepts."""
    problems = list(map(pose, arguments.readings(args)))
    if len(problems) > 1:  # A reading that has failed would be traced again at each call.
        problems.sort(key=lambda problem: "is_accepted" not in problem.static.memo)
    errors = []
    for problem in problems:
        try:
            traits = _examine(problem, x0)
        except Exception as error:
            errors.append(error)
        else:
            problem.static.memo["is_accepted"] = True
            return dataclasses.replace(problem, traits=traits)
    # What is wrong with the loss, and not with a reading that it did not mean.
    raise next((e for e in errors if not _may_be_misreading(e)), errors[0])


@compiled
def _examine(problem: Problem, x0: Tree) -> Traits:
    problem = dataclasses.replace(problem, traits=Traits(next(_SERIALS)))
    try:
        traced = jax.make_jaxpr(lambda problem, x: problem.loss_near(x)(x))(problem, x0)
    except (TypeError, IndexError) as error:
        if not _needs_concrete_value(error):
            raise
        raise TypeError(
            _NUMBER_IN_ARGS if _takes_fixed_integers(problem, x0) else _NOT_JAX
        ) from error
    if _autodiff.uses_primitive(traced.jaxpr, *_OBSTACLES):
        problem = _with(problem, is_forward_only=_is_forward_only(problem, x0))
        problem = _with(
            problem,
            hessian_mode=_hessian_mode(jax.grad(problem.loss_near(x0)), x0),
            jacobian_mode=problem.second_order.jacobian_mode(problem, x0),
        )
    entries = _entries(traced.jaxpr) if isinstance(problem.code.oracle, Function) else math.inf
    if problem.code.optimizer is not None or problem.code.preconditioner is not None:
        # A new function, since JAX keeps a trace and its data for as long as the function lives.
        traced = jax.make_jaxpr(lambda *inputs: iterative.one_step(*inputs))(problem, x0)
    closes_over_tracers = not all(map(is_concrete, traced.consts))
    return _with(problem, entries=entries, closes_over_tracers=closes_over_tracers).traits


def _with(problem: Problem, **traits: Any) -> Problem:
    return dataclasses.replace(problem, traits=dataclasses.replace(problem.traits, **traits))


def _is_forward_only(problem: Problem, x0: Tree) -> bool:
    loss, size = problem.loss_near(x0), optax.tree.size(x0)
    try:
        jax.eval_shape(jax.grad(loss), x0)
    except _autodiff.REFUSALS as error:
        # An oracle of the user's may have a gradient of its own making.
        if not type(problem.code.oracle).__module__.startswith("adagb2_jax."):
            return False
        if not _autodiff.has_forward_derivative(loss, x0):
            raise TypeError(_NO_DERIVATIVE) from error
        if size > (most := forward_mode.MOST_VARIABLES):
            raise ValueError(_TOO_MANY_FOR_FORWARD_MODE.format(most=most, size=size)) from error
        return True
    return False


def _hessian_mode(gradient: Callable[[Tree], Tree], x0: Tree) -> str | None:
    if _autodiff.has_forward_derivative(gradient, x0):
        return "forward"
    return "reverse" if _autodiff.has_reverse_derivative(gradient, x0) else None


def _may_be_misreading(error: Exception) -> bool:
    words = "tracer", "traced", "jax does not support string indexing", "pandas"
    return any(word in str(error).lower() for word in words)


def _needs_concrete_value(error: Exception) -> bool:
    """JAX reports a traced shape or slice with a plain error."""
    kinds = jax.errors.JAXTypeError, jax.errors.JAXIndexError
    return isinstance(error, kinds) or any(w in str(error) for w in ("Tracer", "Traced<", "static"))


def _takes_fixed_integers(problem: Problem, x0: Tree) -> bool:
    """Whether the integers in args are the cause: with any values for them, the error is gone."""

    def is_integer(leaf: Any) -> bool:
        return arguments.is_array(leaf) and leaf.ndim == 0 and leaf.dtype in (bool, int, np.int32)

    fixed = jax.tree.map(lambda v: v.dtype.type(1).item() if is_integer(v) else v, problem.args)
    oracle, params = problem.code.oracle, problem.whole(x0)
    try:
        oracle.value_fn(oracle.init(x0), params, *fixed)(params)
    except Exception as error:
        return not _needs_concrete_value(error)
    return True


def _entries(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name in _OPAQUE:
            return math.inf
        inner = sum(map(_entries, _autodiff.inner_jaxprs(equation)))
        own = sum(getattr(v.aval, "size", 0) for v in (*equation.invars, *equation.outvars))
        total += own + (max(equation.params.get("length", 1), 1) * inner if inner else 0)
    return total
