"""Entries that the gradient presses against a bound. Their Delta is 0, so no step frees them."""

import jax
import jax.numpy as jnp

from adagb2_jax.steps.newton_cg.active_set_cg import Limits, Solution
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import trees


def limits(problem: Subproblem) -> Limits:
    """Those of an immense kappa_s: the box, for every entry that is not pressed.

    An entry whose gradient is exactly 0 moves too, as it could if rounding had left anything there.
    Otherwise a flat stretch of a membrane would rise by one grid point a step.
    """
    point, zeros = problem.point, trees.working_zeros(problem.gradient)
    is_pressed = point.box.is_pressed(point.params, point.grads)
    down, up = (trees.add(zeros, side) for side in point.box.room(point.params))
    return trees.zero_where(is_pressed, down), trees.zero_where(is_pressed, up)


def stay_so(problem: Subproblem, at: Solution, work: Work) -> jax.Array | bool:
    """Whether the model pulls them inward no harder than it pulls the others.

    If it does, further products would then refine the step for the wrong active set.
    """
    if problem.products_are_free:
        return True

    def pull(is_pressed: jax.Array, g: jax.Array, bs: jax.Array, *room: jax.Array) -> jax.Array:
        has_turned = is_pressed & (room[0] != room[1]) & (jnp.sign(g) * (g + bs) < 0)
        return jnp.where(has_turned, g + bs, 0)

    box, x, grads = problem.point.box, problem.point.params, problem.point.grads
    pulls = jax.tree.map(pull, box.is_pressed(x, grads), grads, at.residual, *box.room(x))
    return (work.products == 0) | ~(trees.norm(pulls) > at.residual_norm)
