"""Options for XLA's CPU compiler. A solve is many small kernels, which take long to compile."""

from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version

from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.trees import Tree

Options = tuple[tuple[str, Any], ...]

# These versions still have XLA's earlier code generator, which compiles 2.5 times as fast.
_HAS_QUICK_GENERATOR = jaxlib.version.__version__.startswith(("0.8.", "0.9.", "0.10."))
_QUICK = (("xla_cpu_use_fusion_emitters", False),) if _HAS_QUICK_GENERATOR else ()
# A kernel of a few entries takes as long to launch as to run, so optimizing it gains little.
_UNOPTIMIZED = (
    ("xla_backend_optimization_level", 0),
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion"),
)


def options(is_tiny: bool = False) -> Options:
    """For a call that is not differentiated. Only an outermost `jit` may carry options."""
    if jax.default_backend() != "cpu" or _is_staged():
        return ()
    return _QUICK + _UNOPTIMIZED if is_tiny else _QUICK


def can_read(tree: Tree) -> bool:
    """Whether `tree` is concrete, and operations are run instead of recorded as under `jit`."""
    return all(map(is_concrete, jax.tree.leaves(tree))) and not _is_staged()


def _is_staged() -> bool:
    return isinstance(_zero(), jax.core.Tracer)


@jax.jit
def _zero() -> jax.Array:
    return jnp.zeros((), bool)
