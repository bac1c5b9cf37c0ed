"""`jax.jit` for the drivers, whose programs are many small kernels and take long to compile."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import jaxlib.version

from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.trees import Tree

if TYPE_CHECKING:
    from adagb2_jax.problem.definition import Problem

# These versions still have XLA's earlier CPU code generator, which compiles 2.5 times as fast.
_HAS_QUICK_GENERATOR = jaxlib.version.__version__.startswith(("0.8.", "0.9.", "0.10."))
_QUICK = {"xla_cpu_use_fusion_emitters": False} if _HAS_QUICK_GENERATOR else {}
# Hoisting out of the nested loops takes a quarter of the time to compile.
_NO_HOISTING = _QUICK | {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
# Kernels of a few entries take as long to launch as to run, so optimizing them gains little.
OPTIONS: dict[str, Any] = {
    "none": {},
    "quick": _QUICK,
    "little": _NO_HOISTING | {"xla_backend_optimization_level": 1},
    "least": _NO_HOISTING | {"xla_backend_optimization_level": 0},
}


def can_read(tree: Tree) -> bool:
    """Whether `tree` is concrete, and operations are run instead of recorded as under `jit`."""
    return all(map(is_concrete, jax.tree.leaves(tree))) and not _is_staged()


def compiled(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` for a function of a `Problem` and more, whose code lives as long as the loss."""

    @functools.wraps(function)
    def call(problem: "Problem", *args: Any) -> Any:
        memo, options = problem.static.memo, problem.compiler_options
        if (function, options) not in memo:
            # JAX keeps the traces of a function for as long as that function lives.
            own = memo.setdefault(function, functools.wraps(function)(lambda *a: function(*a)))
            memo[function, options] = jax.jit(own, compiler_options=OPTIONS[options], **settings)
        return memo[function, options](problem, *args)

    return call


def outermost(problem: "Problem", options: str = "quick") -> "Problem":
    """For a call that is not differentiated. Only an outermost `jit` may carry options."""
    is_allowed = jax.default_backend() == "cpu" and not _is_staged()
    return dataclasses.replace(problem, compiler_options=options if is_allowed else "none")


def compiled_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that no later call shares, and that is not differentiated."""
    return function if _is_staged() else jax.jit(function, compiler_options=_QUICK)


def _is_staged() -> bool:
    return isinstance(_zero(), jax.core.Tracer)


@jax.jit
def _zero() -> jax.Array:
    return jnp.zeros((), bool)
