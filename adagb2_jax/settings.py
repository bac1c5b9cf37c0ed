"""Checks of the numbers and functions that users pass as settings. None reads a traced value."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.vectors import is_concrete


def scheduled(setting: Any, count: jax.Array) -> Any:
    """The value at step `count` of a setting that may be a schedule."""
    # optax's own schedules mix the integer count with floats.
    with jax.numpy_dtype_promotion("standard"):
        return setting(count) if callable(setting) else setting


def scheduled_rate(learning_rate: Any, count: jax.Array, dtype: Any) -> jax.Array:
    eta = jnp.asarray(scheduled(learning_rate, count), dtype)
    # A schedule that ends at 0 can round to just below. A rate that is truly negative cannot be
    # refused while it is traced, and would climb in silence.
    return jnp.where(eta > -1e-5, jnp.maximum(eta, 0), jnp.nan)


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float = math.inf,
) -> None:
    """Refuses anything but a finite real scalar in the given range."""
    start = f"({above:g}" if above is not None else f"[{at_least:g}"
    interval = f"{start}, {at_most:g}" + ("]" if math.isfinite(at_most) else ")")
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    if not (isinstance(value, numbers.Real) or (is_array and not jnp.iscomplexobj(value))):
        raise TypeError(f"{name} must be a real number in {interval}, got {value!r}.")
    if is_array and jnp.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a single number, got shape {jnp.shape(value)}. "
            "To try several values at once, use jax.vmap."
        )
    if not is_concrete(value):
        return
    number = float(value)
    too_low = (above is not None and number <= above) or (
        at_least is not None and number < at_least
    )
    if not math.isfinite(number) or too_low or number > at_most:
        raise ValueError(f"{name} must be in {interval}, got {number:g}.")


def check_schedule(name: str, value: Any) -> None:
    if not callable(value):
        check_number(name, value, at_least=0)


def check_count(name: str, value: Any, *, at_least: int = 1) -> None:
    """Refuses anything but a Python or NumPy integer that fits the int32 counters."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(
            f"{name} must be a Python integer, got {value!r}. "
            "Under jax.jit, make it a static argument."
        )
    if not at_least <= int(value) < 2**31:
        raise ValueError(f"{name} must be at least {at_least} and below 2**31, got {value}.")


def check_callable(name: str, value: Any, form: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {form}, got {type(value).__name__}.")


def check_part(name: str, part: Any, protocol: type, example: str) -> None:
    if part is not None and not isinstance(part, protocol):
        hint = " Did you leave out the parentheses?" if callable(part) else ""
        raise TypeError(f"{name} must be None or an object such as {example}, got {part!r}.{hint}")


def is_optimizer(thing: Any) -> bool:
    return hasattr(thing, "init") and hasattr(thing, "update")


def check_optimizer(taker: str, optimizer: Any) -> None:
    if not is_optimizer(optimizer):
        raise TypeError(
            f"{taker} takes an optax optimizer, such as optax.adam(1e-3); got {optimizer!r}."
        )


def with_bounds(factory: Any, lower: Any, upper: Any) -> optax.GradientTransformationExtraArgs:
    """The optimizer that a user's function of the bounds makes."""
    made = factory(lower=lower, upper=upper)
    if not is_optimizer(made):
        raise TypeError(
            "optimizer(lower=..., upper=...) must return an optax transformation, but "
            f"returned {type(made).__name__}. Try functools.partial(ab.adagb2, 0.1)."
        )
    return taking_keywords(made)


def taking_keywords(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """optax's own wrapper goes by the class, and drops the keywords that a MultiSteps passes on."""
    if isinstance(getattr(optimizer.update, "__self__", None), optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    return optax.with_extra_args_support(optimizer)
