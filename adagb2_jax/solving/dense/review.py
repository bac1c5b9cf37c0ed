"""The inspection of a dense search whose end is in doubt."""

import jax.numpy as jnp

from adagb2_jax.problem.definition import Problem
from adagb2_jax.problem.status import Status
from adagb2_jax.solving import scaling, verification
from adagb2_jax.solving.dense import nonsmooth
from adagb2_jax.solving.dense.search import RESUME, Outcome
from adagb2_jax.solving.termination import Limits
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


def inspected(problem: Problem, x0: Tree, outcome: Outcome, limits: Limits) -> Outcome:
    at, history = outcome.at, outcome.history
    start = problem.box.project(problem.packing.pack(x0))
    site = verification.Site(problem, *at, start, history.greatest, problem.oracle.init(x0))
    is_stuck = outcome.status == Status.STALLED.value
    is_short_of_goal = is_stuck | ~limits.is_absolute
    # The search that follows an escape must be able to pay for its first evaluation.
    spare = limits.max_evaluations - history.num_evaluations - (1 + start.size)
    found = verification.inspect(
        site,
        limits,
        jnp.where(outcome.is_doubtful, spare, 0),
        scale=scaling.or_else(site.sizes, 1),
        decrease_so_far=history.first_loss - at.loss,
        wants_step=is_short_of_goal,
        may_stop=outcome.is_doubtful,
        is_stuck=is_short_of_goal,
    )
    is_settled = ~limits.is_absolute & (found.is_below_rounding | (found.shortfall <= 1))
    is_stalled = is_stuck & ~is_settled
    spent = found.evaluations
    has_fallen, lower = found.has_fallen, found.lower
    if problem.second_order.is_exact:
        has_kink = outcome.is_doubtful & is_stalled & ~found.is_below_rounding & ~has_fallen
        lowest, is_unfinished, cost = nonsmooth.follow(site, jnp.where(has_kink, spare - spent, 0))
        has_fallen |= is_unfinished
        at, spent = trees.select(has_kink, lowest, at), spent + cost
        lower = jnp.where(has_kink, lowest.params, lower)

    resumes = has_fallen & (history.num_steps < limits.max_steps)
    status = jnp.int32(Status.CONVERGED.value)
    for reason, holds in {
        Status.STALLED.value: is_stalled,
        Status.PLATEAU.value: found.is_plateau & ~limits.is_absolute,
        Status.MAX_EVALUATIONS.value: ~found.is_complete & is_short_of_goal,
        Status.MAX_STEPS.value: has_fallen,
        RESUME: resumes,
    }.items():
        status = jnp.where(holds, reason, status)
    return Outcome(
        at=at._replace(params=jnp.where(resumes, lower, at.params)),
        criticality=problem.box.criticality(at.params, at.gradient),
        status=status,
        is_doubtful=jnp.array(False),
        history=history._replace(
            num_steps=history.num_steps + resumes.astype(jnp.int32),
            num_evaluations=history.num_evaluations + spent,
        ),
    )
