"""The point that is to be verified, and the loss and its Hessian around it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import Trial
from adagb2_jax.curvature._autodiff import as_operator, linearized_gradient
from adagb2_jax.curvature.finite_difference import differences_around
from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.oracles.protocol import Draw
from adagb2_jax.point import Point
from adagb2_jax.problem import Problem
from adagb2_jax.solving import scaling
from adagb2_jax.solving.termination import STANDARD_ERRORS
from adagb2_jax.vectors import Tree, trees

_PAIRED_SAMPLES = 16
# In a Jacobian with unit columns, a singular value below this many eps counts as 0.
_REDUNDANT_SLOPE = 0.2


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A point that may be a minimum. All trees but `x` are in working dtypes.

    Attributes:
        first_value: the loss at the start.
        greatest: each variable's greatest magnitude so far.
        draw: the oracle's state. A random loss is sampled with keys that follow from its key.
    """

    problem: Problem
    x: Tree
    value: jax.Array
    grads: Tree
    first_value: jax.Array
    greatest: Tree
    draw: Draw

    @property
    def sizes(self) -> Tree:
        return scaling.sizes(self.problem.box, self.x, self.greatest, self.problem.scale)

    @property
    def room(self) -> tuple[Tree, Tree]:
        return scaling.room(self.problem.box, self.x)

    @property
    def movable(self) -> Tree:
        return jax.tree.map(jnp.not_equal, *self.room)

    @property
    def fall(self) -> jax.Array:
        return self.first_value - self.value

    @property
    def loss_size(self) -> jax.Array:
        """The magnitude of the loss, or its decrease since the start if that is greater."""
        return jnp.maximum(self.fall, jnp.abs(self.value))

    @property
    def redundant_slope(self) -> jax.Array:
        """The gradient's rounding error along the null space of a Hessian with unit rows."""
        residuals = jnp.sqrt(2 * jnp.abs(self.value) * (optax.tree.size(self.x) - 1))
        return _REDUNDANT_SLOPE * trees.resolution(self.x) * residuals

    @property
    def trial_cost(self) -> int:
        return 1 if self.problem.is_deterministic else 2 * _PAIRED_SAMPLES

    def hessian(self) -> tuple[scaling.Product, Any]:
        """Products with the Hessian, and the evaluations that it took to prepare them."""
        if self.problem.is_deterministic and self.problem.has_default_optimizer:
            shared = self._operator(self.draw, shares_pass=True)
            return lambda vector, _: shared.product_at_bounds(vector), shared.evaluations

        def product(vector: Tree, sample: jax.Array) -> tuple[Tree, Any]:
            key_data = jax.random.key_data(jax.random.fold_in(self.draw.key, sample))
            operator = self._operator(self.draw._replace(key_data=key_data), shares_pass=False)
            image, cost = operator.product_at_bounds(vector)
            return image, cost + operator.evaluations

        return product, 0

    def _operator(self, draw: Draw, shares_pass: bool) -> Operator:
        problem, loss = self.problem, self.problem.value_fn(self.x, draw)
        if (mode := problem.traits.hessian_mode) is None:
            keywords = {"value_fn": loss, "grad": self.grads if problem.is_deterministic else None}
            point = Point(self.x, self.grads, problem.box, draw.count, keywords)
            return differences_around(point, None, scaling.or_else(self.sizes, 1))
        if mode == "forward" and not shares_pass:
            return as_operator(lambda v: jax.jvp(jax.grad(loss), (self.x,), (v,))[1], self.x)
        *_, linear = linearized_gradient(loss, self.x, mode, "minimize")
        return as_operator(linear, self.x)._replace(evaluations=1)

    def evaluate(self, other: Tree) -> tuple[Trial, jax.Array]:
        """The loss and the gradient at `other`, and the sampling error of its change from x."""
        problem, dtype = self.problem, trees.scalar_dtype(self.x)
        if problem.is_deterministic:
            value, grads, _ = problem.sample(self.draw, other, self.draw.key)
            return Trial(other, value.astype(dtype), trees.widen(grads)), jnp.zeros((), dtype)

        def add_pair(mean: Tree, number: jax.Array) -> tuple[Tree, jax.Array]:
            # Both points see the same sample, so most of its noise cancels in the difference.
            key = jax.random.fold_in(self.draw.key, number)
            here, there = (problem.sample(self.draw, point, key) for point in (self.x, other))
            mean = trees.add_scaled(mean, 1 / _PAIRED_SAMPLES, trees.widen(there[1]))
            return mean, (there[0] - here[0]).astype(dtype)

        numbers = -1 - jnp.arange(_PAIRED_SAMPLES, dtype=jnp.int32)
        grads, changes = jax.lax.scan(add_pair, trees.working_zeros(self.grads), numbers)
        error = STANDARD_ERRORS * jnp.std(changes, ddof=1) / _PAIRED_SAMPLES**0.5
        return Trial(other, self.value + jnp.mean(changes), grads), error
