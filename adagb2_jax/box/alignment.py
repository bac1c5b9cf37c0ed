"""Finds, for each leaf of the parameters, the part of a user's bound that applies to it."""

import dataclasses
import fnmatch
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax

from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.checks import leaf_name

_Path = tuple[Any, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ByPath:
    patterns: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    values: tuple[Any, ...]


def by_path(bounds: Mapping[str, Any]) -> Any:
    """A bound for the leaves that a pattern names, and no bound for the others.

    A leaf's path is its keys, attributes and indices joined by slashes, as in
    ``params/Dense_0/kernel`` or ``layers/0/weight``. A pattern names a leaf when it matches a run
    of whole parts of that path, with the wildcards of `fnmatch`. The first match wins. A pattern
    that names no leaf is an error, since a typo would otherwise leave a model unbounded.

    Args:
        bounds: patterns, each with a number, an array, or None for no bound.

    Example:
        >>> import jax.numpy as jnp, adagb2_jax as ab
        >>> params = {"dense": {"kernel": jnp.array(-1.0), "bias": jnp.array(-1.0)}}
        >>> projected = ab.project(params, lower=ab.by_path({"kernel": 0.0}))
        >>> print(projected["dense"]["kernel"], projected["dense"]["bias"])
        0.0 -1.0
    """
    if not isinstance(bounds, Mapping) or not all(isinstance(key, str) for key in bounds):
        raise TypeError(
            f"by_path takes a dict from patterns to bounds, like {{'kernel': 0}}; got {bounds!r}."
        )
    return _ByPath(tuple(bounds), tuple(bounds.values()))


def has_masked_parts(params: Tree) -> bool:
    """Whether `optax.masked` or `optax.partition` has hidden some of the parameters."""
    return bool(trees.nodes_of(params, optax.MaskedNode))


def align(bound: Any, params: Tree, side: str, path: _Path = ()) -> list[Any]:
    """One entry for each leaf of `params`: None, a number, an array, or nested lists of numbers.

    Containers are matched by their keys and not by their types. So a plain dict bounds a
    FrozenDict or an nnx.State, and parts that are masked or filtered away are passed over.
    """
    num_leaves = len(jax.tree.leaves(params))
    if num_leaves == 0:
        return []
    if bound is None or isinstance(bound, numbers.Number | np.generic | np.ndarray | jax.Array):
        return [bound] * num_leaves
    if isinstance(bound, _ByPath):
        return _match_patterns(bound, params, side)
    if _is_leaf(bound):
        if hasattr(bound, "__array__"):
            return [np.asarray(bound)] * num_leaves
        raise TypeError(
            f"{side} for {leaf_name(path)} is a {type(bound).__name__}. Give None, a number, an "
            "array, a tree of those, or ab.by_path({pattern: bound})."
        )
    bounds = {_key_name(key): child for key, child in _children(bound)}
    if _is_leaf(params) or _is_variable(params):
        if _is_variable(bound):
            return align(*bounds.values(), params, side, path)  # type: ignore[call-arg]
        if isinstance(bound, list | tuple):
            return [bound]
        raise ValueError(
            f"{side} does not fit {leaf_name(path)}: that is one array, but {side} has a "
            f"{type(bound).__name__} there. Give a number or an array for it."
        )

    aligned = []
    for key, child in _children(params):
        if _key_name(key) not in bounds and jax.tree.leaves(child):
            raise ValueError(
                f"{side} has no entry for {leaf_name((*path, key))}. Add one (None leaves it "
                "free), or name only the bounded leaves with ab.by_path({pattern: bound})."
            )
        aligned += align(bounds.pop(_key_name(key), None), child, side, (*path, key))
    for name, child in bounds.items():
        if jax.tree.leaves(child):
            raise ValueError(
                f"{side} has an entry {name!r} that {leaf_name(path)} does not have. Remove it, "
                "or correct its name."
            )
    return aligned


def _is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def _is_variable(node: Any) -> bool:
    """Whether `node` only wraps one value, as an nnx.Param does."""
    keys = [key for key, _ in _children(node)]
    return not _is_leaf(node) and keys == [jax.tree_util.GetAttrKey("value")]


def _children(node: Any) -> list[tuple[Any, Any]]:
    if _is_leaf(node):
        return []
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return [(path[0], child) for path, child in pairs]


def _key_name(key: Any) -> str:
    return jax.tree_util.keystr((key,), simple=True)


def _match_patterns(bound: _ByPath, params: Tree, side: str) -> list[Any]:
    # Under a mask, a pattern may name a part that belongs to another group.
    nodes = jax.tree.leaves_with_path(params, is_leaf=is_masked)
    names = ["/".join(map(_key_name, path)) for path, _ in nodes]
    aligned: dict[int, Any] = {}
    for pattern, value in zip(bound.patterns, bound.values, strict=True):
        hits = [
            i for i, name in enumerate(names) if fnmatch.fnmatchcase(f"/{name}/", f"*/{pattern}/*")
        ]
        if not hits:
            shown = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
            raise ValueError(
                f"The pattern {pattern!r} in {side} names no parameter that this optimizer sees. "
                f"Correct or remove it. The paths are: {shown}"
            )
        for index in hits:
            aligned.setdefault(index, value)
    return [aligned.get(index) for index, (_, node) in enumerate(nodes) if not is_masked(node)]


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)
