"""The search by an optimizer of the user's, which sees the user's tree in the user's units."""

import dataclasses

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Goal
from adagb2_jax.problem import Run, iteration
from adagb2_jax.solving import scaling
from adagb2_jax.solving.iterative.convergence import Progress
from adagb2_jax.solving.iterative.search import IterativeSearch, Occasion, State
from adagb2_jax.solving.verification.verdict import Verdict
from adagb2_jax.vectors import Tree

# The steps that may pass without a gain, since momentum can oscillate for long. Empirical.
_PATIENCE = 100


class UsersSearch(IterativeSearch):
    def first_run(self, key: jax.Array) -> Run:
        return iteration.start(self.problem, self.problem.optimizer, key)

    def advance(self, run: Run, goal: Goal) -> Run:
        goal = goal._replace(tol=jnp.maximum(goal.tol, 0))
        return iteration.advance(self.problem, self.problem.optimizer, run, goal)

    def is_idle(self, progress: Progress) -> jax.Array:
        return (progress.idle_steps >= _PATIENCE) & ~self.limits.has_tol

    def verdict(self, state: State, grads: Tree, why: Occasion) -> Verdict:
        at, problem = self.candidate(state, grads), self.problem.packed()
        x, grads, greatest = map(problem.packing.pack, (at.x, at.grads, at.greatest))
        at = dataclasses.replace(at, problem=problem, x=x, grads=grads, greatest=greatest)
        is_wanted = why.may_stop & (self.spare(state) > 0)
        found = self.verified_if(is_wanted, state, at, scaling.or_else(at.sizes, 1), why)
        x, grads = map(problem.packing.unpack, (found.lower.params, found.lower.gradient))
        return found._replace(
            lower=found.lower._replace(params=x, gradient=grads),
            # Newton's step is left for the optimizer to take, since the result is to be its own.
            has_fallen=found.has_fallen & ~found.is_newton_step,
        )
