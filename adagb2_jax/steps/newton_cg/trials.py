"""Trying a step against the loss, and shortening it until the loss falls."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.steps import agreement
from adagb2_jax.steps.subproblem import Subproblem
from adagb2_jax.vectors import Tree, control, trees


class Attempt(NamedTuple):
    """The step `own` s + `cauchy` s^Q, and what came of it."""

    own: jax.Array
    cauchy: jax.Array
    trial: Trial
    radius: jax.Array
    accepted: jax.Array
    evaluations: jax.Array


def backtrack(
    problem: Subproblem,
    step: Tree,
    product: Tree,
    radius: jax.Array,
    loss_fn: Callable[[Tree], jax.Array],
    loss: jax.Array,
    decrease_fraction: float,
    spare_evaluations: jax.Array,
) -> Attempt:
    """Shortens `step` until the loss falls, or until no shorter step is admissible."""
    x, box = problem.point.params, problem.point.box
    slope, curvature = trees.dot(problem.gradient, step), trees.dot(step, product)
    length, cauchy_length = trees.largest(step), trees.largest(problem.cauchy_step)
    least_fraction = problem.least_cauchy_fraction(decrease_fraction)

    def attempt(last: Attempt) -> Attempt:
        own = jnp.where(last.evaluations == 0, 1, last.radius / length)
        # The last trial within the budget must be accepted, so it is the shortest admissible one.
        can_retry = last.evaluations < spare_evaluations
        falls_enough = (
            own * (slope + own * curvature / 2) <= decrease_fraction * problem.cauchy_value
        )
        is_admissible = can_retry & ((last.evaluations == 0) | falls_enough)
        fraction = jnp.where(can_retry, last.radius / cauchy_length, 0)
        cauchy = jnp.where(is_admissible, 0, jnp.clip(fraction, least_fraction, 1))
        own = jnp.where(is_admissible, own, 0)
        s = trees.add_scaled(trees.scale(own, step), cauchy, problem.cauchy_step)
        bs = trees.add_scaled(trees.scale(own, product), cauchy, problem.cauchy_product)
        predicted = -problem.value(s, bs)

        params = box.move(x, s)
        new_loss, gradient = jax.value_and_grad(loss_fn)(params)
        trial = Trial(params, new_loss.astype(loss.dtype), trees.widen(gradient))
        before = Trial(x, loss, problem.gradient)
        ratio = agreement.ratio(s, predicted, before, trial, allows_offsets=False)
        ratio = jnp.where(jnp.isfinite(box.criticality(params, gradient)), ratio, jnp.nan)

        is_last = ~is_admissible & ~(cauchy > least_fraction)
        return Attempt(
            own=own,
            cauchy=cauchy,
            trial=trial,
            radius=agreement.next_radius(last.radius, trees.largest(s), ratio),
            accepted=(ratio >= agreement.ACCEPTABLE) | is_last | ~(predicted > 0),
            evaluations=last.evaluations + 1,
        )

    untried = Trial(x, loss, trees.working_zeros(x))
    zero = jnp.zeros_like(radius)
    start = Attempt(zero, zero, untried, radius, jnp.array(False), jnp.zeros((), jnp.int32))
    return control.while_loop(lambda last: ~last.accepted, attempt, start, slope + loss)
