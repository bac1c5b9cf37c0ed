"""Turns what a user gave as the bounds of one leaf into checked, rounded arrays."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.box import rounding
from adagb2_jax.vectors import is_concrete, trees

# NumPy handles a bound of up to this size: outside jit, each JAX operation is compiled anew.
LARGEST_ON_HOST = 2**14


class _Bound(NamedTuple):
    """An array as it was given, and the dtype in which JAX would see it."""

    given: Any
    dtype: np.dtype

    def on_host(self) -> "_Bound":
        return self._replace(given=np.asarray(self.given))

    def without_subnormals(self, dtype: np.dtype, inward: int) -> "_Bound":
        return self._replace(given=rounding.skip_subnormals(self.given, dtype, inward))

    def seen(self) -> Any:
        with np.errstate(over="ignore"):
            return self.given if self.given.dtype == self.dtype else self.given.astype(self.dtype)


def interval(lower: Any, upper: Any, leaf: Any, name: str) -> tuple[Any, Any]:
    """The bounds of `leaf`, in its working dtype and rounded inward to its own dtype."""
    if lower is None and upper is None:
        return None, None
    if all(bound is None or type(bound) in (int, float) for bound in (lower, upper)):
        with contextlib.suppress(ValueError):  # It is raised again below, with the leaf's name.
            return _between_numbers(lower, upper, trees.dtype_of(leaf))
    return _checked(lower, upper, leaf, name)


@functools.lru_cache(maxsize=256)
def _between_numbers(lower: float | None, upper: float | None, dtype: np.dtype) -> tuple[Any, Any]:
    """NumPy takes as long over two numbers as a small solve takes in all."""
    return _checked(lower, upper, np.zeros((), dtype), "")


def _checked(lower: Any, upper: Any, leaf: Any, name: str) -> tuple[Any, Any]:
    dtype = trees.dtype_of(leaf)
    low, high = _read(lower, "lower", leaf, name), _read(upper, "upper", leaf, name)
    may_pin = not (_has_own_dtype(lower) or _has_own_dtype(upper))

    inner = None
    if is_concrete(low.given) and is_concrete(high.given):
        # NumPy, because under jit even a comparison of two concrete JAX arrays is traced.
        on_host = low.on_host(), high.on_host()
        inner = _round_inward(*on_host, dtype, may_pin, np)
        feasible = (inner[0] <= inner[1]) & (inner[0] < np.inf) & (inner[1] > -np.inf)
        if not np.all(feasible):
            seen = on_host[0].seen(), on_host[1].seen()
            raise ValueError(_explain_empty(*seen, feasible, name, dtype))
    if inner is None or _stays_on_device(low.given) or _stays_on_device(high.given):
        inner = _round_inward(low, high, dtype, may_pin, jnp)
    return None if lower is None else inner[0], None if upper is None else inner[1]


def _stays_on_device(bound: Any) -> bool:
    return isinstance(bound, jax.Array) and (
        bound.size > LARGEST_ON_HOST or trees.is_known_to_be_split(bound)
    )


def _has_own_dtype(bound: Any) -> bool:
    return hasattr(bound, "dtype") and not getattr(bound, "weak_type", False)


def as_array(bound: Any, side: str, leaf: Any, name: str) -> Any:
    """`bound` as a float array of rank 0 or the leaf's rank, with the value that JAX would see."""
    return _read(bound, side, leaf, name).seen()


def _read(bound: Any, side: str, leaf: Any, name: str) -> _Bound:
    is_bare_number = not (_has_own_dtype(bound) or isinstance(bound, list | tuple))
    missing = -np.inf if side == "lower" else np.inf
    bound = jax.tree.map(lambda v: missing if v is None else v, bound, is_leaf=lambda v: v is None)
    on_device = any(isinstance(entry, jax.Array) for entry in jax.tree.leaves(bound))
    try:
        array = jnp.asarray(bound) if isinstance(bound, list | tuple) and on_device else bound
        array = array if on_device else np.asarray(bound)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{side} for {name} is not a rectangular array of numbers.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{side} for {name} must hold real numbers, got dtype {array.dtype}.")

    shape = jnp.shape(leaf)
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(size not in (1, needed) for size, needed in sizes):
        raise ValueError(
            f"{side} for {name} has shape {array.shape}, which does not broadcast to that "
            f"parameter's shape {shape}. Give a number, or an array of that shape."
        )
    if 0 < array.ndim < len(shape):
        array = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)

    # A Python number adopts the precision of the parameter, as it does everywhere in JAX.
    dtype = trees.working_dtype(trees.dtype_of(leaf))
    if not is_bare_number and jax.dtypes.canonicalize_dtype(array.dtype) == np.float64:
        dtype = np.dtype(np.float64)
    return _Bound(array, dtype)


def _round_inward(
    lower: _Bound, upper: _Bound, dtype: np.dtype, may_pin: bool, xp: Any
) -> tuple[Any, Any]:
    def working(bound: Any) -> Any:
        return rounding.narrow(xp.asarray(bound), trees.working_dtype(dtype))

    low = xp.asarray(lower.without_subnormals(trees.working_dtype(dtype), 1).seen())
    high = xp.asarray(upper.without_subnormals(trees.working_dtype(dtype), -1).seen())
    inner_low = working(rounding.round_up(low, dtype))
    inner_high = working(-rounding.round_up(xp.asarray(-high), dtype))
    if may_pin:
        low, high = xp.asarray(lower.seen()), xp.asarray(upper.seen())
        # lower = upper = 0.1 holds no bfloat16, yet JAX finds the nearest one equal to 0.1.
        pinned = (inner_low > inner_high) & (working(low) == working(high))
        nearest = working(rounding.narrow(low, dtype))
        return xp.where(pinned, nearest, inner_low), xp.where(pinned, nearest, inner_high)
    return inner_low, inner_high


def _explain_empty(low: Any, high: Any, feasible: Any, name: str, dtype: np.dtype) -> str:
    index = tuple(int(i) for i in np.argwhere(~np.asarray(feasible))[0])
    low, high = (float(np.broadcast_to(bound, np.shape(feasible))[index]) for bound in (low, high))
    place = f"{name} at index {index}" if index else name
    if np.isnan(low) or np.isnan(high):
        fault = "A bound is NaN; use None or an infinity for no bound."
    elif low > high:
        fault = "lower is greater than upper; they may be swapped."
    else:
        fault = f"No finite {dtype} number lies between them; widen them, or round them to {dtype}."
    return f"The bounds of {place} are lower = {low!r} and upper = {high!r}. {fault}"
