"""When the dense search ends. It goes on while it gains, so it is as exact as the floats allow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.termination import Limits
from adagb2_jax.steps import agreement
from adagb2_jax.steps.dense import DenseState
from adagb2_jax.steps.dense.elimination import diagonal
from adagb2_jax.vectors import trees

_PATIENCE = 10
# Steps that only the gradient can tell apart, as when a large constant is added to the loss.
_MOST_LEVEL_STEPS = 100


class Iterate(NamedTuple):
    """The point that the search has kept, in the variables x / `scale`, and what is known there.

    Attributes:
        rule: the state of the rule after it has chosen the next step.
        unit: the rule sees the loss divided by this.
    """

    at: Trial
    matrix: jax.Array
    criticality: jax.Array
    rule: DenseState
    scale: jax.Array
    unit: jax.Array
    first_loss: jax.Array

    @property
    def eps(self) -> float:
        return trees.resolution(self.at.params)

    @property
    def rounding(self) -> jax.Array:
        stiffness = jnp.sqrt(jnp.nan_to_num(jnp.abs(diagonal(self.matrix)), posinf=0))
        return termination.rounding(self.at.loss, self.at.params, stiffness)

    @property
    def is_singular(self) -> jax.Array:
        """Whether rounding has hidden some direction from B, whose Newton step then falls short."""
        return ~(self.rule.newton.least_pivot > 100 * self.at.params.size * self.eps)

    def is_suspect(self, movable: jax.Array, is_exact: bool) -> jax.Array:
        """Whether this may be a saddle, an inflection or a plateau, for all that B shows."""
        at, rule = self.at, self.rule
        sizes = scaling.or_else(rule.greatest, 1)
        influence = (jnp.abs(at.gradient) + jnp.abs(diagonal(self.matrix)) * sizes) * sizes
        dwindled = self.eps**0.5 * self.unit * rule.steepest * sizes**2
        is_faint = movable & (influence <= jnp.maximum(self.rounding, dwindled))
        if not is_exact:  # A convex B shows no saddle. Steps lead away from one, unless they are 0.
            is_unmoved = (at.gradient == 0) & (jnp.abs(at.params) == rule.greatest)
            is_faint |= movable & is_unmoved & (at.loss > 0)
        return jnp.any(is_faint) | self.is_singular


class Progress(NamedTuple):
    """The lowest figures so far, and counts of steps in a row.

    Attributes:
        idle_steps: without a new low.
        level_steps: without one of the loss.
        blind_steps: that were the whole Newton step of a singular B.
    """

    loss: jax.Array
    remainder: jax.Array
    criticality: jax.Array
    idle_steps: jax.Array
    level_steps: jax.Array
    blind_steps: jax.Array

    @classmethod
    def none(cls, dtype: Any) -> "Progress":
        infinity, zero = jnp.full((), jnp.inf, dtype), jnp.int32(0)
        return cls(infinity, infinity, infinity, zero, zero, zero)

    def after(
        self, now: Iterate, was_kept: jax.Array, step: jax.Array, given: jax.Array, limits: Limits
    ) -> tuple["Progress", jax.Array, jax.Array]:
        """The new record, whether the search is stuck, and whether it has converged."""
        at, rule, eps, rounding = now.at, now.rule, now.eps, now.rounding
        # A variable that tends to 0 has no size of its own.
        sizes = jnp.where(given > 0, given, jnp.maximum(abs(at.params), eps**0.5 * rule.greatest))
        length, stride = (termination.relative_length(s, sizes) for s in (rule.newton.step, step))
        remainder = -agreement.slope_along(rule.newton.step, at.gradient) / 2
        prediction = rule.last_prediction * now.unit

        # At a kink the loss falls forever, in steps of next to nothing.
        has_fallen = (at.loss < self.loss - rounding) & (stride > eps ** (1 / 3))
        has_gained = has_fallen | (remainder < 0.9 * self.remainder)
        has_gained |= now.criticality < 0.9 * self.criticality
        is_backtracking = ~was_kept & (prediction > rounding)
        is_blind = now.is_singular & was_kept & (jnp.abs(prediction - remainder) < remainder)
        progress = Progress(
            loss=jnp.where(has_fallen, at.loss, self.loss),
            remainder=jnp.fmin(remainder, jnp.where(has_fallen, jnp.inf, self.remainder)),
            criticality=jnp.fmin(now.criticality, jnp.where(has_fallen, jnp.inf, self.criticality)),
            idle_steps=jnp.where(
                has_gained, 0, self.idle_steps + (~is_backtracking).astype("int32")
            ),
            level_steps=jnp.where(has_fallen, 0, self.level_steps + 1),
            blind_steps=jnp.where(is_blind, self.blind_steps + 1, 0),
        )
        is_stuck = jnp.all(at.params + step == at.params) | (
            progress.level_steps >= _MOST_LEVEL_STEPS
        )
        is_stuck |= jnp.maximum(progress.idle_steps, progress.blind_steps) >= _PATIENCE

        # A step that is short beside a variable with a large offset may still be most of the way.
        total = jnp.maximum(now.first_loss - at.loss, jnp.abs(at.loss))
        is_negligible = (length <= eps ** (2 / 3)) & (remainder <= eps**0.5 * total + rounding)
        is_at_floor = is_stuck | ((length <= eps**0.25) & (progress.idle_steps > 0))
        is_critical = now.criticality <= limits.tol
        is_settled = is_negligible & is_critical
        is_settled |= is_at_floor & (is_negligible | (remainder < rounding))
        return progress, is_stuck, jnp.where(limits.is_absolute, is_critical, is_settled)
