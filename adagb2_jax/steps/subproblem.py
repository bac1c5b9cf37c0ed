"""Step 2's problem: the quadratic model, its Cauchy point, and what makes a step admissible."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from adagb2_jax.curvature.protocol import Count, Operator
from adagb2_jax.point import Point
from adagb2_jax.vectors import Tree, control, trees
from adagb2_jax.vectors.entries import at_least, at_most, clip


class Work(NamedTuple):
    """What a part of a step cost.

    Attributes:
        products: products with B_k.
        evaluations: values, gradients and Hessian-vector products of the loss.
    """

    products: Count = 0
    evaluations: Count = 0

    def plus(self, other: "Work") -> "Work":
        return Work(self.products + other.products, self.evaluations + other.evaluations)

    def as_arrays(self) -> "Work":
        """In the types that both branches of a `cond` can return."""
        return Work(*(jnp.asarray(number, jnp.int32) for number in self))


class Admitted(NamedTuple):
    """A proposal made admissible.

    Attributes:
        share: the weight of s^Q in the step; 0 if clipping sufficed.
        was_clipped: whether kappa_s Delta cut some entry shorter than the bounds alone would have.
    """

    step: Tree
    share: jax.Array
    was_clipped: jax.Array
    work: Work


@dataclasses.dataclass(frozen=True)
class Subproblem:
    """The model m(s) = g's + s'B_k s / 2 around x_k. All trees are in working dtypes.

    Attributes:
        point: x_k, g_k, the box and the keywords of `update`.
        gradient: g_k, with 0 wherever d_k is 0, since no admissible step moves those entries.
            An infinite entry, as that of sqrt(x) at 0, is replaced by -s^L.
        radius: Delta_k.
        gamma: gamma_k.
        cauchy_step: s^Q.
        cauchy_product: B_k s^Q.
        cauchy_value: m(s^Q).
        fell_back: whether the curvature along s^L was not finite. B_k is then 0.
        products_are_free: whether a product with B_k takes no evaluation of the loss.
        work: what B_k and the Cauchy point cost.
    """

    point: Point
    gradient: Tree
    radius: Tree
    gamma: jax.Array
    cauchy_step: Tree
    cauchy_product: Tree
    cauchy_value: jax.Array
    fell_back: jax.Array
    products_are_free: bool
    work: Work
    _operator: Operator | None
    _unpacked_linear_step: Callable[[], Tree]

    @classmethod
    def around(
        cls,
        point: Point,
        linear_step: Tree,
        radius: Tree,
        operator: Operator | None,
        unpacked_linear_step: Callable[[], Tree],
    ) -> "Subproblem":
        """Finds the Cauchy point s^Q = gamma s^L, at the cost of one product."""
        gradient = jax.tree.map(
            lambda g, s: jnp.where((s == 0) | jnp.isinf(g), -s, g), point.grads, linear_step
        )
        slope = trees.dot(gradient, linear_step)
        product, work = _multiply(operator, linear_step)
        products_are_free = isinstance(work.evaluations, int) and work.evaluations == 0
        curvature, gamma, fell_back = (
            jnp.zeros_like(slope),
            jnp.ones((), slope.dtype),
            jnp.array(False),
        )
        if operator is not None:
            work = work.plus(Work(operator.products, operator.evaluations))
            curvature = trees.dot(linear_step, product)
            fell_back = ~jnp.isfinite(curvature)
            curvature = jnp.where(fell_back, 0, curvature)
            product = jax.tree.map(lambda v: jnp.where(fell_back, 0, v), product)
            gamma = _gamma(slope, curvature)
        return cls(
            point=point,
            gradient=gradient,
            radius=radius,
            gamma=gamma,
            cauchy_step=trees.scale(gamma, linear_step),
            cauchy_product=trees.scale(gamma, product),
            cauchy_value=gamma * (slope + gamma * curvature / 2),
            fell_back=fell_back,
            products_are_free=products_are_free,
            work=work,
            _operator=operator,
            _unpacked_linear_step=unpacked_linear_step,
        )

    def holding(self, is_held: Tree) -> tuple["Subproblem", Work]:
        """The problem in the other entries alone, and the cost of its Cauchy point."""
        gradient, radius, step = (
            trees.zero_where(is_held, tree)
            for tree in (self.gradient, self.radius, self.cauchy_step)
        )

        def multiplied() -> tuple[Tree, Work]:
            product, work = self.product(step)
            return product, work.as_arrays()

        value, product, work = trees.dot(gradient, step), self.cauchy_product, Work()
        if self._operator is not None:
            product, work = control.cond(
                control.in_any_lane(trees.some(jax.tree.map(jnp.not_equal, radius, self.radius))),
                multiplied,
                lambda: (self.cauchy_product, Work().as_arrays()),
                step,
            )
            slope, curvature = value, trees.dot(step, product)
            gamma = _gamma(slope, curvature)
            step, product = trees.scale(gamma, (step, product))
            value = gamma * (slope + gamma * curvature / 2)
        cauchy_point = {"cauchy_step": step, "cauchy_product": product, "cauchy_value": value}
        return dataclasses.replace(self, gradient=gradient, radius=radius, **cauchy_point), work

    def finite_user_gradient(self) -> Tree:
        """g_k in the user's tree, with -s^L for an infinite entry.

        It is not cut out of `gradient`. XLA compiles like kernels once for all leaves of a shape,
        but a kernel that reads a slice of a pack once for each leaf.
        """
        grads, linear_step = self.point.unpacked.grads, self._unpacked_linear_step()
        return jax.tree.map(lambda g, s: jnp.where(jnp.isinf(g), -s, g), grads, linear_step)

    def product(self, vector: Tree) -> tuple[Tree, Work]:
        """B_k times `vector`, and its cost."""
        product, work = _multiply(self._operator, vector)
        return jax.tree.map(lambda v: jnp.where(self.fell_back, 0, v), product), work

    def value(self, step: Tree, product: Tree) -> jax.Array:
        """m(step), given `product` = B_k step."""
        if self._operator is None:
            return trees.dot(step, self.gradient)
        return trees.dot(step, trees.add_scaled(self.gradient, 0.5, product))

    def limits(self, radius_factor: ArrayLike) -> tuple[Tree, Tree]:
        """The least and the greatest step in each entry that meet the first two conditions."""
        reach = trees.scale(radius_factor, self.radius)
        down, up = self.point.box.room(self.point.params)
        return (
            jax.tree.map(lambda room, r: at_least(-r, room), down, reach),
            jax.tree.map(at_most, reach, up),
        )

    def least_cauchy_fraction(self, decrease_fraction: ArrayLike) -> jax.Array:
        """The least t for which t s^Q is admissible."""
        slope = trees.dot(self.gradient, self.cauchy_step)
        wanted = jnp.asarray(decrease_fraction, slope.dtype) * self.cauchy_value
        return _first_root(-wanted, slope, self.cauchy_value - slope)

    def make_admissible(
        self, proposal: Tree, radius_factor: ArrayLike, decrease_fraction: ArrayLike
    ) -> tuple[Tree, jax.Array, Work]:
        """Changes `proposal` as little as Step 2's three conditions need.

        It is clipped into the limits, then moved along the line to s^Q, just to where the model
        has fallen enough. Entries that are NaN are taken from s^Q.

        Returns:
            The step, the share of s^Q in it (0 if clipping sufficed), and the cost: one product.
        """
        admitted = self.admit(proposal, radius_factor, decrease_fraction)
        return admitted.step, admitted.share, admitted.work

    def admit(
        self, proposal: Tree, radius_factor: ArrayLike, decrease_fraction: ArrayLike
    ) -> Admitted:
        """`make_admissible`, with all of its sums taken in one pass over the parameters."""
        feasible = self.point.box.clip_step(self.point.params, trees.widen(proposal, self.gradient))
        reach = trees.scale(radius_factor, self.radius)
        clipped = jax.tree.map(
            lambda p, r, safe: jnp.where(jnp.isnan(p), safe, clip(p, -r, r)),
            feasible,
            reach,
            self.cauchy_step,
        )
        product, work = self.product(clipped)
        overreach = jax.tree.map(lambda p, r: at_least(jnp.abs(p) - r, 0), feasible, reach)
        if self._operator is None:
            value, cauchy_value, cut = trees.totals(
                trees.multiply(clipped, self.gradient),
                trees.multiply(self.cauchy_step, self.gradient),
                overreach,
            )
            quadratic = jnp.zeros_like(value)
        else:
            direction, image = trees.add_scaled(
                (self.cauchy_step, self.cauchy_product), -1, (clipped, product)
            )
            value, curvature, cut = trees.totals(
                trees.multiply(clipped, trees.add_scaled(self.gradient, 0.5, product)),
                trees.multiply(direction, image),
                overreach,
            )
            cauchy_value, quadratic = self.cauchy_value, curvature / 2
        # Along the line, m - tau m(s^Q) = excess + (...) t + quadratic t^2, and <= 0 at t = 1.
        excess = value - jnp.asarray(decrease_fraction, value.dtype) * cauchy_value
        share = jnp.where(
            excess <= 0, 0, _first_root(excess, cauchy_value - value - quadratic, quadratic)
        )
        step = trees.add_scaled(trees.scale(1 - share, clipped), share, self.cauchy_step)
        return Admitted(step, share, cut > 0, work)


def _multiply(operator: Operator | None, vector: Tree) -> tuple[Tree, Work]:
    if operator is None:
        return trees.working_zeros(vector), Work()
    product, evaluations = operator.product_at_bounds(vector)
    return product, Work(1, evaluations)


def _gamma(slope: jax.Array, curvature: jax.Array) -> jax.Array:
    overshoots = curvature > -slope
    return jnp.where(overshoots, -slope / jnp.where(overshoots, curvature, 1), 1)


def _first_root(constant: jax.Array, slope: jax.Array, quadratic: jax.Array) -> jax.Array:
    """The first t in (0, 1] where constant + slope t + quadratic t^2 is 0; 1 if none is found."""
    size = jnp.abs(slope) + jnp.abs(quadratic)  # Squares of the unscaled terms could underflow.
    constant, slope, quadratic = constant / size, slope / size, quadratic / size
    root = jnp.sqrt(jnp.maximum(slope**2 - 4 * quadratic * constant, 0))
    t = jnp.where(slope < 0, 2 * constant / (root - slope), (slope + root) / (-2 * quadratic))
    # The margin keeps rounding from leaving the result just short.
    t *= 1 + 16 * float(jnp.finfo(t.dtype).eps) ** 0.75
    return jnp.where((t > 0) & (t < 1), t, 1)
