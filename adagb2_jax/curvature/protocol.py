"""What a curvature model is given, and what it gives back."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from adagb2_jax._alignment import has_masked_parts
from adagb2_jax._trees import Tree, same_structure, widen
from adagb2_jax.box import Box

Count = int | jax.Array

_MASKED_RECIPE = """\
{name} failed on parameters that optax.masked or optax.partition has cut down to one group: \
the other leaves are optax.MaskedNode(). Put them back before calling the loss:

    def {name}(group):
        is_hidden = lambda node: isinstance(node, optax.MaskedNode)
        fill = lambda node, whole: whole if is_hidden(node) else node
        return loss(jax.tree.map(fill, group, params, is_leaf=is_hidden), batch)"""


class Goal(NamedTuple):
    """The tolerance of `minimize`, and the evaluations that a step may still spend."""

    tol: jax.Array
    spare_evaluations: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class DriverLoss:
    """The drivers' `value_fn`. It carries what else they know, because optax's line searches would
    refuse that as keywords of `update`.
    """

    loss: Callable[[Tree], jax.Array]
    keywords: Mapping[str, Any]
    goal: Goal | None

    def __call__(self, params: Tree) -> jax.Array:
        return self.loss(params)


@dataclasses.dataclass(frozen=True)
class Point:
    """The iterate x_k and all that `update` knows there.

    Attributes:
        params: x_k, in its own dtypes.
        grads: g_k, in working dtypes (float32, or float64 for a float64 leaf).
        box: the feasible box. `box.move(params, step)` is a feasible point to evaluate.
        count: k.
        keywords: the extra keywords of `update`.
    """

    params: Tree
    grads: Tree
    box: Box
    count: jax.Array
    keywords: Mapping[str, Any]

    def value_fn(self, needed_by: str) -> Callable[[Tree], jax.Array]:
        """The user's loss as a function of the parameters; raises if `update` was given none."""
        value_fn = self.keywords.get("value_fn")
        if not callable(value_fn):
            raise ValueError(
                f"{needed_by} needs the loss. Call update(grads, state, params, "
                "value_fn=lambda p: loss(p, batch)). If your framework forwards no keywords "
                "(flax's TrainState, numpyro), call update yourself or use a model that needs "
                "none: curvature.lbfgs() or curvature.barzilai_borwein()."
            )
        # As in optax's line searches, value_fn may name keywords of `update`.
        loss = self.explain_masking(_bind(value_fn, 1, self.keywords), "value_fn")

        def checked(params: Tree) -> jax.Array:
            value = loss(params)
            check_scalar_loss(value, "value_fn")
            return value

        return checked

    def loss_gradient(self, needed_by: str) -> tuple[Tree, int]:
        """The gradient of `value_fn` at x_k, and the evaluations that it took.

        It differs from `grads` when an earlier member of a chain has clipped or averaged those.
        By optax's convention the `grad` keyword holds it.
        """
        given = self.keywords.get("grad")
        if given is not None and same_structure(given, self.params):
            return widen(given, self.params), 0
        return widen(jax.grad(self.value_fn(needed_by))(self.params)), 1

    @property
    def goal(self) -> Goal | None:
        value_fn = self.keywords.get("value_fn")
        return value_fn.goal if isinstance(value_fn, DriverLoss) else None

    def keyword(self, name: str) -> Any:
        """A keyword of `update`, or the drivers' `args` or `key`; else None."""
        return self._all_keywords().get(name)

    def bind(self, function: Callable[..., Any], positional: int) -> Callable[..., Any]:
        """Gives `function` each `keyword` that it names after its first `positional` arguments."""
        return _bind(function, positional, self._all_keywords())

    def explain_masking(self, function: Callable[[Tree], Any], name: str) -> Callable[[Tree], Any]:
        """`function`, with the cure attached if it fails because a mask hides some parameters."""
        if not has_masked_parts(self.params):
            return function

        def explained(params: Tree) -> Any:
            try:
                return function(params)
            except (TypeError, ValueError, AttributeError, LookupError) as error:
                raise ValueError(_MASKED_RECIPE.format(name=name)) from error

        return explained

    def _all_keywords(self) -> Mapping[str, Any]:
        value_fn = self.keywords.get("value_fn")
        bound = value_fn.keywords if isinstance(value_fn, DriverLoss) else {}
        return {**bound, **self.keywords}


class Operator(NamedTuple):
    """B_k, known by its products.

    Attributes:
        product: maps v to (B_k v, the number of evaluations of the loss that this took).
            Both trees are in working dtypes.
        evaluations: the evaluations that it took to build the operator.
        products: the Hessian-vector products among those.
    """

    product: Callable[[Tree], tuple[Tree, Count]]
    evaluations: Count = 0
    products: Count = 0


@runtime_checkable
class Model(Protocol):
    """A way to choose B_k. It must not be callable, nor have a method named `update`:
    `optax.inject_hyperparams` would take it for a schedule.
    """

    def init(self, params: Tree) -> Any:
        """The model's state: arrays, with any parameter-shaped part built by `jax.tree.map`."""

    def build(self, state: Any, point: Point) -> tuple[Operator, Any]:
        """B_k at `point`, and the next state."""


class Stateless:
    """The `init` of a model or a rule that remembers nothing."""

    def init(self, params: Tree) -> None:
        return None


def check_scalar_loss(value: Any, name: str) -> None:
    if isinstance(value, tuple | list | dict):
        raise TypeError(
            f"{name} must return the scalar loss alone, but returned a {type(value).__name__}. "
            "For a loss with auxiliary outputs, wrap it: lambda p, *args: loss(p, *args)[0]."
        )
    if value is None or jnp.shape(value) != ():
        found = "None" if value is None else f"shape {jnp.shape(value)}"
        raise ValueError(
            f"{name} must return a scalar loss, but returned {found}. "
            "Reduce it with jnp.sum or jnp.mean."
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(
            f"{name} must return a real floating-point loss, got {jnp.result_type(value)}."
        )


def _bind(
    function: Callable[..., Any], positional: int, keywords: Mapping[str, Any]
) -> Callable[..., Any]:
    """Fills the arguments that `function` names after the first few; `*args` takes `args`."""
    try:
        later = list(inspect.signature(function).parameters.values())[positional:]
    except (TypeError, ValueError):  # Some callables have no signature.
        return function
    by_name = [p.name for p in later if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    named = {name: keywords[name] for name in by_name if name in keywords}
    rest = keywords.get("args", ()) if later and later[0].kind == later[0].VAR_POSITIONAL else ()
    return lambda *first: function(*first, *rest, **named)
