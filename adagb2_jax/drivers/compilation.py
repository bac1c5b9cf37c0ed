"""`jax.jit` for the solvers, whose programs are many small kernels and take long to compile."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
import numpy as np

from adagb2_jax.curvature._autodiff import inner_jaxprs
from adagb2_jax.drivers.arguments import Static
from adagb2_jax.drivers.problem import Problem
from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.trees import Tree

# These versions still have XLA's earlier CPU code generator, which compiles 2.5 times as fast.
_HAS_QUICK_GENERATOR = jaxlib.version.__version__.startswith(("0.8.", "0.9.", "0.10."))
_QUICK = {"xla_cpu_use_fusion_emitters": False} if _HAS_QUICK_GENERATOR else {}
# Kernels of a few entries take as long to launch as to run, so optimizing them gains little.
_UNOPTIMIZED = {**_QUICK, "xla_backend_optimization_level": 0}


def can_read(tree: Tree) -> bool:
    """Whether `tree` is concrete, and operations are run instead of recorded as under `jit`."""
    return all(map(is_concrete, jax.tree.leaves(tree))) and not _is_staged()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of a `Problem` and more. Only an outermost `jit` may carry options."""
    inner, quick, unoptimized = (
        jax.jit(function, compiler_options=options) for options in ({}, _QUICK, _UNOPTIMIZED)
    )

    @functools.wraps(function)
    def call(problem: Problem, *args: Any) -> Any:
        if problem.is_tiny:
            return unoptimized(problem, *args)
        return (inner if _is_staged() else quick)(problem, *args)

    return call


def entries_of_loss(problem: Problem, x0: Tree) -> float:
    """The entries that one evaluation reads and writes; infinite if unknown, or not on a CPU."""
    is_known = problem.is_deterministic and jax.default_backend() == "cpu"
    return _trace_loss(problem, x0).content if is_known and can_read((problem, x0)) else math.inf


@jax.jit
def _trace_loss(problem: Problem, x0: Tree) -> Static:
    def loss(problem: Problem, x0: Tree) -> jax.Array:
        x = problem.packing.pack(x0)
        return problem.value_fn(problem.oracle.init(x0), x)(x)

    traced = jax.make_jaxpr(loss)(problem, x0)
    # What the loss closes over may be a whole batch of a vmap.
    return Static(_entries(traced.jaxpr) if all(map(is_concrete, traced.consts)) else math.inf)


def _entries(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        repeats = (
            math.inf if equation.primitive.name == "while" else equation.params.get("length", 1)
        )
        inner = sum(map(_entries, inner_jaxprs(equation)))
        own = sum(getattr(v.aval, "size", 0) for v in (*equation.invars, *equation.outvars))
        total += own + (repeats * inner if inner else 0)
    return total


def _is_staged() -> bool:
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)
