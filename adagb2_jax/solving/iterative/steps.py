"""One iteration of the trust-region Newton-CG method (Nocedal and Wright, Algorithm 4.1).

It evaluates one trial point. If that is rejected, the step is shortened, and otherwise CG proposes
the next. The run's `opt_state` is a `TrustRegion`, which holds the step that is pending.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Goal, Trial
from adagb2_jax.curvature._autodiff import as_operator
from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.problem import Problem, Run, Status, iteration
from adagb2_jax.solving.iterative.region import Step, TrustRegion
from adagb2_jax.steps.newton_cg.radius import Radius, is_resampled
from adagb2_jax.vectors import control, trees


def advance(problem: Problem, run: Run, goal: Goal, max_steps: jax.Array) -> Run:
    if problem.is_deterministic and not problem.is_quasi_newton:
        # Here the pass that evaluates a trial point also prepares the next step's products.
        x = run.opt_state.trial_point(problem, run.x)
        value, grads, linear = problem.linearize(x)
        run = _reviewed(problem, run, Trial(x, value, grads))
        goes_on = (run.criticality > goal.tol) & (run.num_steps < max_steps)
        return _proposed(problem, run, goal, lambda: as_operator(linear, x), goes_on)

    def curvature() -> Operator | None:
        if problem.is_quasi_newton:
            return None
        return as_operator(problem.linearize(run.x, run.draw)[2], run.x)._replace(evaluations=1)

    # A random loss judges the step on the sample that proposed it.
    run = _proposed(problem, run, goal, curvature, True)
    x = run.opt_state.trial_point(problem, run.x)
    value, grads = jax.value_and_grad(problem.value_fn(run.x, run.draw))(x)
    return _reviewed(problem, run, Trial(x, value, grads))


def trial_cost(problem: Problem) -> int:
    """The evaluations at a trial point, where a random loss is also sampled anew."""
    return 1 if problem.is_deterministic else 2


def _proposed(
    problem: Problem, run: Run, goal: Goal, curvature: Callable[[], Operator | None], is_wanted: Any
) -> Run:
    """The run with a new step, unless a shortened one is pending."""
    is_wanted &= run.is_running & (run.opt_state.step.trial == 0)
    # Under vmap the branch is taken in all lanes, so those that want no step get no products.
    spare = jnp.where(is_wanted, goal.spare_evaluations - trial_cost(problem), 0)

    def proposal() -> tuple[TrustRegion, jax.Array]:
        operator = curvature()
        region, work = run.opt_state.propose(problem, run, operator, Goal(goal.tol, spare))
        return region, work.evaluations + (0 if operator is None else operator.evaluations)

    region, cost = control.cond(is_wanted, proposal, lambda: (run.opt_state, 0 * spare), run.x)
    return run._replace(opt_state=region, num_evaluations=run.num_evaluations + cost)


def _reviewed(problem: Problem, run: Run, trial: Trial) -> Run:
    """The run at `trial` if that is accepted, and otherwise with a shorter step."""
    region, dtype = run.opt_state, run.criticality.dtype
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
        there, radius = control.cond(
            is_accepted,
            lambda: _resampled(problem, run, trial, region, step),
            lambda: (run, region.radius),
            run.x,
        )
    # With no step pending, the evaluation was at x itself, and only prepared the products.
    there = there._replace(num_steps=run.num_steps + jnp.minimum(region.step.trial, 1))
    run = trees.select(is_accepted, there, run)
    region = region._replace(step=step, radius=radius)
    is_cut_off = ~is_accepted & jnp.isnan(loss) & ~region.moves(problem, run.x)
    return run.stop_if(is_cut_off, Status.NOT_FINITE)._replace(opt_state=region)


def _resampled(
    problem: Problem, run: Run, trial: Trial, region: TrustRegion, step: Step
) -> tuple[Run, Radius]:
    """The run with a fresh sample at the accepted point, and the next radius.

    Values on one sample say little of the next. So they may only halve the radius, and it then
    follows the fresh gradient, unless the two samples turn out to be alike.
    """
    value, grads, draw = problem.sample(run.draw, trial.params, run.key(run.draw.count))
    run = run._replace(draw=draw, num_evaluations=run.num_evaluations + 1)
    size, model = region.radius.size, (step.vector, step.slope, step.prediction)
    noisy = region.radius._replace(size=jnp.clip(step.radius, size / 2, size))
    noisy = noisy.after_step(*model, region.scaled(grads), is_noisy=True)
    exact = region.radius._replace(size=step.radius)
    radius = trees.select(is_resampled(value, trial), noisy, exact)
    return iteration.arrive(problem, run, Trial(trial.params, value, grads)), radius
