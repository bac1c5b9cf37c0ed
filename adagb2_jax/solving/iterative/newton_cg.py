"""The default search for many variables: a trust-region Newton-CG method on a packed problem.

An iteration evaluates one trial point (Nocedal and Wright, Algorithm 4.1). If that is rejected, the
step is shortened, and otherwise CG proposes the next. A verification also estimates the variables'
scales, and the trust region begins anew when they have changed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import Goal, Trial
from adagb2_jax.curvature._autodiff import as_operator
from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.problem import Run, Status, iteration
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.iterative.convergence import Progress
from adagb2_jax.solving.iterative.region import Step, TrustRegion
from adagb2_jax.solving.iterative.search import FIRST_STAGE, IterativeSearch, Occasion, State
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.solving.verification.verdict import Verdict
from adagb2_jax.steps.newton_cg.radius import Radius, is_resampled
from adagb2_jax.vectors import Tree, control, trees

# Newton's steps gain or fail at once. So the search waits only this many steps for a gain, twice as
# long after each stall, and gives up after this many stalls. Both are empirical.
_PATIENCE, _MOST_STALLS = 4, 3


class NewtonCgSearch(IterativeSearch):
    """The run's `opt_state` is a `TrustRegion`."""

    def first_run(self, key: jax.Array) -> Run:
        run = iteration.start(self.problem, None, key)
        ones = optax.tree.ones_like(trees.widen(run.x))
        return run._replace(opt_state=TrustRegion.first(self.problem, ones, ones))

    def advance(self, run: Run, goal: Goal) -> Run:
        problem = self.problem
        if problem.is_deterministic and not problem.is_quasi_newton:
            # The pass that evaluates the trial point also prepares the next step's products.
            x = run.opt_state.trial_point(problem, run.x)
            value, grads, linear = problem.linearize(x)
            run = self._reviewed(run, Trial(x, value, grads))
            goes_on = (run.criticality > goal.tol) & (run.num_steps < self.limits.max_steps)
            return self._proposed(run, goes_on, lambda: as_operator(linear, x), goal)

        def of_this_sample() -> Operator | None:
            if problem.is_quasi_newton:
                return None
            return as_operator(problem.linearize(run.x, run.draw)[2], run.x)._replace(evaluations=1)

        run = self._proposed(run, True, of_this_sample, goal)
        x = run.opt_state.trial_point(problem, run.x)
        trial = Trial(x, *jax.value_and_grad(problem.value_fn(run.x, run.draw))(x))
        return self._reviewed(run, trial)

    def _proposed(
        self, run: Run, is_wanted: Any, curvature: Callable[[], Operator | None], goal: Goal
    ) -> Run:
        """The run with a new step, unless a shortened one is pending."""
        is_wanted &= run.is_running & (run.opt_state.step.trial == 0)
        # Under vmap the branch is taken in all lanes, so those that want no step get no products.
        spare = jnp.where(is_wanted, goal.spare_evaluations - self._trial_cost, 0)

        def proposal() -> tuple[TrustRegion, jax.Array]:
            operator, own_goal = curvature(), Goal(goal.tol, spare)
            region, work = run.opt_state.propose(self.problem, run, operator, own_goal)
            return region, work.evaluations + (0 if operator is None else operator.evaluations)

        region, cost = control.cond(is_wanted, proposal, lambda: (run.opt_state, 0 * spare), run.x)
        return run._replace(opt_state=region, num_evaluations=run.num_evaluations + cost)

    def _reviewed(self, run: Run, trial: Trial) -> Run:
        """The run at `trial` if that is accepted, and otherwise with a shorter step."""
        problem, region, dtype = self.problem, run.opt_state, run.criticality.dtype
        run = run._replace(opt_state=None, num_evaluations=run.num_evaluations + 1)
        trial = Trial(*trees.cast_like(tuple(trial), (run.x, run.value, run.grads)))
        there = iteration.arrive(problem, run, trial)
        loss = jnp.where(there.is_running, trial.loss, jnp.nan)
        is_accepted, step = region.review(
            Trial(run.x, run.value.astype(dtype), trees.widen(run.grads)),
            Trial(trial.params, loss.astype(dtype), trees.widen(trial.gradient)),
        )
        radius = region.radius._replace(size=step.radius)
        if not problem.is_deterministic:
            stays = there, region.radius
            there, radius = control.cond(
                is_accepted, lambda: self._resampled(run, trial, region, step), lambda: stays, run.x
            )
        # The first evaluation after a pause only prepares the products, and is no step.
        there = there._replace(num_steps=run.num_steps + jnp.minimum(region.step.trial, 1))
        run = trees.select(is_accepted, there, run)
        region = region._replace(step=step, radius=radius)
        is_cut_off = ~is_accepted & jnp.isnan(loss) & ~region.moves(problem, run.x)
        return run.stop_if(is_cut_off, Status.NOT_FINITE)._replace(opt_state=region)

    def _resampled(
        self, run: Run, trial: Trial, region: TrustRegion, step: Step
    ) -> tuple[Run, Radius]:
        """The run with a fresh sample at the accepted point, and the next radius.

        Values on one sample say little of the next. So they may only halve the radius, and it then
        follows the fresh gradient, unless the two samples turn out to be alike.
        """
        value, grads, draw = self.problem.sample(run.draw, trial.params, run.key(run.draw.count))
        run = run._replace(draw=draw, num_evaluations=run.num_evaluations + 1)
        size = region.radius.size
        noisy = region.radius._replace(size=jnp.clip(step.radius, size / 2, size))
        noisy = noisy.after_step(
            step.vector, step.slope, step.prediction, region.scaled(grads), True
        )
        exact = region.radius._replace(size=step.radius)
        radius = trees.select(is_resampled(value, trial), noisy, exact)
        return iteration.arrive(self.problem, run, Trial(trial.params, value, grads)), radius

    @property
    def _trial_cost(self) -> int:
        return 1 if self.problem.is_deterministic else 2

    def least_cost(self, state: State) -> int:
        return self._trial_cost

    def start(self, key_data: jax.Array) -> State:
        """The first stage is empty, so that the first step already has its scales."""
        return super().start(key_data)._replace(stage_end=jnp.int32(0))

    def step(self, last: State) -> State:
        """With no `tol`, steps go on while each halves the loss, since verifying costs more."""
        state = super().step(last)
        run, is_relative = state.run, ~self.limits.is_absolute & self.problem.is_deterministic
        size, least = jnp.abs(run.value), trees.resolution(run.x) * (state.first_value - run.value)
        goes_on = is_relative & (last.run.value - run.value > size) & (size > least)
        goes_on &= (0 < run.criticality) & (run.criticality <= state.target)
        return state._replace(target=jnp.where(goes_on, run.criticality / 10, state.target))

    def is_substantial(self, step: Tree, run: Run) -> jax.Array:
        """At a kink the loss keeps falling in tiny steps, which lead nowhere."""
        length = termination.relative_length(step, run.opt_state.scale)
        return length > termination.default_tolerance(self.problem)

    def is_idle(self, progress: Progress) -> jax.Array:
        return progress.idle_steps >= _PATIENCE << progress.stalls

    def is_hopeless(self, progress: Progress) -> jax.Array:
        return progress.has_come_to_rest | (progress.stalls >= _MOST_STALLS)

    def verdict(self, state: State, grads: Tree, why: Occasion) -> Verdict:
        run, spare = state.run, self.spare(state)
        resolved = scaling.resolved_sizes(run.x, run.value, grads)
        greatest = trees.select(why.is_first & ~why.may_stop, resolved, state.greatest)
        at = dataclasses.replace(self.candidate(state, grads), greatest=greatest)
        # One scale for all is the first guess, since a random start says nothing of each.
        scale = trees.select(why.is_first, scaling.common(at.sizes), run.opt_state.scale)
        # A small budget is better spent on steps than on scales.
        is_wanted = (why.may_stop & (spare > 0)) | (why.may_rescale & (spare > FIRST_STAGE))
        if self.problem.is_quasi_newton and self.problem.is_deterministic:
            # Gradients are costly, so with a tol only slow progress or a likely saddle is verified.
            is_slow, is_suspect = why.may_rescale & ~why.is_first, _has_idle_variable(at)
            is_wanted &= ~self.limits.is_absolute | is_slow | (why.may_stop & is_suspect)
        return self.verified_if(is_wanted, state, at, scale, why)

    def resumed(self, run: Run, found: Verdict, why: Occasion, has_jumped: jax.Array) -> Run:
        restarts = why.is_first | has_jumped | (why.may_rescale & (found.balance.num_rounds > 1))
        fresh = TrustRegion.first(self.problem, run.grads, found.balance.scale)
        return run._replace(opt_state=trees.select(restarts, fresh, run.opt_state))


def _has_idle_variable(at: Candidate) -> jax.Array:
    """Whether a gradient entry is exactly 0 at its start or on a bound, as on a saddle."""

    def is_idle(x: jax.Array, start: jax.Array, g: jax.Array, down: Any, up: Any) -> jax.Array:
        return (g == 0) & (down != up) & ((x == start) | (down == 0) | (up == 0))

    return trees.some(jax.tree.map(is_idle, at.x, at.problem.start, at.grads, *at.room))
