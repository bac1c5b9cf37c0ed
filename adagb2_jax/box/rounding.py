"""Floating-point care that keeps iterates inside the box to the last bit."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from adagb2_jax.vectors import entries, trees

Clip = Callable[[jax.Array, Any, Any], jax.Array]


def narrow(value: Any, dtype: DTypeLike) -> Any:
    """Rounds a NumPy or JAX array to `dtype`."""
    if not isinstance(value, jax.Array):
        with np.errstate(over="ignore"):
            return value.astype(dtype)
    if jnp.finfo(dtype).nmant < jnp.finfo(value.dtype).nmant:
        value = _rounded(value, np.dtype(dtype))
    return value.astype(dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _rounded(value: jax.Array, dtype: np.dtype) -> jax.Array:
    """The nearest number of `dtype`, still in the dtype of `value`, so that a cast changes nothing.

    XLA's GPU compiler drops a cast down that is followed by a cast up, and a TPU may keep the
    excess precision. Neither may drop `reduce_precision` or `round`.
    """
    target = jnp.finfo(dtype)
    if dtype != np.float16:
        exponent_bits = min(jnp.finfo(value.dtype).nexp, max(target.nexp, 8))
        return jax.lax.reduce_precision(value, exponent_bits, target.nmant)
    # reduce_precision flushes subnormal numbers. Those of float16 are in use: 6e-5 is one.
    spacing = float(target.smallest_subnormal)
    multiples = jax.lax.round(value * (1 / spacing), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    normal = jax.lax.reduce_precision(value, target.nexp, target.nmant)
    return jnp.where(jnp.abs(value) < float(target.tiny), multiples * spacing, normal)


_rounded.defjvp(lambda dtype, primals, tangents: (_rounded(primals[0], dtype), tangents[0]))


@jax.custom_jvp
def _next_after(value: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.nextafter(value, target)


# One ulp is rounding, so derivatives pass through it unchanged.
_next_after.defjvps(lambda tangent, *_: tangent, None)


def skip_subnormals(bound: Any, dtype: DTypeLike, inward: int) -> Any:
    """Moves a bound past the subnormal numbers of `dtype`: up if `inward` is 1, down if -1.

    XLA flushes such numbers to zero, which is below a lower bound of 1e-38. This must come before
    any cast, which could flush them too.
    """
    if not jnp.issubdtype(bound.dtype, jnp.floating) or bound.dtype.itemsize < 2:
        return bound
    if bound.dtype == np.float16:  # Its subnormal numbers are normal in every working dtype.
        return bound
    tiny = max(float(jnp.finfo(each).tiny) for each in (dtype, bound.dtype))
    if isinstance(bound, jax.Array):
        return _skip_subnormals(bound, tiny, inward)
    bound = np.asarray(bound)
    with np.errstate(invalid="ignore"):
        nearest = np.where(np.sign(bound) == inward, inward * tiny, 0).astype(bound.dtype)
        return np.where((np.abs(bound) < tiny) & (bound != 0), nearest, bound)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _skip_subnormals(bound: jax.Array, tiny: float, inward: int) -> jax.Array:
    # Even a comparison takes a subnormal number for zero, so only its bits can tell. Selecting
    # among floats would also cost each update a buffer of the bound's size.
    integer = np.dtype(f"int{8 * bound.dtype.itemsize}")
    sign, zero = integer.type(np.iinfo(integer).min), integer.type(0)
    nearest = np.asarray(inward * tiny, bound.dtype).view(integer)
    bits = jax.lax.bitcast_convert_type(bound, integer)
    excludes_zero = (bits if inward > 0 else bits ^ sign) > 0
    is_tiny = (bits & ~sign) < (nearest & ~sign)
    bits = jnp.where(is_tiny, jnp.where(excludes_zero, nearest, zero), bits)
    return jax.lax.bitcast_convert_type(bits, bound.dtype)


@_skip_subnormals.defjvp
def _(tiny: float, inward: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _skip_subnormals(primals[0], tiny, inward), tangents[0]


def round_up(bound: Any, dtype: DTypeLike) -> Any:
    """The least number of `dtype` that is no less than `bound`, in the dtype of `bound`."""
    xp, next_after = (jnp, _next_after) if isinstance(bound, jax.Array) else (np, np.nextafter)
    if jnp.finfo(dtype).nmant >= jnp.finfo(bound.dtype).nmant:
        return bound
    nearest = narrow(bound, dtype)
    with np.errstate(all="ignore"):
        above = next_after(nearest, xp.full_like(nearest, np.inf))
    return xp.where(nearest.astype(bound.dtype) < bound, above, nearest).astype(bound.dtype)


def landing_step(
    step: jax.Array,
    leaf: jax.Array,
    lower: Any,
    upper: Any,
    dtype: DTypeLike,
    clip: Clip = entries.clip,
) -> jax.Array:
    """`step` in `dtype`, cut so that the rounded sum of x = `leaf` and it lies in [lower, upper].

    `x + (lower - x)` often rounds to just below `lower`. From inside the box, one ulp less of a
    step mends that, and from outside one more. A pinned entry has no room to aim at: its step is
    left as it is, and lands where the next one is exact.
    """
    x = trees.widen(leaf)
    starts = [x]
    if trees.dtype_of(leaf) != x.dtype:
        # If the same program has computed a half-precision leaf, XLA may show it rounded to one
        # reader and with excess precision to another. The step must land from both.
        x, excess = _rounded(x, trees.dtype_of(leaf)), x
        starts = [entries.at_most(x, excess), entries.at_least(x, excess)]
    coarsest = min(np.dtype(dtype), x.dtype, key=lambda each: jnp.finfo(each).nmant)
    step = narrow(clip(step, lower - starts[0], upper - starts[-1]), coarsest)
    landings = [start + step.astype(x.dtype) for start in starts]
    lands = functools.reduce(operator.and_, (clip(end, lower, upper) == end for end in landings))
    inside, pinned = clip(x, lower, upper) == x, lower == upper
    if coarsest == x.dtype:
        # As nextafter, in a fraction of its instructions; a longer step may gain two ulps.
        one, eps = x.dtype.type(1), jnp.finfo(x.dtype).eps
        longer = (jnp if isinstance(pinned, jax.Array) else np).where(pinned, one, one + eps)
        mended = step * jnp.where(inside, one - eps / 2, longer)
    elif coarsest == jnp.bfloat16:
        # A TPU has no 16-bit integers, and compiles nextafter slowly. 0.6 eps of a normal number
        # rounds to one ulp of it. A subnormal step is dropped or doubled.
        info, wide = jnp.finfo(coarsest), step.astype(x.dtype)
        share = jnp.where(jnp.abs(wide) < float(info.tiny), 1, 0.6 * float(info.eps))
        change = jnp.where(inside, -share, jnp.where(pinned, 0, share))
        mended = narrow(wide * (1 + change), coarsest)
    else:
        mended = _next_after(step, jnp.where(inside, 0, jnp.where(pinned, step, 2 * step)))
    return jnp.where(lands, step, mended).astype(dtype)
