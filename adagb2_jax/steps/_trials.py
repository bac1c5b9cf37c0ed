"""The inner radius: how it follows the model's record, and trying steps against the loss."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax import _trees
from adagb2_jax._trees import Tree
from adagb2_jax.steps.subproblem import Subproblem

# Thresholds on the ratio of actual to predicted decrease, and the factors on the radius.
_ACCEPTABLE, _POOR, _GOOD, _NEARLY_EXACT = 1e-4, 0.25, 0.75, 1e-3
_SHRINK, _GROW, _LEAP = 0.25, 2.0, 100.0


class Trial(NamedTuple):
    """The point that the last step led to, with the loss and its gradient there."""

    params: Tree
    loss: jax.Array
    gradient: Tree


class Attempt(NamedTuple):
    """The step `own` s + `cauchy` s^Q, and what came of it."""

    own: jax.Array
    cauchy: jax.Array
    trial: Trial
    radius: jax.Array
    accepted: jax.Array
    evaluations: jax.Array


def next_radius(
    radius: jax.Array, length: jax.Array, ratio: jax.Array, grow: jax.Array | float = _GROW
) -> jax.Array:
    """After a step of this length. A ratio that is NaN counts as poor."""
    grown = jnp.where(ratio > _GOOD, jnp.maximum(radius, grow * length), radius)
    return jnp.where(length > 0, jnp.where(ratio >= _POOR, grown, _SHRINK * length), radius)


def decrease_by_gradients(step: Tree, slope: jax.Array, gradient_after: Tree) -> jax.Array:
    """The trapezoidal rule for f(x) - f(x + s), which is exact on a quadratic."""
    moving = jax.tree.map(lambda s, g: jnp.where(s == 0, 0, g), step, gradient_after)
    return -(slope + _trees.dot(step, moving)) / 2


def backtrack(
    problem: Subproblem,
    step: Tree,
    product: Tree,
    radius: jax.Array,
    loss_fn: Callable[[Tree], jax.Array],
    loss: jax.Array,
    decrease_fraction: float,
    may_grow: jax.Array,
    spare_evaluations: jax.Array,
) -> Attempt:
    """Shortens `step` until the loss falls, or until no shorter step is admissible."""
    x, box = problem.point.params, problem.point.box
    slope, curvature = _trees.dot(problem.gradient, step), _trees.dot(step, product)
    length, cauchy_length = _trees.largest(step), _trees.largest(problem.cauchy_step)
    least_fraction = problem.least_cauchy_fraction(decrease_fraction)
    eps = _trees.resolution(x)

    def attempt(last: Attempt) -> Attempt:
        own = jnp.where(last.evaluations == 0, 1, last.radius / length)
        is_admissible = (last.evaluations == 0) | (
            own * (slope + own * curvature / 2) <= decrease_fraction * problem.cauchy_value
        )
        cauchy = jnp.where(
            is_admissible, 0, jnp.clip(last.radius / cauchy_length, least_fraction, 1)
        )
        own = jnp.where(is_admissible, own, 0)
        s = _trees.add_scaled(_trees.scale(own, step), cauchy, problem.cauchy_step)
        bs = _trees.add_scaled(_trees.scale(own, product), cauchy, problem.cauchy_product)
        predicted = -problem.value(s, bs)

        params = box.move(x, s)
        new_loss, gradient = jax.value_and_grad(loss_fn)(params)
        trial = Trial(params, new_loss.astype(loss.dtype), _trees.widen(gradient))
        # Near a solution the change of the loss drowns in its rounding, long before the gradient.
        is_tiny = _trees.every(
            jax.tree.map(lambda s, x: jnp.abs(s) <= eps**0.5 * jnp.abs(x), s, _trees.widen(x))
        )
        rounding = eps * jnp.abs(loss)
        is_blurred = is_tiny | (
            (predicted <= 100 * rounding) & (trial.loss - loss <= 1e3 * rounding)
        )
        by_gradients = decrease_by_gradients(s, _trees.dot(problem.gradient, s), trial.gradient)
        ratio = jnp.where(is_blurred, by_gradients, loss - trial.loss) / predicted
        is_finite = jnp.isfinite(trial.loss) & jnp.isfinite(box.criticality(params, gradient))
        ratio = jnp.where(is_finite, ratio, jnp.nan)

        grow = jnp.where(may_grow, jnp.where(jnp.abs(ratio - 1) < _NEARLY_EXACT, _LEAP, _GROW), 1)
        is_last = ~is_admissible & ~(cauchy > least_fraction)
        evaluations = last.evaluations + 1
        return Attempt(
            own=own,
            cauchy=cauchy,
            trial=trial,
            radius=next_radius(last.radius, _trees.largest(s), ratio, grow),
            accepted=(ratio >= _ACCEPTABLE)
            | is_last
            | ~(predicted > 0)
            | (evaluations > spare_evaluations),
            evaluations=evaluations,
        )

    untried = Trial(x, loss, _trees.working_zeros(x))
    zero = jnp.zeros_like(radius)
    start = Attempt(zero, zero, untried, radius, jnp.array(False), jnp.zeros((), jnp.int32))
    return _trees.while_loop(lambda last: ~last.accepted, attempt, start, slope + loss)
