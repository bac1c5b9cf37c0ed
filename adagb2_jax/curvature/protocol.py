"""What a curvature model is given, and what it gives back."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from adagb2_jax.point import Point
from adagb2_jax.vectors import Tree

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
        return at_bounds(image, vector), evaluations


def at_bounds(image: Tree, vector: Tree) -> Tree:
    return jax.tree.map(lambda b, v: jnp.where((v == 0) & ~jnp.isfinite(b), 0, b), image, vector)


@dataclasses.dataclass(frozen=True)
class ProductWithGradient:
    """A product whose one evaluation gives the loss's gradient too: `both` maps v to (B_k v, g)."""

    both: Callable[[Tree], tuple[Tree, Tree]]

    def __call__(self, vector: Tree) -> tuple[Tree, Count]:
        return self.both(vector)[0], 1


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


def build_packed(model: Model, state: Any, point: Point) -> tuple[Operator, Any]:
    """B_k on the trees of `point`. A model that is not `Packable` sees the user's tree."""
    if isinstance(model, Packable) or point.packing.is_identity:
        return model.build(state, point)
    operator, state = model.build(state, point.unpacked)

    pack, unpack, on_tree = point.packing.pack, point.packing.unpack, operator.product
    if isinstance(on_tree, ProductWithGradient):

        def both(vector: Tree) -> tuple[Tree, Tree]:
            image, gradient = on_tree.both(unpack(vector))
            return pack(image), pack(gradient)

        return operator._replace(product=ProductWithGradient(both)), state

    def product(vector: Tree) -> tuple[Tree, Count]:
        image, evaluations = on_tree(unpack(vector))
        return pack(image), evaluations

    return operator._replace(product=product), state
