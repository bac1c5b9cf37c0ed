"""The record of a search's progress, which tells when it is stuck."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.problem import Problem, Run
from adagb2_jax.problem.optimizers import is_accumulating
from adagb2_jax.solving import termination
from adagb2_jax.vectors import trees

# The search ends after this many steps that leave x as it is. All counts here are empirical.
_STILL_STEPS = 25
# A search is stuck after this many steps without a gain. Newton's steps gain or fail at once, so
# the default waits briefly, and twice as long after each stall. Momentum may oscillate for long.
_DEFAULT_PATIENCE, _USERS_PATIENCE = 4, 100
_MOST_STALLS = 3


class Progress(NamedTuple):
    """A gain is a new low of the loss or of the criticality.

    Attributes:
        idle_steps: those since the last gain.
        still_steps: those since x last changed.
        stalls: how often the search has been stuck since the last gain.
    """

    lowest_value: jax.Array
    lowest_criticality: jax.Array
    idle_steps: jax.Array
    still_steps: jax.Array
    stalls: jax.Array

    @classmethod
    def at(cls, run: Run) -> "Progress":
        return cls(run.value, run.criticality, *jnp.zeros(3, jnp.int32))

    def after(self, problem: Problem, before: Run, run: Run) -> "Progress":
        rounding = termination.rounding(run.value, run.x, trees.working_zeros(run.x))
        has_gained = has_fallen = run.value < self.lowest_value - rounding.astype(run.value.dtype)
        step = trees.add_scaled(trees.widen(run.x), -1, trees.widen(before.x))
        if problem.has_default_optimizer:
            # At a kink the loss keeps falling in tiny steps, so those do not count as gains.
            length = termination.relative_length(step, run.opt_state.scale)
            has_gained &= length > termination.default_tolerance(problem)
        has_gained |= run.criticality < self.lowest_criticality
        # The mini-steps of optax.MultiSteps do not count.
        steps = (~is_accumulating(run.opt_state)).astype(jnp.int32)
        return Progress(
            lowest_value=jnp.where(has_fallen, run.value, self.lowest_value),
            lowest_criticality=jnp.minimum(run.criticality, self.lowest_criticality),
            idle_steps=jnp.where(has_gained, 0, self.idle_steps + steps),
            still_steps=jnp.where(trees.largest(step) == 0, self.still_steps + steps, 0),
            stalls=jnp.where(has_gained, 0, self.stalls),
        )

    def after_stall(self) -> "Progress":
        return self._replace(idle_steps=0 * self.idle_steps, stalls=self.stalls + 1)

    def is_stuck(self, problem: Problem, limits: termination.Limits) -> jax.Array:
        is_idle = self.idle_steps >= _DEFAULT_PATIENCE << self.stalls
        if not problem.has_default_optimizer:
            is_idle = (self.idle_steps >= _USERS_PATIENCE) & ~limits.is_absolute
        return is_idle | (self.still_steps >= _STILL_STEPS)

    def is_hopeless(self, problem: Problem) -> jax.Array:
        has_given_up = (self.stalls >= _MOST_STALLS) & problem.has_default_optimizer
        return has_given_up | (self.still_steps >= _STILL_STEPS)
