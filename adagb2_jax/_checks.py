"""Checks of settings and parameters. None of them reads a traced value."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax._trees import Tree, dtype_of, same_structure


def is_concrete(value: Any) -> bool:
    """Whether this process can read `value` now."""
    if isinstance(value, jax.core.Tracer):
        return False
    return not isinstance(value, jax.Array) or value.is_fully_addressable


def leaf_name(path: tuple[Any, ...], root: str = "params") -> str:
    return root + jax.tree_util.keystr(path)


def scheduled(setting: Any, count: jax.Array) -> Any:
    """The value at step `count` of a setting that may be a schedule."""
    # optax's own schedules mix the integer count with floats.
    with jax.numpy_dtype_promotion("standard"):
        return setting(count) if callable(setting) else setting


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


def check_real_floats(tree: Tree, root: str = "params") -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        is_number = hasattr(leaf, "dtype") or isinstance(leaf, numbers.Number)
        if is_number and jnp.issubdtype(dtype_of(leaf), jnp.floating):
            continue
        if is_number and jnp.issubdtype(dtype_of(leaf), jnp.complexfloating):
            cure = "Bounds need an order: store the real and imaginary parts as separate leaves."
        else:
            cure = (
                "Cast it to a float dtype, or keep it out of the optimizer "
                "(optax.masked, equinox.filter)."
            )
        kind = dtype_of(leaf) if is_number else type(leaf).__name__
        raise TypeError(
            f"{leaf_name(path, root)} has type {kind}, but ADAGB2 needs real floating-point "
            f"numbers. {cure}"
        )


def check_same_shapes(tree: Tree, params: Tree, name: str) -> None:
    """Refuses a tree that does not have the structure and the shapes of `params`."""
    found, expected = (
        {leaf_name(path): jnp.shape(leaf) for path, leaf in jax.tree.leaves_with_path(t)}
        for t in (tree, params)
    )
    for leaf in [*expected, *found]:
        if found.get(leaf) != expected.get(leaf):
            has, needs = (
                f"shape {shapes[leaf]}" if leaf in shapes else "no such leaf"
                for shapes in (found, expected)
            )
            raise ValueError(
                f"{name} does not fit {leaf}: {name} has {has} and params has {needs}. "
                "Both must come from the same parameter tree."
            )
    if not same_structure(tree, params):
        raise ValueError(
            f"{name} and params must use the same containers, but {name} is "
            f"{jax.tree.structure(tree)} and params is {jax.tree.structure(params)}."
        )
