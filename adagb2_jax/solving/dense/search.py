"""A trust-region method with the whole matrix B, for few variables. `problem` is flattened.

An iteration evaluates one trial point, accepts or rejects it, forms B there if that is needed,
proposes the next point, and tests for termination (Nocedal and Wright, Algorithm 4.1). So the
program holds the loss once, and under `vmap` no lane waits while another backtracks.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.problem import Problem, Status
from adagb2_jax.solving import scaling
from adagb2_jax.solving.dense import approach, nonsmooth
from adagb2_jax.solving.dense.approach import Approach
from adagb2_jax.solving.dense.convergence import Iterate, Progress
from adagb2_jax.solving.dense.region import TrustRegion
from adagb2_jax.solving.result import Result, result_of
from adagb2_jax.solving.rounds import APPROACH, END, STEP, VERIFY
from adagb2_jax.solving.termination import Limits
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.solving.verification.verdict import verify
from adagb2_jax.steps import agreement
from adagb2_jax.vectors import control, trees


class State(NamedTuple):
    """The state of the search.

    Attributes:
        now: the last accepted point.
        trial_point: the point that is to be evaluated next, in the user's units.
        restarts: whether new scales and a new trust region begin there.
        is_blocked: whether a point has been rejected for a NaN derivative alone, with no full
            Newton step since. The search may then seem to converge at the edge of such points.
        status: `STOPPED` while the search goes on.
        is_unverified: whether `status` has yet to be verified.
        approach: the BFGS steps after the first iteration; None if they do not suit the problem.
    """

    now: Iterate
    trial_point: jax.Array
    progress: Progress
    restarts: jax.Array
    is_blocked: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array
    is_unverified: jax.Array
    approach: Approach | None


class _Review(NamedTuple):
    """What the evaluation of a trial point has shown.

    Attributes:
        is_sound: whether the loss and its gradient are finite at the point that is now current.
        is_outgrown: whether x or the gradient is so far from its scale that new ones are needed.
    """

    has_stepped: jax.Array
    is_sound: jax.Array
    is_outgrown: jax.Array
    is_blocked: jax.Array
    evaluations: jax.Array


@dataclasses.dataclass(frozen=True)
class DenseSearch:
    problem: Problem
    limits: Limits

    def start(self, key_data: jax.Array) -> State:
        x, none = self.problem.start, jnp.int32(0)
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        region, matrix = TrustRegion.first(zeros), jnp.diag(zeros)
        going, yes = jnp.int32(Status.STOPPED.value), jnp.array(True)
        now = Iterate(x, Trial(zeros, zero, zeros), zero, yes, matrix, region, zeros, zero, zero)
        unbegun = Approach(matrix, zero, ~yes) if approach.suits(self.problem) else None
        progress = Progress.none(x.dtype)
        return State(now, x, progress, yes, ~yes, none, none, going, ~yes, unbegun)

    def phase(self, state: State) -> jax.Array:
        stepping = (
            STEP if state.approach is None else jnp.where(state.approach.goes_on, APPROACH, STEP)
        )
        goes_on = state.status == Status.STOPPED.value
        return jnp.where(goes_on, stepping, jnp.where(state.is_unverified, VERIFY, END))

    @property
    def iterations(self) -> dict[int, Callable[[State], State]]:
        first = {APPROACH: self.approach_step} if approach.suits(self.problem) else {}
        return first | {STEP: self.step}

    def approach_step(self, last: State) -> State:
        assert last.approach is not None
        found, now, is_accepted = last.approach.step(self.problem, last.now)
        goes_on = found.goes_on & (
            last.num_evaluations < approach.budget(self.problem, self.limits)
        )
        goes_on &= ~self.limits.is_met(now.criticality)
        return last._replace(
            # The next Newton iteration has no step to review, and evaluates B at this point.
            now=now._replace(region=now.region._replace(last_length=0 * now.region.last_length)),
            trial_point=now.x,
            progress=Progress.none(now.scale.dtype),
            num_steps=last.num_steps + is_accepted.astype(jnp.int32),
            num_evaluations=last.num_evaluations + 1,
            approach=found._replace(goes_on=goes_on),
        )

    def step(self, last: State) -> State:
        problem, limits = self.problem, self.limits
        now, review = self._reviewed(last)
        x, scale, unit = now.x, now.scale, now.unit
        given = scaling.prefer_given(problem.scale, jnp.zeros_like(x)) / scale
        down, up = (side / scale for side in scaling.room(problem.box, x))

        # Under vmap, a lane that has ended must not prolong the subproblem's loop. Nor is a step
        # needed if BFGS steps come next, which use only the region's lengths.
        approaches = (last.num_evaluations == 0) & ~limits.is_met(now.criticality)
        approaches &= approach.suits(problem) & (approach.budget(problem, limits) > x.size)
        wants_step = (self.phase(last) == STEP) & review.is_sound & ~approaches
        at = Trial(now.at.params, now.at.loss / unit, now.at.gradient / unit)
        step, region = now.region.propose(
            at, now.matrix / unit, (down, up), given, wants_step, not problem.is_curvature_exact
        )
        now = now._replace(region=region)

        progress = trees.select(last.restarts, Progress.none(x.dtype), last.progress)
        progress, is_stuck, has_converged = progress.after(now, step, given, limits)
        is_steep = jnp.where(limits.has_tol, now.criticality > limits.tol, now.is_steep(down, up))
        is_cut_short = review.is_blocked & (has_converged | is_stuck) & is_steep
        num_steps = last.num_steps + review.has_stepped.astype(jnp.int32)
        num_evaluations = last.num_evaluations + review.evaluations
        status = _first_of(
            (problem.box.is_empty(), Status.INVALID_BOUNDS),
            (~review.is_sound | is_cut_short, Status.NOT_FINITE),
            (has_converged & ~approaches, Status.CONVERGED),
            (is_stuck & ~review.is_outgrown & ~approaches, Status.STALLED),
            (num_steps >= limits.max_steps, Status.MAX_STEPS),
            (num_evaluations > limits.max_evaluations - 1 - x.size, Status.MAX_EVALUATIONS),
            otherwise=Status.STOPPED,
        )
        is_suspect = now.is_suspect((down, up), problem)
        # A negligible step on a steep slope may come from the curvature of a smoothed kink.
        is_suspect |= is_steep & (now.criticality > limits.tol) & problem.is_curvature_exact
        is_suspect &= status == Status.CONVERGED.value
        step = jnp.where(review.is_outgrown, 0, scale * scaling.past_bounds(step, down, up))
        return State(
            now=now,
            trial_point=problem.box.project(x + step),
            progress=progress,
            restarts=review.is_outgrown,
            is_blocked=review.is_blocked,
            num_steps=num_steps,
            num_evaluations=num_evaluations,
            status=status,
            is_unverified=is_suspect | (status == Status.STALLED.value),
            approach=None if last.approach is None else Approach.at(now, approaches),
        )

    def _reviewed(self, last: State) -> tuple[Iterate, _Review]:
        """Evaluates the trial point, and moves there if the loss has fallen enough."""
        problem, old, x, restarts = self.problem, last.now, last.trial_point, last.restarts
        greatest = jnp.maximum(old.region.greatest * old.scale, jnp.abs(x))
        scale = jnp.where(restarts, self._scale(x, greatest), old.scale)
        loss, gradient, form_matrix = problem.expand(x, scale)
        criticality = problem.box.criticality(x, gradient / scale)
        is_finite = jnp.isfinite(loss) & jnp.isfinite(criticality)
        slope = trees.largest(jnp.where(jnp.isfinite(gradient), gradient, 0))
        unit = jnp.where(restarts, scaling.power_of_two(slope), old.unit)

        trial = Trial(x / scale, jnp.where(is_finite | restarts, loss, jnp.nan), gradient)
        ratio, region = old.region.review(old.at, trial, unit)
        region = trees.select(restarts, TrustRegion.first(greatest / scale), region)
        has_moved = ~restarts & jnp.any(trial.params != old.at.params)
        is_accepted = (ratio >= agreement.ACCEPTABLE) | ~has_moved

        if problem.is_curvature_exact:
            keeps_matrix = old.can_keep_matrix(trial, is_free=~problem.box.is_pressed(x, gradient))
            keeps_matrix &= has_moved & (ratio > agreement.GOOD) & ~self.limits.is_met(criticality)
            # Under vmap, a lane that has ended must not make the others pay for a Hessian.
            renews_matrix = is_accepted & ~keeps_matrix & (self.phase(last) == STEP)
            matrix = control.cond(
                control.in_any_lane(renews_matrix), form_matrix, lambda: old.matrix, x
            )
            products = renews_matrix.astype(jnp.int32) * x.size
        else:  # A fit's gradient comes from its Jacobian, and J'J then costs little.
            renews_matrix, matrix, products = is_accepted, form_matrix(), jnp.int32(x.size)

        evaluated = x, trial, criticality, renews_matrix
        x, at, criticality, is_current = trees.select(is_accepted, evaluated, old[:4])
        matrix = jnp.where(renews_matrix, matrix, old.matrix)
        first_loss = jnp.where(last.num_evaluations == 0, loss, old.first_loss)
        now = Iterate(x, at, criticality, is_current, matrix, region, scale, unit, first_loss)

        is_outgrown = jnp.any(jnp.abs(at.params) > _extent(x) ** 0.25)
        is_outgrown |= is_accepted & (slope > 0) & (slope * _extent(x) < unit)
        is_blocked = last.is_blocked & ~(is_accepted & old.proposes_newtons_step)
        is_blocked |= jnp.isfinite(loss) & jnp.any(jnp.isnan(gradient))
        has_stepped = is_accepted & has_moved
        return now, _Review(
            has_stepped, is_finite | ~restarts, is_outgrown, is_blocked, 1 + products
        )

    def verify(self, state: State) -> State:
        problem, limits, now = self.problem, self.limits, state.now
        x, grads = now.x, now.at.gradient / now.scale
        greatest, draw = now.region.greatest * now.scale, problem.oracle.init(problem.x0)
        at = Candidate(problem, x, now.at.loss, grads, now.first_loss, greatest, draw)
        is_due, is_stuck = state.is_unverified, state.status == Status.STALLED.value
        tries_newton = is_stuck | ~limits.has_tol
        # Enough evaluations are reserved for one iteration from a lower point, if one is found.
        spare = jnp.where(is_due, limits.max_evaluations - state.num_evaluations - 1 - x.size, 0)
        found = verify(at, limits, scaling.or_else(at.sizes, 1), spare, is_due, tries_newton)
        is_stuck &= limits.has_tol | ~(found.is_below_rounding | (found.remaining_step <= 1))

        has_fallen, spent = found.has_fallen, found.evaluations
        lowest = Trial(x, at.value, grads)
        if problem.is_curvature_exact:
            has_kink = is_stuck & ~has_fallen & ~found.is_below_rounding
            lowest, cost = nonsmooth.descend(at, jnp.where(has_kink, spare - spent, 0))
            spent += cost
        jumps = has_fallen & (state.num_steps < limits.max_steps)
        x, loss, grads = trees.select(jumps, found.lower, lowest)
        scaled = Trial(x / now.scale, loss, grads * now.scale)
        now = now._replace(x=x, at=scaled, criticality=problem.box.criticality(x, grads))

        resumes = jumps & ~found.is_ill_conditioned
        return state._replace(
            now=now,
            trial_point=x,
            restarts=resumes,
            num_steps=state.num_steps + jumps.astype(jnp.int32),
            num_evaluations=state.num_evaluations + spent,
            status=_first_of(
                (resumes, Status.STOPPED),
                (found.is_ill_conditioned, Status.ILL_CONDITIONED),
                (has_fallen, Status.MAX_STEPS),
                (~found.is_complete & tries_newton, Status.MAX_EVALUATIONS),
                (found.is_plateau & ~limits.has_tol, Status.PLATEAU),
                (is_stuck, Status.STALLED),
                otherwise=Status.CONVERGED,
            ),
            is_unverified=jnp.array(False),
        )

    def result(self, state: State) -> Result:
        return result_of(
            jnp.where(state.is_unverified, Status.STOPPED.value, state.status),
            x=self.problem.packing.unpack(state.now.x),
            value=state.now.at.loss,
            criticality=state.now.criticality,
            num_steps=state.num_steps,
            num_evaluations=state.num_evaluations,
        )

    def _scale(self, x: jax.Array, greatest: jax.Array) -> jax.Array:
        sizes = scaling.or_else(scaling.sizes(self.problem.box, x, greatest, self.problem.scale), 1)
        sizes = jnp.clip(sizes, 1 / _extent(x), _extent(x))
        return scaling.power_of_two(jnp.maximum(sizes, jnp.abs(x)))


def _extent(x: jax.Array) -> float:
    """The bound on a scale and its inverse, beyond which a gradient may leave the floats' range."""
    return float(jnp.finfo(x.dtype).tiny) ** -0.5


def _first_of(*cases: tuple[jax.Array, Status], otherwise: Status) -> jax.Array:
    status = jnp.int32(otherwise.value)
    for holds, reason in reversed(cases):
        status = jnp.where(holds, reason.value, status)
    return status
