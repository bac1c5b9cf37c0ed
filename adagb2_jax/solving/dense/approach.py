"""BFGS steps that bring the dense search near a minimum (Nocedal and Wright, section 6.1).

A Newton step costs a product for each variable and some factorizations, and far from a minimum it
gains little more than a BFGS step. The first BFGS matrix is the Hessian's diagonal, so the steps do
not depend on the variables' units. Newton steps always follow, and decide how the search ends.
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

# Empirical.
_FEWEST_VARIABLES, _EVALUATIONS_PER_VARIABLE, _MOST_GROWTH = 11, 15, 10.0


def suits(problem: Problem) -> bool:
    """Whether to take these steps. A fit takes none, since its J'J is cheap and convex."""
    return problem.is_curvature_exact and optax.tree.size(problem.x0) >= _FEWEST_VARIABLES


def budget(problem: Problem, limits: Limits) -> jax.Array:
    """The evaluations after which the approach ends. Most of a small limit is left to Newton."""
    share = jnp.minimum(limits.max_steps, limits.max_evaluations) // 4
    return jnp.minimum(share, _EVALUATIONS_PER_VARIABLE * optax.tree.size(problem.x0))


class Approach(NamedTuple):
    """The state of the approach, in the variables and the unit of the search's `Iterate`.

    Attributes:
        inverse: the BFGS approximation of the Hessian's inverse.
        radius: bounds the 2-norm of a step, with each entry divided by that variable's length.
    """

    inverse: jax.Array
    radius: jax.Array
    goes_on: jax.Array

    @classmethod
    def at(cls, now: Iterate, goes_on: jax.Array) -> "Approach":
        # The gradient's term limits the step of a variable with little curvature to its length.
        curvature = jnp.abs(diagonal(now.matrix)) + jnp.abs(now.at.gradient) / now.region.lengths
        inverse = jnp.diag(jnp.where(curvature > 0, now.unit / curvature, 0))
        return cls(inverse, now.region.radius, goes_on)

    def step(self, problem: Problem, now: Iterate) -> tuple["Approach", Iterate, jax.Array]:
        """Tries one point. Returns the new state and iterate, and whether it was accepted."""
        at, lengths = now.at, jnp.maximum(now.region.lengths, now.region.greatest)
        is_held = problem.box.is_pressed(now.x, at.gradient)
        gradient = jnp.where(is_held, 0, at.gradient / now.unit)
        direction = jnp.where(is_held, 0, -times(self.inverse, gradient))
        direction = jnp.nan_to_num(
            direction * jnp.minimum(self.radius / trees.norm(direction / lengths), 1)
        )

        x = problem.box.project(now.x + direction * now.scale)
        loss, grads = jax.value_and_grad(problem.value_fn(x))(x)
        trial = Trial(x / now.scale, loss.astype(x.dtype), grads * now.scale)
        step, increase = trial.params - at.params, trial.loss - at.loss
        slope = agreement.slope_along(step, at.gradient)
        criticality = problem.box.criticality(x, grads)
        is_accepted = jnp.isfinite(increase) & jnp.isfinite(criticality)
        is_accepted &= increase < agreement.ACCEPTABLE * jnp.minimum(slope, 0)
        region = now.region._replace(
            greatest=jnp.maximum(now.region.greatest, jnp.abs(trial.params))
        )
        accepted = x, trial, criticality, region
        accepted = trees.select(is_accepted, accepted, (now.x, at, now.criticality, now.region))

        # Only the entries that moved take part, so the inverse is that of the Hessian among them.
        change = (trial.gradient - at.gradient) / now.unit
        change = jnp.where(is_accepted & (step != 0) & jnp.isfinite(change), change, 0)
        is_concave = is_accepted & (trees.dot(step, change) <= 0)
        inverse = jnp.where(is_concave, 2, 1).astype(x.dtype) * self.inverse
        inverse = bfgs.updated(inverse, step, change, is_accepted, _MOST_GROWTH)

        # After a rejection, the radius is the minimizer of a quadratic fitted along the step.
        length = trees.norm(step / lengths)
        shrunk = length * jnp.fmin(jnp.fmax(slope / (slope - increase) / 2, 0.1), 0.5)
        radius = jnp.where(is_accepted, jnp.maximum(2 * length, self.radius), shrunk)
        goes_on = -trees.dot(direction, gradient) * now.unit > trees.resolution(x) * now.loss_size
        now = now._replace(
            x=accepted[0], at=accepted[1], criticality=accepted[2], region=accepted[3]
        )
        return Approach(inverse, radius, goes_on), now, is_accepted
