"""Minimizes a bare quadratic by the projected CG of the Newton step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.steps.newton_cg import projected_cg
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


def minimize_quadratic(
    product: Callable[[Tree], tuple[Tree, Any]],
    gradient: Tree,
    limits: Any,
    wants_more: Callable[[jax.Array, Work], jax.Array],
) -> tuple[Tree, Tree, Work]:
    """The u within `limits` that minimizes g'u + u'Au / 2, its product A u, and the cost.

    A's rows and g should be about 1. Then u grows past 1 / eps only where A is flat or curves
    down, and CG ends there.
    """
    zero = jnp.zeros((), trees.scalar_dtype(gradient))
    model = Subproblem.without_cauchy_point(gradient, Operator(product))
    radius = zero + trees.resolution(zero) ** -1.5
    return projected_cg.solve(model, zero, limits, radius, lambda v: v, wants_more)
