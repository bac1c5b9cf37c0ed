"""Sums and matrix products in a form that XLA leaves inside a kernel.

XLA gives these to YNNPACK or Eigen, which one kernel cannot call. But it emits a plain loop for a
variadic reduction, which is a `lax.reduce` of several arrays at once.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

# XLA emits a plain loop for any reduction of up to this many terms in all.
_FEW_TERMS = 32
# The most sums that share a pass, each in a register of its own.
_MOST_SUMS = 36
# A loop adds its terms in turn, so a longer sum loses digits. A larger product of matrices, whose
# sums share no pass, is much faster in a library. Both limits are empirical.
_LONGEST_SUM, _LARGEST_PRODUCT = 2**11, 2**14

_COMBINERS = {
    "dot_general": jnp.add,
    "reduce_sum": jnp.add,
    "reduce_prod": jnp.multiply,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
}
PRIMITIVES = frozenset(_COMBINERS)


def is_for_a_library(equation: Any) -> bool:
    """Whether a plain loop would be too slow or too inaccurate, as it is in half precision."""
    if equation.primitive.name not in PRIMITIVES:
        return False
    result, terms = equation.outvars[0].aval, _count_terms(equation)
    is_product = equation.primitive.name == "dot_general" and result.size > _MOST_SUMS
    is_large = terms > _LONGEST_SUM or (is_product and result.size * terms > _LARGEST_PRODUCT)
    return bool(is_large or result.dtype.itemsize < 4)


def as_variadic(equation: Any) -> Any:
    """An equation with the same result, which is lowered to a variadic reduction if it must be."""
    name = equation.primitive.name
    if name not in PRIMITIVES:
        return equation
    if name != "dot_general" and equation.invars[0].aval.size <= _FEW_TERMS:
        return equation
    axes = equation.params["dimension_numbers" if name == "dot_general" else "axes"]
    settings = {"name": name, "axes": axes, "result": equation.outvars[0].aval}
    return equation.replace(primitive=_reduction_p, params=settings)


def _count_terms(equation: Any) -> int:
    """The number of terms in each entry of the result."""
    is_product = equation.primitive.name == "dot_general"
    axes = equation.params["dimension_numbers"][0][0] if is_product else equation.params["axes"]
    return math.prod(equation.invars[0].aval.shape[axis] for axis in axes)


def _reduce(*operands: jax.Array, name: str, axes: Any, result: Any) -> jax.Array:
    arrays = list(operands)
    if name == "dot_general":
        arrays = _products(*(v.astype(result.dtype) for v in operands), axes=axes, result=result)
        axes = range(arrays[0].ndim - len(axes[0][0]), arrays[0].ndim)
    combine, start = _COMBINERS[name], _identity(name, result.dtype)
    # An array of neutral terms keeps the reduction variadic after XLA has dropped unused results.
    arrays.append(jnp.full_like(arrays[0], start))
    *results, unchanged = jax.lax.reduce(
        arrays, [start] * len(arrays), lambda a, b: list(map(combine, a, b)), axes
    )
    return combine(jnp.stack(results).reshape(result.shape), unchanged)


def _products(*factors: jax.Array, axes: Any, result: Any) -> list[jax.Array]:
    """The terms of `lax.dot_general`, with the summed axes last.

    A small result gets an array for each of its entries, so that their sums share one pass.
    """
    batch, summed = range(len(axes[1][0])), range(-len(axes[0][0]), 0)
    left, right = (
        jnp.moveaxis(factor, (*own_batch, *own_summed), (*batch, *summed))
        for factor, own_summed, own_batch in zip(factors, *axes, strict=True)
    )
    middle = left.ndim - len(summed)
    left, right = jnp.broadcast_arrays(
        jnp.expand_dims(left, range(middle, result.ndim)),
        jnp.expand_dims(right, range(len(batch), middle)),
    )
    if result.size > _MOST_SUMS or left.size <= _FEW_TERMS * result.size:
        return [left * right]
    return [left[index] * right[index] for index in np.ndindex(result.shape)]


def _identity(name: str, dtype: Any) -> np.ndarray:
    ends = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)
    starts = {"reduce_prod": 1, "reduce_max": ends[0], "reduce_min": ends[1]}
    return np.array(starts.get(name, 0), dtype)


_reduction_p = Primitive("inline_reduction")
_reduction_p.def_abstract_eval(lambda *_, result, **__: result)
mlir.register_lowering(_reduction_p, mlir.lower_fun(_reduce, multiple_results=False))
