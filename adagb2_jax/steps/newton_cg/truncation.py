"""When CG has solved the subproblem well enough."""

from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.steps.newton_cg.active_set_cg import Limits, Solution
from adagb2_jax.steps.subproblem import Work
from adagb2_jax.vectors import Tree, trees

# CG's greatest relative residual, a count of products that is cheap, and the most. All empirical.
_LOOSEST_FORCING, _FEW_PRODUCTS, MOST_PRODUCTS = 0.1, 20, 250


def forcing(gradient_share: jax.Array, finest: float) -> jax.Array:
    """The relative residual that will do, once the gradient is down to this share of the first.

    This sequence converges superlinearly (Nocedal and Wright, section 7.1).
    """
    return jnp.clip(jnp.sqrt(gradient_share), finest, _LOOSEST_FORCING)


def is_rough(residual: jax.Array, work: Work, target: jax.Array, tol: Any) -> jax.Array:
    """Whether the residual's norm is above both its target and what the solve's `tol` needs."""
    # A few more products are cheap, and take the last step to the bottom of a valley.
    return (residual > target) & ((residual > tol / 2) | (work.products < _FEW_PRODUCTS))


def stay_pressed(grads: Tree, room: Limits, at: Solution, work: Work) -> jax.Array:
    """Whether the model's inward gradient on pressed entries is at most CG's residual, in norm.

    Those entries rest on a bound that descent would cross, and this step does not free them. If
    that gradient is larger, further products would refine the step for the wrong active set.
    """

    def inward_gradient(g: jax.Array, bs: jax.Array, down: Any, up: Any) -> jax.Array:
        is_pressed = (jnp.where(g > 0, down, up) == 0) & (down != up)
        return jnp.where(is_pressed & (jnp.sign(g) * (g + bs) < 0), g + bs, 0)

    inward = jax.tree.map(inward_gradient, grads, at.residual, *room)
    return (work.products == 0) | ~(trees.norm(inward) > at.residual_norm)
