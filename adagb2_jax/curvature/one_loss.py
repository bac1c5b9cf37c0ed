"""Slope and curvature from one loss, although a chain has clipped or scaled the gradient."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.curvature.protocol import Count, Model, Operator, ProductWithGradient, at_bounds
from adagb2_jax.point import Point
from adagb2_jax.vectors import Tree, jaxprs, trees


class OfTheLoss:
    """Marks a model that looks at the loss itself, and so misses what a chain does to g."""

    def loss_gradient(self, point: Point) -> Tree | None:
        """The gradient of that loss, in the user's tree; None if it is not known."""
        try:
            return point.loss_gradient("The curvature")[0]
        except Exception:  # A model of the user's needs no value_fn, nor one with a derivative.
            return None


def gradient_behind(model: Model, point: Point) -> Tree | None:
    """The gradient of the loss whose curvature `model` gives; None if that is `point.grads`."""
    if not isinstance(model, OfTheLoss):
        return None
    gradient = model.loss_gradient(point.unpacked)
    return None if gradient is None else point.packing.pack(gradient)


def product_and_gradient(
    operator: Operator, model: Model, point: Point, vector: Tree
) -> tuple[Tree, Count, Tree | None]:
    """`product_at_bounds` and `gradient_behind`, from one pass through the loss if possible."""
    if isinstance(operator.product, ProductWithGradient) and point.keyword("grad") is None:
        image, gradient = operator.product.both(vector)
        return at_bounds(image, vector), 1, gradient
    return *operator.product_at_bounds(vector), gradient_behind(model, point)


def rescaled(operator: Operator, model: Model, point: Point) -> Operator:
    """B_k times the factor, if any, by which a chain has scaled the loss's gradient.

    Any other difference from that gradient may be noise, which leaves B_k as it is.
    """

    def factor_of(gradient: Tree) -> jax.Array:
        factor = multiple(point.grads, gradient, _resolution(model, point))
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


def _resolution(model: Model, point: Point) -> float:
    """The machine epsilon of the loss's gradient. Float32 weights may be used in half precision."""
    traced = jax.make_jaxpr(lambda: gradient_behind(model, point))()
    outputs = (v for equation in jaxprs.equations(traced.jaxpr) for v in equation.outvars)
    used = {getattr(v.aval, "dtype", None) for v in outputs}
    halves = [
        jnp.finfo(half).eps for half in (jnp.float16, jnp.bfloat16) if jnp.dtype(half) in used
    ]
    return max([trees.resolution(point.params), *map(float, halves)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def multiple(a: Tree, b: Tree, resolution: float) -> jax.Array:
    """The c > 0 with a = c b, up to the rounding of a long computation; else 0."""
    tolerance = max(float(jnp.finfo(jnp.float32).eps) ** 0.5, 2 * resolution)
    lengths = trees.wide_norm(a), trees.wide_norm(b)
    gap = trees.norm(trees.add_scaled(trees.scale(1 / lengths[0], a), -1 / lengths[1], b))
    # With a single entry that is not 0, any two gradients of one sign are multiples.
    has_several = trees.largest(a) < (1 - 1e-6) * lengths[0]
    return jnp.where(has_several & (gap < tolerance), lengths[0] / lengths[1], 0)


@multiple.defjvp
def _(resolution: float, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The norms have no derivative at 0.
    (a, b), (da, db) = primals, tangents
    c = multiple(a, b, resolution)
    square = trees.dot(b, b)
    weight = jnp.where((c > 0) & (square > 0), 1 / square, 0)
    return c, weight * trees.dot(trees.add_scaled(da, -c, db), b)
