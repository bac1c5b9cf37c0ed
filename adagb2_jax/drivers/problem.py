"""A user's problem in the form that a compiled loop takes: arrays apart from all else."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.box import Box
from adagb2_jax.optimizer import Adagb2State
from adagb2_jax.oracles.protocol import Function, Oracle
from adagb2_jax.settings import check_callable
from adagb2_jax.vectors.checks import check_real_floats
from adagb2_jax.vectors.trees import Tree

OptimizerFactory = Callable[..., optax.GradientTransformation]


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


def _as_argument(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number):
        return leaf
    # An object that is not hashed by its contents may have been changed since the last call.
    is_value = type(leaf).__hash__ not in (None, object.__hash__) or inspect.isfunction(leaf)
    return Static(leaf, may_change=not is_value)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The objective, the box and the optimizer. Bounds and data are leaves, never constants."""

    box: Box
    _oracle: Static
    _optimizer: Static
    _args: tuple[Any, ...]

    @classmethod
    def of(
        cls, oracle: Oracle, params: Tree, lower: Any, upper: Any, args: Any, optimizer: Any
    ) -> "Problem":
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, got {type(args).__name__}. For one argument, write "
                "args=(value,)."
            )
        if isinstance(optimizer, optax.GradientTransformation):
            _refuse_ready_adagb2(optimizer, params)
        else:
            check_callable("optimizer", optimizer, "called as optimizer(lower=..., upper=...)")
        if {"lower", "upper"} & set(getattr(optimizer, "keywords", ())):
            raise ValueError(
                "optimizer has bounds of its own, which the driver's would replace. Give lower "
                "and upper to the driver alone."
            )
        args = jax.tree.map(_as_argument, tuple(args))
        return cls(Box.around(params, lower, upper), Static(oracle), Static(optimizer), args)

    @property
    def oracle(self) -> Oracle:
        return self._oracle.content

    @property
    def is_deterministic(self) -> bool:
        return isinstance(self.oracle, Function) and not self.oracle.takes_key

    @property
    def args(self) -> tuple[Any, ...]:
        return jax.tree.map(
            lambda v: v.content if isinstance(v, Static) else v,
            self._args,
            is_leaf=lambda v: isinstance(v, Static),
        )

    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        made = self._optimizer.content
        if not isinstance(made, optax.GradientTransformation):
            made = made(lower=self.box.lower, upper=self.box.upper)
        if not (hasattr(made, "init") and hasattr(made, "update")):
            raise TypeError(
                "optimizer(lower=..., upper=...) must return an optax transformation, but "
                f"returned {type(made).__name__}. Try functools.partial(ab.adagb2, 0.1)."
            )
        return optax.with_extra_args_support(made)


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
        leaf = jnp.asarray(leaf)
        # Naming the dtype drops the weak type, which a loop's carry could not keep.
        return jnp.asarray(leaf, leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float)

    params = jax.tree.map(as_floats, x0, is_leaf=is_numbers)
    check_real_floats(params, "x0")
    if not jax.tree.leaves(params):
        raise ValueError(
            f"x0 holds no variable: {x0!r}. Give a number, an array or a tree of them."
        )
    return params


def find_states(state: optax.OptState, kind: type) -> list[Any]:
    """The outermost parts of an optimizer's state that have the type `kind`."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _refuse_ready_adagb2(optimizer: optax.GradientTransformation, params: Tree) -> None:
    if find_states(jax.eval_shape(optimizer.init, params), Adagb2State):
        raise TypeError(
            "optimizer holds a ready-made adagb2, which cannot be told the driver's bounds. Pass "
            "a function of lower and upper instead, such as functools.partial(ab.adagb2, 0.1)."
        )
