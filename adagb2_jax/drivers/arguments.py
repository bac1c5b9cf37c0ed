"""A driver's arguments in the form that `jit` takes: arrays, and everything else as static."""

import functools
import inspect
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.oracles.protocol import Function
from adagb2_jax.vectors.checks import check_real_floats
from adagb2_jax.vectors.trees import Tree


@jax.tree_util.register_static
class Static:
    """Carries any object through `jit`, which compiles again only for one that differs.

    A `functools.partial` is compared by its contents, since callers build a new one at each call.
    """

    def __init__(self, content: Any, may_change: bool = False) -> None:
        self.content = content
        self._identity = object() if may_change else _identity(content)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity


def _identity(content: Any) -> Any:
    if isinstance(content, functools.partial):
        return _identity((content.func, content.args, tuple(sorted(content.keywords.items()))))
    if isinstance(content, Function):
        return _identity((content.fun, content.takes_key))
    if type(content) is tuple:
        return tuple(map(_identity, content))
    try:
        hash(content)
    except TypeError:
        return object, id(content)
    return type(content), content


def as_argument(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number):
        return leaf
    # An object that is not hashed by its contents may have been changed since the last call.
    is_value = type(leaf).__hash__ not in (None, object.__hash__) or inspect.isfunction(leaf)
    return Static(leaf, may_change=not is_value)


def as_start(x0: Any) -> Tree:
    """`x0` as a tree of float arrays. Sequences of Python numbers become arrays, as in SciPy."""

    def is_numbers(node: Any) -> bool:
        return (
            type(node) in (list, tuple)
            and bool(node)
            and all(isinstance(entry, numbers.Number) or is_numbers(entry) for entry in node)
        )

    def as_floats(leaf: Any) -> Any:
        if not (is_numbers(leaf) or isinstance(leaf, numbers.Number) or hasattr(leaf, "dtype")):
            return leaf
        # What is on the host stays there: a JAX operation would be compiled for each shape.
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        # Naming the dtype drops the weak type, which a loop's carry could not keep.
        is_ready = leaf.dtype == dtype and not getattr(leaf, "weak_type", False)
        return leaf if is_ready else leaf.astype(dtype)

    params = jax.tree.map(as_floats, x0, is_leaf=is_numbers)
    check_real_floats(params, "x0")
    if not jax.tree.leaves(params):
        raise ValueError(
            f"x0 holds no variable: {x0!r}. Give a number, an array or a tree of them."
        )
    return params
