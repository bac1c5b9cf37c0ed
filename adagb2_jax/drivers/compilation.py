"""`jax.jit` for the solvers, whose programs are many small kernels and take long to compile."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
import numpy as np

# These versions still have XLA's earlier CPU code generator, which compiles 2.5 times as fast.
_HAS_QUICK_GENERATOR = jaxlib.version.__version__.startswith(("0.8.", "0.9.", "0.10."))
_QUICK = {"xla_cpu_use_fusion_emitters": False} if _HAS_QUICK_GENERATOR else None


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, instead of run."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Only an outermost `jit` may carry compiler options, so there is one with and one without."""
    inner, outermost = jax.jit(function), jax.jit(function, compiler_options=_QUICK)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (inner if is_staged() else outermost)(*args)

    return call
