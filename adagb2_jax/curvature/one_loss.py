"""Slope and curvature from one loss, although a chain has clipped or scaled the gradient."""

import jax
import jax.numpy as jnp

from adagb2_jax.curvature.protocol import Count, Model, Operator, ProductWithGradient, at_bounds
from adagb2_jax.point import Point
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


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


def product_and_gradient(
    operator: Operator, model: Model, point: Point, vector: Tree
) -> tuple[Tree, Count, Tree | None]:
    """`product_at_bounds` and `gradient_behind`, from one pass through the loss if possible."""
    if isinstance(operator.product, ProductWithGradient) and not point.is_as_released:
        image, gradient = operator.product.both(vector)
        return at_bounds(image, vector), 1, gradient
    return *operator.product_at_bounds(vector), gradient_behind(model, point)


def rescaled(operator: Operator, model: Model, point: Point) -> Operator:
    """B_k times the factor, if any, by which a chain has scaled the loss's gradient.

    Any other difference from that gradient may be noise, which leaves B_k as it is.
    """

    def factor_of(gradient: Tree) -> jax.Array:
        factor = trees.multiple(point.grads, gradient, point.params)
        return jnp.where(factor > 0, factor, 1)

    def single_product(vector: Tree) -> tuple[Tree, Count]:
        image, evaluations, gradient = product_and_gradient(operator, model, point, vector)
        return image if gradient is None else trees.scale(factor_of(gradient), image), evaluations

    if isinstance(operator.product, ProductWithGradient):
        return operator._replace(product=single_product)
    if (gradient := gradient_behind(model, point)) is None:
        return operator
    factor = factor_of(gradient)

    def product(vector: Tree) -> tuple[Tree, Count]:
        image, evaluations = operator.product(vector)
        return trees.scale(factor, image), evaluations

    return operator._replace(product=product)
