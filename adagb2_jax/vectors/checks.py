"""Checks of trees, with errors that name the leaf. None of them reads a traced value."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.vectors.trees import Tree, dtype_of, same_structure


def is_concrete(value: Any) -> bool:
    """Whether this process can read `value` now."""
    if isinstance(value, jax.core.Tracer):
        return False
    return not isinstance(value, jax.Array) or value.is_fully_addressable


def leaf_name(path: tuple[Any, ...], root: str = "params") -> str:
    return root + jax.tree_util.keystr(path)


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
