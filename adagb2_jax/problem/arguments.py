"""The `args` and the `scale` of a call, with their arrays apart from all else."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.box import alignment, intervals
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.checks import is_concrete, leaf_name


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_numeric(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, numbers.Number)


def is_scipy_sparse(leaf: Any) -> bool:
    return type(leaf).__module__.startswith("scipy.sparse")


def holds_nan(leaf: Any) -> bool:
    is_float = is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    return is_float and is_concrete(leaf) and bool(np.isnan(leaf).any())


def find(args: tuple[Any, ...], is_wanted: Callable[[Any], bool]) -> str | None:
    """The name of the first such leaf."""
    leaves = jax.tree.leaves_with_path(args)
    return next((leaf_name(path, "args") for path, leaf in leaves if is_wanted(leaf)), None)


def separate(tree: Tree, is_traced: Callable[[Any], bool]) -> tuple[list[Any], Any]:
    """The leaves that are to be traced, and the rest of `tree`."""
    leaves, structure = jax.tree.flatten(tree)
    traced = [leaf if is_traced(leaf) else None for leaf in leaves]
    return traced, (structure, tuple(None if is_traced(leaf) else leaf for leaf in leaves))


def rejoin(traced: list[Any], rest: Any) -> Tree:
    structure, others = rest
    return structure.unflatten(a if b is None else b for a, b in zip(traced, others, strict=True))


def as_tuple(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one argument, write "
            "args=(value,)."
        )
    return tuple(args)


def conversions(args: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """Other ways to read `args`, if they hold columns or tables such as those of pandas."""
    foreign = list(filter(_is_foreign_array, jax.tree.leaves(args)))
    ways = [_as_array] * bool(foreign) + [_as_columns] * any(map(_is_table, foreign))
    return [jax.tree.map(lambda v, f=f: f(v) if _is_foreign_array(v) else v, args) for f in ways]


def _is_foreign_array(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not (is_array(leaf) or isinstance(leaf, type))


def _is_table(leaf: Any) -> bool:
    return hasattr(leaf, "columns")


def _as_array(leaf: Any) -> Any:
    """`leaf` itself, if it does not hold numbers."""
    array = np.asarray(leaf)
    if array.dtype == object and all(isinstance(entry, numbers.Real) for entry in array.flat):
        return array.astype(float)
    return array if array.dtype.kind in "biufc" else leaf


@jax.tree_util.register_pytree_node_class
class _Columns(dict[Any, Any]):
    """A table's numeric columns, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"A traced table has only its numeric columns, and no {name!r}.")
        return self[name]

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: tuple[Any, ...]) -> "_Columns":
        return cls(zip(names, columns, strict=True))


def _as_columns(leaf: Any) -> Any:
    if not _is_table(leaf):
        return _as_array(leaf)
    columns = {name: _as_array(leaf[name]) for name in leaf.columns}
    return _Columns((name, column) for name, column in columns.items() if is_array(column))


def given_scale(scale: Any, params: Tree) -> Tree:
    """`scale` as a tree like a side of a `Box`: None or infinite where the caller gave none."""

    def checked(path: Any, leaf: Any, entry: Any) -> Any:
        if entry is None:
            return None
        array = intervals.as_array(entry, "scale", leaf, leaf_name(path))
        with np.errstate(over="ignore"):
            array = array.astype(trees.working_dtype(trees.dtype_of(leaf)))
        if is_concrete(array) and not np.all(np.asarray(array) > 0):
            raise ValueError(
                f"scale for {leaf_name(path)} must be positive, got {entry!r}. Give the size of a "
                "substantial change of that variable, or None to have it found."
            )
        return array

    entries = iter(alignment.align(scale, params, "scale"))
    return jax.tree.map_with_path(lambda path, x: checked(path, x, next(entries)), params)
