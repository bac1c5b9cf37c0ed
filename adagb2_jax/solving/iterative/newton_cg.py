"""The default search for many variables: a trust-region Newton-CG method on a packed problem.

A verification also estimates the variables' scales, and the trust region begins anew when they have
changed.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import Goal
from adagb2_jax.problem import Run, iteration
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.iterative import newton_iteration
from adagb2_jax.solving.iterative.convergence import Progress
from adagb2_jax.solving.iterative.region import TrustRegion
from adagb2_jax.solving.iterative.search import FIRST_STAGE, IterativeSearch, Occasion, State
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.solving.verification.verdict import Verdict
from adagb2_jax.vectors import Tree, trees

# Newton's steps gain or fail at once. So the search waits only this many steps for a gain, twice as
# long after each stall, and gives up after this many stalls. Both are empirical.
_PATIENCE, _MOST_STALLS = 4, 3


class NewtonCgSearch(IterativeSearch):
    def first_run(self, key: jax.Array) -> Run:
        run = iteration.start(self.problem, None, key)
        ones = optax.tree.ones_like(trees.widen(run.x))
        return run._replace(opt_state=TrustRegion.first(self.problem, ones, ones))

    def advance(self, run: Run, goal: Goal) -> Run:
        return newton_iteration.advance(self.problem, run, goal, self.limits.max_steps)

    def least_cost(self, state: State) -> int:
        return newton_iteration.least_cost(self.problem)

    def start(self, key_data: jax.Array) -> State:
        """The first stage is empty, so that the first step already has its scales."""
        return super().start(key_data)._replace(stage_end=jnp.int32(0))

    def step(self, last: State) -> State:
        """With no `tol`, steps go on while each halves the loss, since verifying costs more."""
        state = super().step(last)
        run, magnitude = state.run, jnp.abs(state.run.value)
        negligible = trees.resolution(run.x) * (state.first_value - run.value)
        goes_on = (last.run.value - run.value > magnitude) & (magnitude > negligible)
        goes_on &= ~self.limits.has_tol & self.problem.is_deterministic & self.can_step(state)
        goes_on &= (run.criticality > 0) & (run.criticality <= state.target)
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
            is_wanted &= ~self.limits.has_tol | is_slow | (why.may_stop & is_suspect)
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
