"""Steps in stages, with a verification after each."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Goal
from adagb2_jax.oracles.protocol import wrap_key
from adagb2_jax.problem import Problem, Run, Status
from adagb2_jax.solving import scaling
from adagb2_jax.solving.iterative import certificate
from adagb2_jax.solving.iterative.convergence import Progress
from adagb2_jax.solving.result import Result, result_of
from adagb2_jax.solving.rounds import END, STEP, VERIFY
from adagb2_jax.solving.termination import Limits
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.solving.verification.verdict import Verdict, verify
from adagb2_jax.vectors import Tree, control, trees

# Stages grow from this empirical number of steps, so that verifying takes little of the time.
FIRST_STAGE = 64


class State(NamedTuple):
    """The state of the search.

    Attributes:
        greatest: each variable's greatest magnitude so far.
        target: the criticality at which the next verification is due.
        stage_end: the step at which it is due in any case.
        cheapest_step: the fewest evaluations that a step has taken.
        mean_value: for a random loss, the mean over the samples of the last verification.
    """

    run: Run
    progress: Progress
    greatest: Tree
    first_value: jax.Array
    target: jax.Array
    stage_end: jax.Array
    cheapest_step: jax.Array
    mean_value: jax.Array
    is_over: jax.Array


class Occasion(NamedTuple):
    """Why a verification takes place.

    Attributes:
        is_first: no step has been taken yet.
        may_stop: the search would end here, unless a lower point is found.
        is_stuck: it gains no more, and no `tol` of the caller's decides on success.
        may_rescale: it goes on, and new scales for the variables might help it.
    """

    is_first: jax.Array
    may_stop: jax.Array
    is_stuck: jax.Array
    may_rescale: jax.Array


@dataclasses.dataclass(frozen=True)
class IterativeSearch(abc.ABC):
    problem: Problem
    limits: Limits

    @abc.abstractmethod
    def first_run(self, key: jax.Array) -> Run:
        """The run at its start."""

    @abc.abstractmethod
    def advance(self, run: Run, goal: Goal) -> Run:
        """One iteration, which takes a step or none. A `tol` below 0 cannot be met."""

    @abc.abstractmethod
    def is_idle(self, progress: Progress) -> jax.Array:
        """Whether it has gone without a gain for too long."""

    @abc.abstractmethod
    def verdict(self, state: State, grads: Tree, why: Occasion) -> Verdict:
        """What the second-order conditions say of the run's point, whose gradient is `grads`."""

    def is_substantial(self, step: Tree, run: Run) -> jax.Array | bool:
        """Whether a lower loss after this step counts as a gain."""
        return True

    def least_cost(self, state: State) -> jax.Array | int:
        """The evaluations that must be left for another iteration to begin."""
        return jnp.maximum(state.cheapest_step, 1)

    def is_hopeless(self, progress: Progress) -> jax.Array:
        """Whether a search that is stuck should end."""
        return progress.has_come_to_rest

    def resumed(self, run: Run, found: Verdict, why: Occasion, has_jumped: jax.Array) -> Run:
        """The run as it goes on after a verification."""
        return run

    def start(self, key_data: jax.Array) -> State:
        run, zero = self.first_run(wrap_key(key_data)), jnp.int32(0)
        stage = self.limits.max_steps if self.problem.is_deterministic else zero + FIRST_STAGE
        return State(
            run=run,
            progress=Progress.at(run),
            greatest=scaling.magnitudes(run.x),
            first_value=run.value,
            target=self._first_target(run),
            stage_end=stage,
            cheapest_step=zero,
            mean_value=run.value,
            is_over=~run.is_running,
        )

    def phase(self, state: State) -> jax.Array:
        is_due = (state.run.num_steps >= state.stage_end) | ~self.can_step(state)
        if self.problem.is_deterministic:
            is_due |= state.run.criticality <= state.target
            is_due |= self._is_stuck(state)
        return jnp.where(state.is_over, END, jnp.where(is_due, VERIFY, STEP))

    @property
    def iterations(self) -> dict[int, Callable[[State], State]]:
        return {STEP: self.step}

    def step(self, state: State) -> State:
        before = state.run
        run = self.advance(before, Goal(state.target, self._budget - before.num_evaluations - 1))
        cost = run.num_evaluations - before.num_evaluations
        cheapest = jnp.where(state.cheapest_step == 0, cost, state.cheapest_step)
        step = trees.add_scaled(trees.widen(run.x), -1, trees.widen(before.x))
        progress = state.progress.after(run, step, self.is_substantial(step, run))
        return state._replace(
            run=run,
            progress=trees.select(run.num_steps > before.num_steps, progress, state.progress),
            greatest=jax.tree.map(jnp.maximum, state.greatest, scaling.magnitudes(run.x)),
            cheapest_step=jnp.minimum(cheapest, cost),
        )

    def verify(self, state: State) -> State:
        problem, limits, run, can_step = self.problem, self.limits, state.run, self.can_step(state)
        is_first, is_stage_end = state.stage_end == 0, run.num_steps >= state.stage_end
        if problem.is_deterministic:
            grads, is_critical = trees.widen(run.grads), run.criticality <= limits.tol
            is_stuck = self._is_stuck(state)
            may_stop = (run.criticality <= state.target) | is_stuck
            rescales = is_stage_end | is_stuck
        else:
            run, mean_value, may_stop, grads = certificate.certify(problem, run, limits, ~is_first)
            state = state._replace(run=run, mean_value=mean_value)
            # A restart would forget what the radius has learnt of the noise.
            rescales, is_critical, is_stuck = is_first, may_stop, jnp.array(False)
        may_stop &= run.is_running & (is_critical | ~limits.has_tol)
        why = Occasion(is_first, may_stop, is_stuck & ~limits.has_tol, rescales & can_step)
        found = self.verdict(state, grads, why)
        run = run._replace(num_evaluations=run.num_evaluations + found.evaluations)

        is_settled = (found.remaining_step <= 1) | (is_stuck & found.is_below_rounding)
        is_settled &= found.is_complete & ~limits.has_tol
        is_minimum = may_stop & ~found.has_fallen
        progress = trees.select(is_stuck, state.progress.after_stall(), state.progress)
        run = run.stop_if(found.is_ill_conditioned, Status.ILL_CONDITIONED)
        run = run.stop_if(is_minimum & is_settled & found.is_plateau, Status.PLATEAU)
        run = run.stop_if(is_minimum & (is_settled | limits.has_tol), Status.CONVERGED)
        run = run.stop_if(is_stuck & self.is_hopeless(progress) & ~found.has_fallen, Status.STALLED)

        jumps = found.has_fallen & run.is_running & (run.num_steps < limits.max_steps)
        x, value, grads = trees.cast_like(tuple(found.lower), (run.x, run.value, run.grads))
        lower = run._replace(x=x, value=value, grads=grads, num_steps=run.num_steps + 1)
        lower = lower._replace(criticality=problem.box.criticality(x, grads))
        run = self.resumed(trees.select(jumps, lower, run), found, why, jumps)

        # If the point met tol but a step remains, the criticality must fall tenfold again.
        target = jnp.where(run.criticality > 0, run.criticality / 10, -1)
        target = jnp.where(may_stop & is_critical, target, state.target)
        stage = jnp.maximum(run.num_steps // 2, FIRST_STAGE)
        stage_end = run.num_steps + jnp.minimum(stage, limits.max_steps - run.num_steps)
        state = state._replace(
            run=run,
            progress=trees.select(jumps, Progress.at(run), progress),
            target=jnp.where(jumps, self._first_target(run), target),
            stage_end=jnp.where(run.num_steps >= state.stage_end, stage_end, state.stage_end),
        )
        return state._replace(is_over=~self.can_step(state))

    def result(self, state: State) -> Result:
        run = state.run.stop_if(~state.is_over, Status.STOPPED)
        run = run.stop_if(run.num_steps < self.limits.max_steps, Status.MAX_EVALUATIONS)
        has_mean = state.is_over & (not self.problem.is_deterministic)
        return result_of(
            run.status,
            x=self.problem.packing.unpack(run.x),
            value=jnp.where(has_mean, state.mean_value, run.value),
            criticality=run.criticality,
            num_steps=run.num_steps,
            num_evaluations=run.num_evaluations,
        )

    def candidate(self, state: State, grads: Tree) -> Candidate:
        run = state.run
        value, first = (v.astype(run.criticality.dtype) for v in (run.value, state.first_value))
        return Candidate(self.problem, run.x, value, grads, first, state.greatest, run.draw)

    def spare(self, state: State) -> jax.Array:
        """The evaluations that a verification may take."""
        return self.limits.max_evaluations - state.run.num_evaluations - 1

    def verified_if(
        self, is_wanted: jax.Array, state: State, at: Candidate, scale: Tree, why: Occasion
    ) -> Verdict:
        return control.cond(
            is_wanted,
            lambda: verify(at, self.limits, scale, self.spare(state), why.may_stop, why.is_stuck),
            lambda: Verdict.none(at, scale),
            state.run.criticality,
        )

    def _is_stuck(self, state: State) -> jax.Array:
        return self.is_idle(state.progress) | state.progress.has_come_to_rest

    @property
    def _budget(self) -> jax.Array:
        """The evaluations for steps. A random loss reserves some for the last certificate."""
        budget = self.limits.max_evaluations
        reserve = 0 if self.problem.is_deterministic else certificate.NUM_SAMPLES
        return budget - jnp.minimum(reserve, budget // 4)

    def _first_target(self, run: Run) -> jax.Array:
        """The default tol shrinks with a small first criticality, or any point might meet it."""
        is_relative = ~self.limits.has_tol & self.problem.is_deterministic
        return self.limits.tol * jnp.where(is_relative, jnp.minimum(run.criticality, 1), 1)

    def can_step(self, state: State) -> jax.Array:
        run = state.run
        can_pay = self._budget - run.num_evaluations >= self.least_cost(state)
        return run.is_running & (run.num_steps < self.limits.max_steps) & can_pay
