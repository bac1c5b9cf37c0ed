"""What a curvature model is given, and what it gives back."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from adagb2_jax.point import Point
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree

Count = int | jax.Array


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

    def product_at_bounds(self, vector: Tree) -> tuple[Tree, Count]:
        """`product`, for a B_k that may be infinite at a bound, as the Hessian of x^1.5 is at 0.

        That does not spoil the product while the entry stays there.
        """
        image, evaluations = self.product(vector)
        image = jax.tree.map(
            lambda b, v: jnp.where((v == 0) & ~jnp.isfinite(b), 0, b), image, vector
        )
        return image, evaluations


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


class Packable:
    """Marks a model or a rule that takes a packed `Point`, and packs its own state to match."""


class OfTheLoss:
    """Marks a model that looks at the loss itself, and so misses what a chain does to g."""

    def loss_gradient(self, point: Point) -> Tree | None:
        """The gradient of that loss, in the user's tree; None if it is not known."""
        if point.keyword("value_fn") is None:
            return None
        return trees.widen(jax.grad(point.value_fn("The curvature"))(point.params))


def gradient_behind(model: Model, point: Point) -> Tree | None:
    """The gradient of the loss whose curvature `model` gives; None if that is `point.grads`."""
    if not isinstance(model, OfTheLoss) or point.is_as_released:
        return None
    gradient = model.loss_gradient(point.unpacked)
    return None if gradient is None else point.packing.pack(gradient)


def rescaled(operator: Operator, model: Model, point: Point) -> Operator:
    """B_k times the factor, if any, by which a chain has scaled the loss's gradient.

    Any other difference from that gradient may be noise, which leaves B_k as it is.
    """
    if (gradient := gradient_behind(model, point)) is None:
        return operator
    factor = trees.multiple(point.grads, gradient, point.params)

    def product(vector: Tree) -> tuple[Tree, Count]:
        image, evaluations = operator.product(vector)
        return trees.scale(jnp.where(factor > 0, factor, 1), image), evaluations

    return operator._replace(product=product)


def build_packed(model: Model, state: Any, point: Point) -> tuple[Operator, Any]:
    """B_k on the trees of `point`. A model that is not `Packable` sees the user's tree."""
    if isinstance(model, Packable) or point.packing.is_identity:
        return model.build(state, point)
    operator, state = model.build(state, point.unpacked)

    def product(vector: Tree) -> tuple[Tree, Count]:
        image, evaluations = operator.product(point.packing.unpack(vector))
        return point.packing.pack(image), evaluations

    return operator._replace(product=product), state
