"""The settings of a sweep: checking their values, finding one, and naming it in print."""

import functools
import math
import numbers
import re
from collections.abc import Mapping, Sequence, Set
from typing import Any

import jax
import numpy as np

from adagb2_jax.problem.arguments import is_array

Grid = dict[str, tuple[Any, ...]]
_LONGEST_LABEL = 40


def count_cells(grid: Any) -> int:
    """Checks all that needs no pass over the values, which a huge `range` would not allow."""
    example = "such as {'rate': [0.01, 0.1, 1.0]}"
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise TypeError(f"grid must be a dict from names to values, {example}; got {grid!r}.")
    if not grid:
        raise ValueError(f"The grid is empty. Give a setting, {example}, or call monte_carlo.")
    for name, values in grid.items():
        is_ordered = not isinstance(values, Set) or isinstance(values, type({}.keys()))
        is_single = isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0
        if is_single or not (is_ordered and hasattr(values, "__len__")):
            raise TypeError(
                f"The grid's {name!r} must be a list, a tuple or an array of values, but is a "
                f"{type(values).__name__}. Write [value] for one value, or list(values)."
            )
        if not len(values):
            raise ValueError(f"The grid's {name!r} is empty, so there is no cell. Give it a value.")
    return math.prod(len(values) for values in grid.values())


def checked(grid: Mapping[str, Any]) -> Grid:
    """Scalars become Python's own, and integers become floats if they stand beside one."""
    found = {}
    for name, given in grid.items():
        values = [_plain(v) for v in (np.asarray(given) if _fits_numpy(given) else given)]
        if any(isinstance(value, float) for value in values):
            values = [float(value) if is_number(value) else value for value in values]
        if any(isinstance(value, float) and math.isnan(value) for value in values):
            raise ValueError(f"The grid's {name!r} holds NaN. Use None for a value that is absent.")
        seen = set()
        for value in values:
            if (key := _key(value)) in seen:
                raise ValueError(
                    f"The grid's {name!r} has the value {_text(value)} twice. Both cells would "
                    "be the same, seed for seed, so keep one. For more runs, raise num_seeds."
                )
            seen.add(key)
        found[name] = tuple(values)
    return found


def position(grid: Grid, name: str, value: Any) -> int:
    """Of the value itself, or else of its label, or else of a float that equals it in float32."""
    values, value = grid[name], _plain(value)
    if (key := _key(value)) in (keys := list(map(_key, values))):
        return keys.index(key)
    if isinstance(value, str) and value in (texts := labels(values)):
        return texts.index(value)
    if is_number(value):
        gaps = [abs(v - value) if isinstance(v, float) else math.inf for v in values]
        if math.isfinite(value) and min(gaps) <= 1e-6 * abs(value):
            return gaps.index(min(gaps))
    raise KeyError(f"{name} has no value {_text(value)}. It has: {', '.join(labels(values))}.")


def labels(values: Sequence[Any]) -> list[str]:
    """A short text for each value, which only equal values share. It is the same in any process."""
    keys = {place: _key(value) for place, value in {id(v): v for v in values}.items()}
    distinct = {keys[id(value)]: value for value in values}
    texts = {key: _text(value) for key, value in distinct.items()}
    if len(set(texts.values())) < len(texts):
        texts |= {key: repr(value) for key, value in distinct.items() if is_number(value)}
    if len(set(texts.values())) < len(texts):
        texts = {key: f"{text} #{index}" for index, (key, text) in enumerate(texts.items())}
    return [texts[keys[id(value)]] for value in values]


def storable(values: Sequence[Any]) -> list[Any]:
    """The values as JSON holds them, with its label in place of any object."""
    pairs = zip(values, labels(values), strict=True)
    return [v if v is None or type(v) in (bool, int, float, str) else text for v, text in pairs]


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={_text(value)}" for name, value in settings.items())


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _fits_numpy(value: Any) -> bool:
    """NumPy takes any array but one of random keys."""
    return is_array(value) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _plain(value: Any) -> Any:
    if not _fits_numpy(value) or value.ndim:
        return value
    scalar = np.asarray(value)[()]
    # The shortest digits that give a float32 are what its user wrote: 0.1, not 0.10000000149.
    return float(str(scalar)) if isinstance(scalar, np.floating) else np.asarray(value).item()


def _key(value: Any) -> Any:
    """Equal for values that `setup` could not tell apart."""

    def on_leaf(leaf: Any) -> Any:
        if _fits_numpy(leaf):
            return leaf.dtype, leaf.shape, hash(np.asarray(leaf).tobytes())
        try:
            hash(leaf)
        except TypeError:
            return object, id(leaf)
        return isinstance(leaf, bool), leaf

    if value is None or isinstance(value, str | numbers.Number):
        return on_leaf(value)
    leaves, structure = jax.tree.flatten(value)
    return structure, *map(on_leaf, leaves)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, functools.partial):
        parts = [*map(_text, value.args), *[describe(value.keywords)] * bool(value.keywords)]
        return f"{_text(value.func)}({', '.join(parts)})"
    if isinstance(name := getattr(value, "__name__", None), str):
        return name
    text = str(value)
    # An address would differ in the next process.
    is_fit = len(text) <= _LONGEST_LABEL and not re.search(r"\n|0x[0-9a-fA-F]{4}", text)
    return text if is_fit else type(value).__name__.lstrip("_")
