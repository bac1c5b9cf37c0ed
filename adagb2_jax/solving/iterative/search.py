"""Steps of an optimizer, and the record of progress that tells when an inspection is due."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Goal
from adagb2_jax.problem import iteration
from adagb2_jax.problem.definition import Problem
from adagb2_jax.problem.optimizers import is_accumulating
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.iterative import certificate
from adagb2_jax.solving.termination import Limits
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.trees import Tree

# Steps that leave x unchanged before the run is over.
_STILL_STEPS = 25
# Steps without a gain before an inspection. Newton's steps gain or fail at once, while a method
# with momentum swings for a long time.
_DEFAULT_PATIENCE, _USERS_PATIENCE = 4, 100
_MOST_FRUITLESS_INSPECTIONS = 3
_FIRST_STAGE = 64


class Search(NamedTuple):
    """A run, and what is known of its progress. A gain is a new low of the loss or the criticality.

    Attributes:
        greatest: each variable's greatest magnitude so far.
        target: the criticality at which the next inspection is due.
        stage_end: the step at which it is due in any case.
        idle_steps: since the last gain.
        still_steps: since x last changed.
        fruitless: inspections since the last gain.
        cheapest_step: the fewest evaluations that a step has taken.
        mean_value: for a random loss, that of the last check.
    """

    run: iteration.Run
    greatest: Tree
    target: jax.Array
    stage_end: jax.Array
    lowest_value: jax.Array
    lowest_criticality: jax.Array
    idle_steps: jax.Array
    still_steps: jax.Array
    fruitless: jax.Array
    cheapest_step: jax.Array
    mean_value: jax.Array


@dataclasses.dataclass(frozen=True)
class Stepper:
    problem: Problem
    optimizer: iteration.Optimizer
    limits: Limits

    def begin(self, run: iteration.Run) -> Search:
        zero = jnp.int32(0)
        if self.problem.has_default_optimizer:
            stage_end = zero  # It has no scales before its first inspection.
        elif self.problem.is_deterministic:
            stage_end = self.limits.max_steps
        else:
            stage_end = zero + _FIRST_STAGE
        greatest, lows = scaling.magnitudes(run.x), (run.value, run.criticality)
        return Search(
            run, greatest, self.limits.tol, stage_end, *lows, zero, zero, zero, zero, run.value
        )

    def until_due(self, search: Search, pause: jax.Array | None = None) -> Search:
        """Or until `pause` evaluations have been made."""

        def goes_on(at: Search) -> jax.Array:
            return self.wants_step(at) & (pause is None or at.run.num_evaluations < pause)

        return control.while_loop(goes_on, self.step, search, search.run.criticality)

    def wants_step(self, search: Search) -> jax.Array:
        """Rather than an inspection."""
        is_due = search.run.num_steps >= search.stage_end
        if self.problem.is_deterministic:
            is_due |= (search.run.criticality <= search.target) | self.is_stuck(search)
        return self.can_step(search) & ~is_due

    def after_inspection(
        self, search: Search, was_stuck: jax.Array, has_jumped: jax.Array
    ) -> Search:
        """Stages grow, which keeps the inspections few and their share of the cost low."""
        run = search.run
        growth = run.num_steps if self.problem.is_deterministic else run.num_steps // 4
        stage = jnp.minimum(
            jnp.maximum(growth, _FIRST_STAGE), self.limits.max_steps - run.num_steps
        )
        is_stage_end = run.num_steps >= search.stage_end
        return search._replace(
            target=jnp.where(has_jumped, self.limits.tol, search.target),
            stage_end=jnp.where(is_stage_end, run.num_steps + stage, search.stage_end),
            lowest_criticality=jnp.where(has_jumped, run.criticality, search.lowest_criticality),
            idle_steps=jnp.where(has_jumped | was_stuck, 0, search.idle_steps),
            still_steps=jnp.where(has_jumped, 0, search.still_steps),
            fruitless=jnp.where(has_jumped, 0, search.fruitless + was_stuck.astype(jnp.int32)),
        )

    def can_step(self, search: Search) -> jax.Array:
        run = search.run
        can_pay = self._budget - run.num_evaluations >= jnp.maximum(search.cheapest_step, 1)
        return run.is_running & (run.num_steps < self.limits.max_steps) & can_pay

    def is_stuck(self, search: Search) -> jax.Array:
        if self.problem.has_default_optimizer:
            is_idle = search.idle_steps >= _DEFAULT_PATIENCE << search.fruitless
        else:
            patience = jnp.maximum(_USERS_PATIENCE, search.run.num_steps // 4)
            is_idle = (search.idle_steps >= patience) & ~self.limits.is_absolute
        return is_idle | (search.still_steps >= _STILL_STEPS)

    def is_hopeless(self, search: Search) -> jax.Array:
        is_still = search.still_steps >= _STILL_STEPS
        if not self.problem.has_default_optimizer:
            return is_still
        is_last_try = search.fruitless + 1 >= _MOST_FRUITLESS_INSPECTIONS
        return is_still | (self.is_stuck(search) & is_last_try)

    @property
    def _budget(self) -> jax.Array:
        """For a random loss, enough is kept back for a last check."""
        budget = self.limits.max_evaluations
        if self.problem.is_deterministic:
            return budget
        return budget - jnp.minimum(certificate.NUM_SAMPLES, budget // 4)

    def step(self, search: Search) -> Search:
        before = search.run
        goal = Goal(jnp.maximum(search.target, 0), self._budget - before.num_evaluations - 1)
        run = iteration.advance(self.problem, self.optimizer, before, goal)
        cost = run.num_evaluations - before.num_evaluations
        cheapest = jnp.where(search.cheapest_step == 0, cost, search.cheapest_step)
        rounding = 4 * trees.resolution(run.x) * jnp.abs(run.value)
        has_fallen = run.value < search.lowest_value - rounding
        has_gained = has_fallen & self._is_substantial(before, run)
        has_gained |= run.criticality < search.lowest_criticality
        is_still = trees.every(jax.tree.map(jnp.equal, run.x, before.x))
        turns = (~is_accumulating(run.opt_state)).astype(jnp.int32)
        return search._replace(
            run=run,
            greatest=jax.tree.map(jnp.maximum, search.greatest, scaling.magnitudes(run.x)),
            lowest_value=jnp.where(has_fallen, run.value, search.lowest_value),
            lowest_criticality=jnp.minimum(run.criticality, search.lowest_criticality),
            idle_steps=jnp.where(has_gained, 0, search.idle_steps + turns),
            still_steps=jnp.where(is_still, search.still_steps + turns, 0),
            fruitless=jnp.where(has_gained, 0, search.fruitless),
            cheapest_step=jnp.minimum(cheapest, cost),
        )

    def _is_substantial(self, before: iteration.Run, after: iteration.Run) -> jax.Array | bool:
        """At a kink, Newton's steps lower the loss forever in steps of next to nothing."""
        if not self.problem.has_default_optimizer:
            return True
        step = trees.add_scaled(trees.widen(after.x), -1, trees.widen(before.x))
        length = termination.relative_length(step, after.opt_state.scale)
        return length > termination.default_tolerance(after.x, is_random=False)
