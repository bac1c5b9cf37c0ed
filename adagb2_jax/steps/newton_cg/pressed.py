"""Pressed entries: on a bound that descent would cross. Their Delta is 0, so no step frees them."""

import jax
import jax.numpy as jnp

from adagb2_jax.steps.newton_cg.active_set_cg import Limits, Solution
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import trees


def limits(problem: Subproblem) -> Limits:
    """The limits on a step as kappa_s tends to infinity: the box, except for pressed entries.

    An entry whose gradient is exactly 0 may move too, as it could with any tiny gradient. Otherwise
    a flat region of an obstacle problem would start to move by only one grid point in each step.
    """
    point, zeros = problem.point, trees.working_zeros(problem.gradient)
    is_pressed = point.box.is_pressed(point.params, point.grads)
    down, up = (trees.add(zeros, side) for side in point.box.room(point.params))
    return trees.zero_where(is_pressed, down), trees.zero_where(is_pressed, up)


def remain_active(problem: Subproblem, at: Solution, work: Work) -> jax.Array | bool:
    """Whether the model's inward gradient on pressed entries is at most CG's residual, in norm.

    If it is larger, further products would refine the step for the wrong active set.
    """
    if problem.products_are_free:
        return True

    def inward_gradient(
        is_pressed: jax.Array, g: jax.Array, bs: jax.Array, *room: jax.Array
    ) -> jax.Array:
        has_reversed = is_pressed & (room[0] != room[1]) & (jnp.sign(g) * (g + bs) < 0)
        return jnp.where(has_reversed, g + bs, 0)

    box, x, grads = problem.point.box, problem.point.params, problem.point.grads
    inward = jax.tree.map(
        inward_gradient, box.is_pressed(x, grads), grads, at.residual, *box.room(x)
    )
    return (work.products == 0) | ~(trees.norm(inward) > at.residual_norm)
