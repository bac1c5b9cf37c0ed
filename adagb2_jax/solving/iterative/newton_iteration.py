"""One iteration of the trust-region Newton-CG method (Nocedal and Wright, Algorithm 4.1).

It evaluates one trial point, and shortens the step if that is rejected. The run's `opt_state` is a
`TrustRegion`, which holds the step that is pending. With exact derivatives CG proposes the next
step after the evaluation, and shares its pass through the loss. Otherwise it proposes one before.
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
from adagb2_jax.vectors import Tree, control, trees


def advance(problem: Problem, run: Run, goal: Goal, max_steps: jax.Array) -> Run:
    if problem.is_deterministic and not problem.is_quasi_newton:
        trial, operator = _expansion(problem, run, run.opt_state.trial_point(problem, run.x))
        run = _reviewed(problem, run, trial)
        goes_on = (run.criticality > goal.tol) & (run.num_steps < max_steps)
        return _proposed(problem, run, goal, lambda: operator, goes_on)

    def curvature() -> Operator | None:
        if problem.is_quasi_newton:
            return None
        return _expansion(problem, run, run.x)[1]._replace(evaluations=1)

    # A random loss judges the step on the sample that proposed it.
    run = _proposed(problem, run, goal, curvature, True)
    x = run.opt_state.trial_point(problem, run.x)
    value, grads = jax.value_and_grad(problem.value_fn(run.x, run.draw))(x)
    return _reviewed(problem, run, Trial(x, value, grads))


def least_cost(problem: Problem) -> int:
    """Beside the trial point, a random loss takes a pass for the products and a new sample."""
    return 1 if problem.is_deterministic else 3


def _expansion(problem: Problem, run: Run, x: Tree) -> tuple[Trial, Operator]:
    """The loss and its gradient at x, and B there, on the run's sample."""
    region, unit = run.opt_state, jnp.ones_like(run.criticality)
    if any(leaf.dtype == jnp.float16 for leaf in jax.tree.leaves(x)):
        # Products would overflow, unless the loss is scaled to a gradient of about 1.
        unit = region.unit / trees.largest(region.scale)
    value, grads, linear = problem.linearize(x, run.draw, unit)
    product = as_operator(linear, x).product
    operator = Operator(lambda vector: (trees.scale(unit, product(vector)[0]), 1))
    return Trial(
        x, value * unit.astype(value.dtype), trees.scale(unit, trees.widen(grads))
    ), operator


def _proposed(
    problem: Problem, run: Run, goal: Goal, curvature: Callable[[], Operator | None], is_wanted: Any
) -> Run:
    """The run with a new step, unless a shortened one is pending."""
    is_wanted &= run.is_running & (run.opt_state.step.attempt == 0)
    # Under vmap the branch is taken in all lanes, so those that want no step get no products.
    spare = jnp.where(is_wanted, goal.spare_evaluations - least_cost(problem), 0)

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
    num_steps = jnp.where(region.step.attempt > 0, there.num_steps, run.num_steps)
    run = trees.select(is_accepted, there._replace(num_steps=num_steps), run)
    is_blocked = ~is_accepted & jnp.isnan(loss) & (region.step.slope < 0)
    region = region._replace(step=step, radius=radius)
    run = run.stop_if(is_blocked & ~region.moves(problem, run.x), Status.NOT_FINITE)
    return run._replace(opt_state=region)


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
