"""Sums and matrix products in a form that XLA leaves inside a kernel.

XLA gives these to a library, which one kernel cannot call, unless they reduce several arrays at
once.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

# The sums that share a pass, at most. Each needs a register.
_MOST_SUMS = 36
# XLA leaves a sum of up to this many terms as a plain loop.
_FEW_TERMS = 32
# With eight to a vector register, no more than those 32 of this many terms are added in turn.
_LONGEST_SUM = 256
# The most multiplications in a product of matrices whose sums do not share a pass. Empirical.
_MOST_TERMS = 2**14

_COMBINERS = {
    "dot_general": jnp.add,
    "reduce_sum": jnp.add,
    "reduce_prod": jnp.multiply,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
}
NAMES = frozenset(_COMBINERS)


def needs_a_library(equation: Any) -> bool:
    """Half precision does, since it is summed in float32. So does a large product of matrices."""
    if equation.primitive.name not in NAMES:
        return False
    terms, result = equation.invars[0].aval, equation.outvars[0].aval
    if result.dtype.itemsize < 4:
        return True
    if equation.primitive.name != "dot_general" or result.size <= _MOST_SUMS:
        return False
    (summed, _), _ = equation.params["dimension_numbers"]
    return bool(result.size * math.prod(terms.shape[axis] for axis in summed) > _MOST_TERMS)


def inlined(equation: Any) -> Any:
    name = equation.primitive.name
    if name not in NAMES or (name != "dot_general" and equation.invars[0].aval.size <= _FEW_TERMS):
        return equation
    axes = equation.params["dimension_numbers" if name == "dot_general" else "axes"]
    settings = {"name": name, "axes": axes, "result": equation.outvars[0].aval}
    return equation.replace(primitive=_reduction_p, params=settings)


def _reduce(*operands: jax.Array, name: str, axes: Any, result: Any) -> jax.Array:
    if name == "dot_general":
        count = math.prod(operands[0].shape[axis] for axis in axes[0][0])
        arrays = _products(*(v.astype(result.dtype) for v in operands), axes=axes, result=result)
    else:
        count = math.prod(operands[0].shape[axis] for axis in axes)
        arrays = [jnp.moveaxis(operands[0], axes, range(-len(axes), 0))]
    shape = result.shape if len(arrays) == 1 else ()
    arrays = [terms.reshape(*shape, count) for terms in arrays]
    return _along_last_axis(arrays, name).reshape(result.shape)


def _along_last_axis(arrays: list[jax.Array], name: str) -> jax.Array:
    """The results for like arrays, stacked. A long sum is taken in parts, to keep its digits."""
    combine, start = _COMBINERS[name], _identity(name, arrays[0].dtype)
    *shape, count = arrays[0].shape
    if count > _LONGEST_SUM:
        whole = count - count % _LONGEST_SUM
        rows = [terms[..., :whole].reshape(*shape, -1, _LONGEST_SUM) for terms in arrays]
        rest = _along_last_axis([terms[..., whole:] for terms in arrays], name)
        return combine(_along_last_axis([_along_last_axis(rows, name)], name)[0], rest)
    # With one more array, which changes nothing, they are several whichever results are used.
    arrays = [*arrays, jnp.full_like(arrays[0], start)]
    *results, unchanged = jax.lax.reduce(
        arrays, [start] * len(arrays), lambda a, b: list(map(combine, a, b)), [len(shape)]
    )
    return combine(jnp.stack(results), unchanged[None])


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
