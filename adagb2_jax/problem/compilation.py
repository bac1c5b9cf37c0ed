"""How the drivers' programs are compiled. Their many small kernels make that slow."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version

from adagb2_jax.vectors import Tree, is_concrete

Options = tuple[tuple[str, Any], ...]

# These versions still have XLA's earlier code generator, which compiles 2.5 times as fast.
_HAS_QUICK_GENERATOR = jaxlib.version.__version__.startswith(("0.8.", "0.9.", "0.10."))
_QUICK = (("xla_cpu_use_fusion_emitters", False),) if _HAS_QUICK_GENERATOR else ()


def options(inputs: Tree, level: int | None = None) -> Options:
    """For a call on a CPU that is not differentiated. Only an outermost `jit` may carry options.

    A `level` of 0 or 1 lowers the compiler's effort, for kernels that take no longer to run than
    to launch.
    """
    if _is_staged() or _platforms(inputs) != {"cpu"}:
        return ()
    if level is None:
        return _QUICK
    no_hoisting = "xla_disable_hlo_passes", "while-loop-invariant-code-motion"
    return *_QUICK, no_hoisting, ("xla_backend_optimization_level", level)


def can_read(tree: Tree) -> bool:
    """Whether `tree` is concrete, and operations are run instead of recorded as under `jit`."""
    return all(map(is_concrete, jax.tree.leaves(tree))) and not _is_staged()


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Unless the user has chosen a precision, products of matrices keep all of their digits.

    By default a GPU multiplies float32 as TF32, and a TPU as bfloat16.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def _platforms(inputs: Tree) -> set[str]:
    """Those on which a call with these inputs may run."""
    default = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    arrays = [v for v in jax.tree.leaves(inputs) if isinstance(v, jax.Array) and is_concrete(v)]
    devices = {default}.union(*(array.devices() for array in arrays if array.committed))
    return {getattr(device, "platform", device) for device in devices}


def _is_staged() -> bool:
    return isinstance(_zero(), jax.core.Tracer)


@jax.jit
def _zero() -> jax.Array:
    return jnp.zeros((), bool)
