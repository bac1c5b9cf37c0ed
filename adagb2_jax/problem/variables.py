"""The start of a run: its variables as float arrays, and the leaves that are only carried along."""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.problem.arguments import is_array
from adagb2_jax.vectors import Tree
from adagb2_jax.vectors.checks import check_real_floats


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


def partition(x0: Any) -> tuple[Tree, Tree]:
    """The variables and the other leaves, each with None in the other's places; or None for those.

    Any number is a variable, so that a start may be written with integers. In a model, which has
    settings and counters too, only a float array is.
    """

    def side(wanted: bool) -> Tree:
        def pick(node: Any) -> Any:
            if _is_model(node):
                return jax.tree.map(lambda v: v if _is_float_array(v) == wanted else None, node)
            return node if _is_quantity(node) == wanted else None

        return jax.tree.map(pick, x0, is_leaf=lambda node: _is_numbers(node) or _is_model(node))

    others = None if all(map(_is_float_array, jax.tree.leaves(x0))) else side(False)
    return (as_start(side(True)), others) if jax.tree.leaves(others) else (as_start(x0), None)


def combine(params: Tree, others: Tree) -> Tree:
    if others is None:
        return params
    both = params, others
    return jax.tree.map(lambda a, b: b if a is None else a, *both, is_leaf=lambda v: v is None)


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


def _is_model(node: Any) -> bool:
    """An equinox or flax module with float arrays, and leaves that are no floats at all."""
    kinds = tuple(getattr(sys.modules.get(name), "Module", ()) for name in ("equinox", "flax.nnx"))
    if not isinstance(node, kinds):
        return False
    leaves = jax.tree.leaves(node)
    is_all_floats = all(_is_float_array(leaf) or isinstance(leaf, float) for leaf in leaves)
    return any(map(_is_float_array, leaves)) and not is_all_floats
