"""The point under inspection, and the loss and its curvature around it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.curvature._autodiff import as_operator, linearized_gradient
from adagb2_jax.curvature.finite_difference import differences_around
from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.oracles.protocol import Draw
from adagb2_jax.point import Point
from adagb2_jax.problem.definition import Problem
from adagb2_jax.solving import scaling
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree

_PAIRED_SAMPLES = 16
_STANDARD_ERRORS = 3.0


@dataclasses.dataclass(frozen=True)
class Site:
    """A point of a search. All trees but `x` are in working dtypes.

    Attributes:
        start: where the run began.
        greatest: each variable's greatest magnitude in the run.
        draw: the oracle's state. A random loss is sampled with keys that follow from its key.
    """

    problem: Problem
    x: Tree
    value: jax.Array
    grads: Tree
    start: Tree
    greatest: Tree
    draw: Draw

    @property
    def sizes(self) -> Tree:
        return scaling.sizes(self.problem.box, self.x, self.greatest, self.problem.scale)

    @property
    def room(self) -> tuple[Tree, Tree]:
        zeros = trees.working_zeros(self.x)
        down, up = self.problem.box.room(self.x)
        return trees.add(zeros, down), trees.add(zeros, up)

    @property
    def comparison_cost(self) -> int:
        return 1 if self.problem.is_deterministic else 2 * _PAIRED_SAMPLES

    def hessian(self) -> tuple[scaling.Product, Any]:
        """Products with the Hessian, and the evaluations that it took to prepare them."""
        if self.problem.is_deterministic and self.problem.has_default_optimizer:
            shared = self._operator(self.draw, share_pass=True)
            return lambda vector, _: shared.product_at_bounds(vector), shared.evaluations

        def product(vector: Tree, sample: jax.Array) -> tuple[Tree, Any]:
            draw = self.draw._replace(key_data=jax.random.key_data(self._key(sample)))
            operator = self._operator(draw, share_pass=False)
            image, cost = operator.product_at_bounds(vector)
            return image, cost + operator.evaluations

        return product, 0

    def _operator(self, draw: Draw, share_pass: bool) -> Operator:
        """By differences of gradients, if the loss has no second derivative."""
        loss = self.problem.value_fn(draw, self.x)
        if (mode := self.problem.traits.hessian_mode) is None:
            keywords = {
                "value_fn": loss,
                "grad": self.grads if self.problem.is_deterministic else None,
            }
            point = Point(self.x, self.grads, self.problem.box, draw.count, keywords)
            return differences_around(point, None, scaling.or_else(self.sizes, 1))
        if share_pass or mode == "reverse":
            *_, linear = linearized_gradient(loss, self.x, mode, "minimize")
            return as_operator(linear, self.x)._replace(evaluations=1)
        return as_operator(lambda v: jax.jvp(jax.grad(loss), (self.x,), (v,))[1], self.x)

    def compare(self, other: Tree) -> tuple[jax.Array, jax.Array, Tree]:
        """The rise of the loss from x to `other`, its sampling error, and the gradient there."""
        if self.problem.is_deterministic:
            value, grads, _ = self.problem.sample(self.draw, other, self.draw.key)
            rise = (value - self.value).astype(trees.scalar_dtype(self.x))
            return rise, jnp.zeros_like(rise), trees.widen(grads)

        def paired(number: jax.Array) -> tuple[jax.Array, Tree]:
            here, there = (
                self.problem.sample(self.draw, p, self._key(number)) for p in (self.x, other)
            )
            return (there[0] - here[0]).astype(trees.scalar_dtype(self.x)), trees.widen(there[1])

        def add(total: Tree, number: jax.Array) -> tuple[Tree, jax.Array]:
            rise, grads = paired(number)
            return trees.add_scaled(total, 1 / _PAIRED_SAMPLES, grads), rise

        numbers = 1000 + jnp.arange(_PAIRED_SAMPLES, dtype=jnp.int32)
        grads, rises = jax.lax.scan(add, trees.working_zeros(self.grads), numbers)
        error = _STANDARD_ERRORS * jnp.std(rises, ddof=1) / _PAIRED_SAMPLES**0.5
        return jnp.mean(rises), error, grads

    def _key(self, number: jax.Array) -> jax.Array:
        return jax.random.fold_in(self.draw.key, number)
