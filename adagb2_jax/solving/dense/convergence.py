"""The dense search's termination tests. It goes on while it gains, down to rounding error.

The thresholds are powers and multiples of the machine epsilon. Exponents and factors are empirical.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.problem import Problem
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.dense.elimination import diagonal, times
from adagb2_jax.solving.dense.region import TrustRegion
from adagb2_jax.solving.termination import Limits
from adagb2_jax.steps.agreement import slope_along
from adagb2_jax.vectors import trees

# The search is stuck after this many steps without a gain.
_PATIENCE = 10
# The relative error of the model's gradient up to which its B is kept.
_FORCING = 0.25


class Iterate(NamedTuple):
    """The last accepted point, in the variables x / `scale`, and what is known there.

    Attributes:
        x: that point in the user's units. A tiny bound may underflow in the scaled ones.
        is_matrix_current: whether B was formed at this point, and not kept from an earlier one.
        region: the trust region, once the next step has been proposed in it.
        unit: the loss is divided by this before the trust region sees it.
    """

    x: jax.Array
    at: Trial
    criticality: jax.Array
    is_matrix_current: jax.Array
    matrix: jax.Array
    region: TrustRegion
    scale: jax.Array
    unit: jax.Array
    first_loss: jax.Array

    @property
    def loss_size(self) -> jax.Array:
        """The magnitude of the loss, or its decrease since the start if that is greater."""
        return jnp.maximum(self.first_loss - self.at.loss, jnp.abs(self.at.loss))

    @property
    def rounding(self) -> jax.Array:
        root_curvature = jnp.sqrt(jnp.nan_to_num(jnp.abs(diagonal(self.matrix)), posinf=0))
        return termination.rounding(self.at.loss, self.at.params, root_curvature)

    @property
    def predicted(self) -> jax.Array:
        """The decrease that the model predicts for Newton's step."""
        return -slope_along(self.region.newton.step, self.at.gradient) / 2

    @property
    def proposes_newtons_step(self) -> jax.Array:
        return self.region.last_prediction * self.unit >= 0.99 * self.predicted

    def is_singular(self, terms: float = 0) -> jax.Array:
        """Whether B is singular up to rounding. Newton's step may then be far too short.

        If B's entries are sums of so many `terms`, each term may add one more epsilon to their
        rounding error (Higham 2002, section 4.2).
        """
        least = float(100 * self.scale.size + terms) * trees.resolution(self.scale)
        return ~(self.region.newton.least_pivot > least)

    def can_keep_matrix(self, trial: Trial, is_free: jax.Array) -> jax.Array:
        """Whether the model gave the gradient at `trial` so well that its B may be kept there.

        The test is that of an inexact Newton method (Dembo, Eisenstat and Steihaug 1982). After a
        full Newton step B is always formed anew, so that convergence stays quadratic.
        """
        modelled = self.at.gradient + times(self.matrix, trial.params - self.at.params)
        error, size = (
            trees.norm(jnp.where(is_free, self.region.lengths * vector, 0))
            for vector in (trial.gradient - modelled, trial.gradient)
        )
        return (error < _FORCING * size) & ~self.proposes_newtons_step

    def is_steep(self, down: jax.Array, up: jax.Array) -> jax.Array:
        """Whether the gradient alone predicts a clear decrease within the variables' sizes."""
        reach = jnp.minimum(jnp.where(self.at.gradient > 0, -down, up), self.region.greatest)
        decrease = jnp.where(reach > 0, jnp.abs(self.at.gradient) * reach, 0)
        return jnp.max(decrease) > trees.resolution(reach) ** 0.25 * self.loss_size

    def is_suspect(self, room: tuple[jax.Array, jax.Array], problem: Problem) -> jax.Array:
        """Whether B leaves open that this is a saddle, an inflection or a plateau."""
        at, region, sizes = self.at, self.region, scaling.or_else(self.region.greatest, 1)
        curvatures, eps = jnp.abs(diagonal(self.matrix)), trees.resolution(sizes)
        influence = (jnp.abs(at.gradient) + curvatures * sizes) * sizes
        negligible = eps**0.5 * self.unit * region.greatest_curvature * sizes**2
        is_weak = influence <= jnp.maximum(self.rounding, negligible)
        if not problem.is_curvature_exact:
            # J'J shows no saddle, and a variable whose gradient is 0 may sit on one.
            is_weak |= (at.gradient == 0) & (jnp.abs(at.params) == region.greatest) & (at.loss > 0)
        # Even a short step may release a weakly active bound, and so open a long valley.
        may_release = at.gradient**2 <= curvatures * (2 * self.predicted + self.rounding)
        is_weak |= may_release & ((room[0] == 0) | (room[1] == 0))
        may_be_singular = self.is_singular(problem.traits.longest_sum)
        return jnp.any((room[0] != room[1]) & is_weak) | may_be_singular | ~self.is_matrix_current


class Progress(NamedTuple):
    """The lowest loss so far, and the least decrease predicted for Newton's step since then.

    Attributes:
        idle_steps: the steps since either has fallen, rejected ones included. If B is singular, a
            full Newton step that lowers only the loss counts as idle too.
    """

    loss: jax.Array
    predicted: jax.Array
    idle_steps: jax.Array

    @classmethod
    def none(cls, dtype: Any) -> "Progress":
        return cls(jnp.full((), jnp.inf, dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0))

    def after(
        self, now: Iterate, step: jax.Array, given: jax.Array, limits: Limits
    ) -> tuple["Progress", jax.Array, jax.Array]:
        """The new record, whether the search is stuck, and whether it has converged."""
        at, region, eps, rounding = now.at, now.region, trees.resolution(step), now.rounding
        # For a variable that tends to 0, steps are measured against its greatest magnitude.
        sizes = jnp.where(given > 0, given, jnp.maximum(abs(at.params), eps**0.5 * region.greatest))
        newton_length = termination.relative_length(region.newton.step, sizes)
        step_length = termination.relative_length(step, sizes)
        predicted = now.predicted

        # At a kink the loss keeps falling in tiny steps, so those do not count as progress.
        has_fallen = (at.loss < self.loss - rounding) & (step_length > eps ** (1 / 3))
        is_unreliable = now.is_singular() & (
            jnp.abs(region.last_prediction * now.unit - predicted) < predicted
        )
        has_gained = (has_fallen & ~is_unreliable) | (predicted < 0.9 * self.predicted)
        progress = Progress(
            loss=jnp.where(has_fallen, at.loss, self.loss),
            predicted=jnp.fmin(predicted, jnp.where(has_fallen, jnp.inf, self.predicted)),
            idle_steps=jnp.where(has_gained, 0, self.idle_steps + 1),
        )
        is_stuck = jnp.all(at.params + step == at.params) | (progress.idle_steps >= _PATIENCE)

        # The decrease is tested too, since a large offset in x makes any step look short.
        is_negligible = (newton_length <= eps ** (2 / 3)) & (
            predicted <= eps**0.5 * now.loss_size + rounding
        )
        is_at_floor = is_stuck | ((newton_length <= eps**0.25) & (progress.idle_steps > 0))
        # A step that neither x nor the loss can resolve need not be tried.
        is_at_floor |= (newton_length <= termination.ULPS * eps) & (
            predicted < eps * jnp.abs(at.loss)
        )
        is_critical = now.criticality <= limits.tol
        is_settled = is_negligible & is_critical
        is_settled |= is_at_floor & (is_negligible | (predicted < rounding))
        return progress, is_stuck, jnp.where(limits.has_tol, is_critical, is_settled)
