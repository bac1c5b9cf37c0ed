"""The record of a search's progress, which tells when it is stuck."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.problem import Run
from adagb2_jax.problem.optimizers import is_accumulating
from adagb2_jax.solving import termination
from adagb2_jax.vectors import Tree, trees

# The search ends after this empirical number of steps that leave x as it is.
_STILL_STEPS = 25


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

    def after(self, run: Run, step: Tree, is_substantial: jax.Array | bool) -> "Progress":
        rounding = termination.rounding(run.value, run.x, trees.working_zeros(run.x))
        has_fallen = run.value < self.lowest_value - rounding.astype(run.value.dtype)
        # Tiny steps, as along an edge beyond which the loss is NaN, could set new lows for ever.
        margin = jnp.where(is_substantial, 0, trees.resolution(run.criticality) ** 0.5)
        has_gained = run.criticality < (1 - margin) * self.lowest_criticality
        has_gained |= has_fallen & is_substantial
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

    @property
    def has_come_to_rest(self) -> jax.Array:
        return self.still_steps >= _STILL_STEPS
