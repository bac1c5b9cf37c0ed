"""All lanes in turn, inside one kernel of a CPU.

XLA launches a kernel for every few operations, which for small arrays takes longer than the
arithmetic. Inside one kernel, loops and branches are native code. No lane then waits for another
or pays for a branch that it does not take. XLA compiles its own tiny loops in this way, and marks
them with the attribute `xla_cpu_small_call`. Here that attribute is set on a whole solve.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr

from adagb2_jax.problem.lanes import orders, reductions, sines
from adagb2_jax.vectors import jaxprs

# The attribute is internal to XLA, so it is used only with the versions that pass its tests.
IS_AVAILABLE = jaxlib.version.__version_info__ <= (0, 12, 2)
# Larger arrays gain from a CPU's threads, and a longer program compiles slowly as one kernel. A
# search alone has about 3,000 equations. Both limits are empirical.
_MOST_ENTRIES, _MOST_EQUATIONS = 2**16, 6000

# A kernel can call no library, as sorts, scatters, Fourier transforms and factorizations do. These
# primitives need none. `rev` is left out, since a chain of them takes exponential time to compile.
_PRIMITIVES = reductions.PRIMITIVES | frozenset(
    """
    closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call jit scan stop_gradient while
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather iota pad pvary
    reshape reshard slice split squeeze stack tile transpose unstack
    bitcast_convert_type convert_element_type random_fold_in random_unwrap random_wrap
    abs add add_any ceil clamp div floor max min mul neg rem round sign strong_div strong_mul sub
    and eq ge gt is_finite le le_to lt lt_to ne not or select_n xor
    shift_left shift_right_arithmetic shift_right_logical
    cbrt exp exp2 expm1 integer_pow log log1p log2 logistic one_minus_square polynomial pow
    rsqrt sqrt square
    acos acosh asin asinh atan atan2 atanh cos cosh sin sinh tan tanh
    digamma erf erf_inv erfc lgamma polygamma complex conj imag real
    argmax argmin reduce_and reduce_or
    """.split()  # noqa: SIM905
)


def can_hold(jaxpr: ClosedJaxpr, levels: orders.Levels) -> bool:
    if not IS_AVAILABLE:
        return False
    # The kernel reads a number from each operand, which a key or an empty array does not have.
    is_readable = all(size for size, _ in levels) and all(
        aval.size and not jnp.issubdtype(aval.dtype, jax.dtypes.prng_key) for aval in jaxpr.in_avals
    )
    equations = list(jaxprs.equations(jaxpr.jaxpr))
    is_short = len(equations) <= _MOST_EQUATIONS
    return is_readable and is_short and all(map(_is_suited, equations))


def _is_suited(equation: Any) -> bool:
    if equation.primitive.name not in _PRIMITIVES or reductions.is_for_a_library(equation):
        return False
    return all(v.aval.size <= _MOST_ENTRIES for v in (*equation.invars, *equation.outvars))


def in_one_kernel(*operands: Any, jaxpr: ClosedJaxpr, levels: orders.Levels) -> list[jax.Array]:
    """`orders.in_turn`, as a call that XLA keeps whole and emits as one kernel.

    XLA aborts if such a call does not read one of its operands. So the call also returns a witness,
    which is computed from every operand. The barriers keep XLA from dropping that witness, and from
    copying a constant operand into the call.
    """
    inline = jaxprs.rewritten(jaxpr, lambda each: sines.as_series(reductions.as_variadic(each)))

    @jax.jit
    def call(*inputs: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        witness = jnp.stack([each.ravel()[0].astype(bool) for each in inputs])
        return orders.in_turn(*inputs, jaxpr=inline, levels=levels), witness

    results, witness = call(*map(jax.lax.optimization_barrier, operands))
    # The attributes of a value go to the operation that made it, which is the call.
    witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier((results, witness))[0]
