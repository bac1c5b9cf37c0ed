"""BFGS steps that bring the dense search near a minimum. This is not in the paper.

A Newton step costs a gradient for each variable and some factorizations, and far from a minimum it
gains little more than one of these. They begin from the first Hessian's diagonal, so they are as
free of units as Newton's steps. Those always follow, and decide how the search ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import Trial
from adagb2_jax.problem import Problem
from adagb2_jax.solving.dense import bfgs
from adagb2_jax.solving.dense.convergence import Iterate
from adagb2_jax.solving.dense.elimination import diagonal, times
from adagb2_jax.solving.termination import Limits
from adagb2_jax.steps import agreement
from adagb2_jax.vectors import trees

_FEWEST_VARIABLES, _EVALUATIONS_A_VARIABLE, _MOST_GROWTH = 11, 15, 10.0


def suits(problem: Problem) -> bool:
    """The matrix of a fit is cheap and convex, so a fit does without."""
    return problem.is_curvature_exact and optax.tree.size(problem.x0) >= _FEWEST_VARIABLES


def budget(problem: Problem, limits: Limits) -> jax.Array:
    """The evaluations after which the approach ends. Most of a small limit is left to Newton."""
    share = jnp.minimum(limits.max_steps, limits.max_evaluations) // 4
    return jnp.minimum(share, _EVALUATIONS_A_VARIABLE * optax.tree.size(problem.x0))


class Approach(NamedTuple):
    """The state of the approach, in the variables and the unit of the search's `Iterate`.

    Attributes:
        inverse: of the Hessian.
        radius: bounds the 2-norm of a step, with each entry measured by its own length.
    """

    inverse: jax.Array
    radius: jax.Array
    goes_on: jax.Array

    @classmethod
    def at(cls, now: Iterate, goes_on: jax.Array) -> "Approach":
        # The slope's part keeps a variable with little curvature from stepping past its length.
        stiffness = jnp.abs(diagonal(now.matrix)) + jnp.abs(now.at.gradient) / now.region.lengths
        inverse = jnp.diag(jnp.where(stiffness > 0, now.unit / stiffness, 0))
        return cls(inverse, now.region.radius, goes_on)

    def step(self, problem: Problem, now: Iterate) -> tuple["Approach", Iterate, jax.Array]:
        """Tries one point. Returns the new state and iterate, and whether the point was kept."""
        at, lengths = now.at, jnp.maximum(now.region.lengths, now.region.greatest)
        is_held = problem.box.is_pressed(now.x, at.gradient)
        pull = jnp.where(is_held, 0, at.gradient / now.unit)
        way = jnp.where(is_held, 0, -times(self.inverse, pull))
        way = jnp.nan_to_num(way * jnp.minimum(self.radius / trees.norm(way / lengths), 1))

        x = problem.box.project(now.x + way * now.scale)
        loss, grads = jax.value_and_grad(problem.value_fn(x))(x)
        trial = Trial(x / now.scale, loss.astype(x.dtype), grads * now.scale)
        step, rise = trial.params - at.params, trial.loss - at.loss
        slope = agreement.slope_along(step, at.gradient)
        criticality = problem.box.criticality(x, grads)
        is_kept = jnp.isfinite(rise) & jnp.isfinite(criticality)
        is_kept &= rise < agreement.ACCEPTABLE * jnp.minimum(slope, 0)
        region = now.region._replace(
            greatest=jnp.maximum(now.region.greatest, jnp.abs(trial.params))
        )
        kept = x, trial, criticality, region
        kept = trees.select(is_kept, kept, (now.x, at, now.criticality, now.region))

        # Only the entries that moved take part, so the inverse is that of the Hessian among them.
        change = (trial.gradient - at.gradient) / now.unit
        change = jnp.where(is_kept & (step != 0) & jnp.isfinite(change), change, 0)
        is_concave = is_kept & (trees.dot(step, change) <= 0)
        inverse = jnp.where(is_concave, 2, 1).astype(x.dtype) * self.inverse
        inverse = bfgs.updated(inverse, step, change, is_kept, _MOST_GROWTH)

        # After a failure, the radius is where a parabola along the step is lowest.
        length = trees.norm(step / lengths)
        shrunk = length * jnp.fmin(jnp.fmax(slope / (slope - rise) / 2, 0.1), 0.5)
        radius = jnp.where(is_kept, jnp.maximum(2 * length, self.radius), shrunk)
        goes_on = -trees.dot(way, pull) * now.unit > trees.resolution(x) * now.height
        now = now._replace(x=kept[0], at=kept[1], criticality=kept[2], region=kept[3])
        return Approach(inverse, radius, goes_on), now, is_kept
