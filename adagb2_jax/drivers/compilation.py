"""`jax.jit` for the drivers, whose programs are many small kernels and take long to compile."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jaxlib.version
import numpy as np

from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.trees import Tree

if TYPE_CHECKING:
    from adagb2_jax.drivers.problem import Problem

# These versions still have XLA's earlier CPU code generator, which compiles 2.5 times as fast.
_HAS_QUICK_GENERATOR = jaxlib.version.__version__.startswith(("0.8.", "0.9.", "0.10."))
_QUICK = {"xla_cpu_use_fusion_emitters": False} if _HAS_QUICK_GENERATOR else {}
# Kernels of a few entries take as long to launch as to run, so optimizing them gains little.
# Hoisting out of the nested loops alone takes a quarter of the time to compile.
_LEAST = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
_OPTIONS: dict[str, Any] = {"none": {}, "quick": _QUICK, "least": _QUICK | _LEAST}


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
            memo[function, options] = jax.jit(own, compiler_options=_OPTIONS[options], **settings)
        return memo[function, options](problem, *args)

    return call


def outermost(problem: "Problem", is_tiny: bool = False) -> "Problem":
    """For a call that is not differentiated. Only an outermost `jit` may carry options."""
    is_tiny = is_tiny and jax.default_backend() == "cpu"
    options = "none" if _is_staged() else "least" if is_tiny else "quick"
    return dataclasses.replace(problem, compiler_options=options)


def compiled_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that no later call shares, and that is not differentiated."""
    return function if _is_staged() else jax.jit(function, compiler_options=_QUICK)


def _is_staged() -> bool:
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)
