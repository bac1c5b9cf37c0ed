"""The start of a run: its variables as float arrays, and the leaves that are only carried along."""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.problem.arguments import is_array
from adagb2_jax.vectors import Tree
from adagb2_jax.vectors.checks import check_real_floats, leaf_name


def as_start(x0: Any) -> Tree:
    """`x0` as a tree of float arrays. Sequences of Python numbers become arrays, as in SciPy."""

    def as_floats(leaf: Any) -> Any:
        if not (_is_numbers(leaf) or isinstance(leaf, numbers.Number) or hasattr(leaf, "dtype")):
            return leaf
        # What is on the host stays there: a JAX operation would be compiled for each shape.
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        return leaf if leaf.dtype == dtype else leaf.astype(dtype)

    params = jax.tree.map(as_floats, x0, is_leaf=_is_numbers)
    check_real_floats(params, "x0")
    if not jax.tree.leaves(params):
        raise ValueError("x0 holds no variable. Give a number, an array or a tree of them.")
    return params


def partition(x0: Any, with_flax: bool) -> tuple[Tree, Tree]:
    """The variables and the other leaves, each with None in the other's places; or None for those.

    Any number is a variable, so that a start may be written with integers. In a model, which has
    settings and counters too, only a float array is. A flax module is a model only `with_flax`:
    the solvers take it for a plain tree, and callers may rely on that.
    """
    is_plain = all(map(_is_float_array, jax.tree.leaves(x0)))
    others = None if is_plain else _side(x0, False, with_flax)
    if not jax.tree.leaves(others):
        return as_start(x0), None
    return as_start(_side(x0, True, with_flax)), others


def is_all_numbers(x0: Any) -> bool:
    """Whether `as_start` can make a variable of every leaf. Truth values count, and keys do not."""

    def is_number(leaf: Any) -> bool:
        if is_array(leaf):
            return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
        return isinstance(leaf, numbers.Number) or hasattr(leaf, "dtype")

    return all(map(is_number, jax.tree.leaves(x0)))


def names_of_others(x0: Any) -> list[str]:
    """Those of the leaves that `partition` would carry along, with flax modules as models."""
    leaves = jax.tree.leaves_with_path(_side(x0, False, with_flax=True))
    return [leaf_name(path, "x0") for path, _ in leaves]


def combine(params: Tree, others: Tree) -> Tree:
    if others is None:
        return params
    both = params, others
    return jax.tree.map(lambda a, b: b if a is None else a, *both, is_leaf=lambda v: v is None)


def _side(x0: Any, wants_variables: bool, with_flax: bool) -> Tree:
    """The variables or else the other leaves, with None in place of the rest."""

    def pick(node: Any) -> Any:
        if _is_model(node, with_flax):
            return jax.tree.map(
                lambda v: v if _is_float_array(v) == wants_variables else None, node
            )
        return node if _is_quantity(node) == wants_variables else None

    return jax.tree.map(pick, x0, is_leaf=lambda v: _is_numbers(v) or _is_model(v, with_flax))


def _is_numbers(node: Any) -> bool:
    is_sequence = type(node) in (list, tuple) and bool(node)
    return is_sequence and all(isinstance(v, numbers.Number) or _is_numbers(v) for v in node)


def _is_quantity(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jnp.number):
        return False  # A mask or a random key.
    if hasattr(leaf, "dtype"):
        return getattr(leaf.dtype, "kind", None) not in ("b", "S", "U")
    return _is_numbers(leaf) or (isinstance(leaf, numbers.Number) and not isinstance(leaf, bool))


def _is_float_array(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_model(node: Any, with_flax: bool) -> bool:
    """An equinox or flax module with float arrays, and leaves that are no floats at all."""
    libraries = ("equinox", "flax.nnx") if with_flax else ("equinox",)
    kinds = tuple(getattr(sys.modules.get(name), "Module", ()) for name in libraries)
    if not isinstance(node, kinds):
        return False
    leaves = jax.tree.leaves(node)
    is_all_floats = all(_is_float_array(leaf) or isinstance(leaf, float) for leaf in leaves)
    return any(map(_is_float_array, leaves)) and not is_all_floats
