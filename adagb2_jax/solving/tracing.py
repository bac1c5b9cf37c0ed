"""Traces a loss before it is solved: what it costs, which derivatives it has, and why it fails."""

import itertools
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.curvature import _autodiff
from adagb2_jax.oracles.protocol import Function
from adagb2_jax.problem import Problem, Traits, arguments, compiled, forward_mode, strong_zeros
from adagb2_jax.solving.iterative.newton_cg import NewtonCgSearch
from adagb2_jax.solving.iterative.users_optimizer import UsersSearch
from adagb2_jax.solving.termination import Limits
from adagb2_jax.vectors import is_concrete, jaxprs

AnyProblem = TypeVar("AnyProblem", bound=Problem)

# The cost of these primitives cannot be read from the trace.
_OPAQUE = "while", "pure_callback", "io_callback", "ffi_call", "pallas_call"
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
_SCIPY_SPARSE = (
    "{name} is a scipy.sparse matrix, which JAX cannot multiply. Convert it once, with "
    "jax.experimental.sparse.BCOO.from_scipy_sparse(matrix), and pass that in args."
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


def with_traits(problem: AnyProblem) -> AnyProblem:
    """`problem` with its traits, for the first conversion of its `args` that the loss accepts."""
    readings = [problem, *map(problem.with_args, arguments.conversions(problem.args))]
    # A conversion that has worked before comes first, since one that fails is traced every time.
    readings.sort(key=lambda reading: "is_accepted" not in reading.static.entry.memo)
    return _first_accepted(*readings)


def _first_accepted(problem: AnyProblem, *others: AnyProblem) -> AnyProblem:
    """If all fail, the traceback shows the error of each."""
    try:
        traits = _find_traits(problem)
    except Exception as error:
        if others:
            return _first_accepted(*others)
        if name := arguments.find(problem.args, arguments.is_scipy_sparse):
            raise TypeError(_SCIPY_SPARSE.format(name=name)) from error
        raise
    problem.static.entry.memo["is_accepted"] = True
    return problem.replace(traits=traits)


@compiled
def _find_traits(problem: Problem) -> Traits:
    problem, x = problem.with_traits(serial=next(_SERIALS)), problem.start
    try:
        traced = jax.make_jaxpr(lambda problem, x: problem.value_fn(x)(x))(problem, x)
    except (TypeError, IndexError) as error:
        if _failure(problem, fix_integers=True) != _failure(problem, fix_integers=False):
            raise TypeError(_NUMBER_IN_ARGS) from error
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            raise TypeError(_NOT_JAX) from error
        raise
    problem = problem.with_traits(curvature_mode=None)
    problem = problem.with_traits(is_forward_only=_is_forward_only(problem))
    problem = problem.with_traits(hessian_mode=_hessian_mode(problem))
    problem = problem.with_traits(curvature_mode=problem.find_curvature_mode())
    work = _work(traced.jaxpr) if isinstance(problem.code.oracle, Function) else math.inf
    problem = problem.with_traits(work=work, longest_sum=_longest_sum(traced.jaxpr))
    if problem.is_deterministic and problem.traits.hessian_mode == "forward":
        variables = traced.jaxpr.invars[-len(jax.tree.leaves(x)) :]
        operations = strong_zeros.operations_on(traced.jaxpr, variables)
        problem = problem.with_traits(
            has_powers=bool(operations & strong_zeros.POWERS),
            may_be_singular=bool(operations & strong_zeros.SINGULAR),
        )
    if problem.code.optimizer is not None or problem.code.preconditioner is not None:
        # This is a new function, since JAX keeps a trace and its data while the function lives.
        traced = jax.make_jaxpr(lambda problem: _one_step(problem))(problem)
    closes_over_tracers = not all(map(is_concrete, traced.consts))
    return problem.with_traits(closes_over_tracers=closes_over_tracers).traits


def _one_step(problem: Problem) -> Any:
    """One step of the search, which calls each of the user's functions."""
    kind = NewtonCgSearch if problem.has_default_optimizer else UsersSearch
    search = kind(problem, Limits.of(problem, None, 1, 1))
    return search.step(search.start(jnp.zeros(2, jnp.uint32)))


def _failure(problem: Problem, fix_integers: bool) -> str | None:
    """How the loss fails, with the integers and flags in args left traced or set to 1."""

    def fixed(leaf: Any) -> Any:
        is_integer = arguments.is_array(leaf) and leaf.ndim == 0 and leaf.dtype.kind in "bi"
        return leaf.dtype.type(1).item() if fix_integers and is_integer else leaf

    oracle, params = problem.code.oracle, problem.whole(problem.x0)
    try:
        oracle.value_fn(oracle.init(problem.x0), params, *jax.tree.map(fixed, problem.args))(params)
    except Exception as error:
        return str(error).partition("\n")[0]
    return None


def _is_forward_only(problem: Problem) -> bool:
    x = problem.start
    loss, size, most = problem.value_fn(x), optax.tree.size(x), forward_mode.MOST_VARIABLES
    try:
        jax.eval_shape(jax.grad(loss), x)
    except Exception as error:
        # An oracle of the user's may have a gradient of its own making.
        if not type(problem.code.oracle).__module__.startswith("adagb2_jax."):
            return False
        if not _autodiff.has_forward_derivative(loss, x):
            raise TypeError(_NO_DERIVATIVE) from error
        if size > most:
            raise ValueError(_TOO_MANY_FOR_FORWARD_MODE.format(most=most, size=size)) from error
        return True
    return False


def _hessian_mode(problem: Problem) -> str | None:
    gradient = jax.grad(problem.value_fn(x := problem.start))
    if _autodiff.has_linearization(gradient, x):
        return "forward"
    return "reverse" if _autodiff.has_reverse_derivative(gradient, x) else None


def _work(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name in _OPAQUE:
            return math.inf
        inner = sum(map(_work, jaxprs.inner(equation)))
        own = sum(getattr(v.aval, "size", 0) for v in (*equation.invars, *equation.outvars))
        total += own + max(equation.params.get("length", 1), 1) * inner
    return total


def _longest_sum(jaxpr: Any) -> float:
    """A sum runs over the entries of an array that the loss computes, or over a scan's steps."""
    longest = 0
    for equation in jaxprs.equations(jaxpr):
        sizes = [getattr(v.aval, "size", 0) for v in equation.outvars]
        counts = [equation.params.get("length", 0), *sizes]
        if any(map(jax.export.is_symbolic_dim, counts)):
            return math.inf
        longest = max(longest, *counts)
    return longest
