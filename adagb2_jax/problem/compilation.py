"""Options for XLA's CPU compiler. A solve is many small kernels, which take long to compile."""

from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version

from adagb2_jax.vectors import Tree, is_concrete

Options = tuple[tuple[str, Any], ...]

# These versions still have XLA's earlier code generator, which compiles 2.5 times as fast.
_HAS_QUICK_GENERATOR = jaxlib.version.__version__.startswith(("0.8.", "0.9.", "0.10."))
_QUICK = (("xla_cpu_use_fusion_emitters", False),) if _HAS_QUICK_GENERATOR else ()


def options(level: int | None = None) -> Options:
    """For a call that is not differentiated. Only an outermost `jit` may carry options.

    A `level` of 0 or 1 lowers the compiler's effort, for kernels that take no longer to run than
    to launch.
    """
    if _is_staged() or jax.default_backend() != "cpu":
        return ()
    if level is None:
        return _QUICK
    no_hoisting = "xla_disable_hlo_passes", "while-loop-invariant-code-motion"
    return *_QUICK, no_hoisting, ("xla_backend_optimization_level", level)


def can_read(tree: Tree) -> bool:
    """Whether `tree` is concrete, and operations are run instead of recorded as under `jit`."""
    return all(map(is_concrete, jax.tree.leaves(tree))) and not _is_staged()


def _is_staged() -> bool:
    return isinstance(_zero(), jax.core.Tracer)


@jax.jit
def _zero() -> jax.Array:
    return jnp.zeros((), bool)
