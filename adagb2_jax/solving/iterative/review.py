"""The inspection after a round of steps, which ends the solve or sends it on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.problem import iteration
from adagb2_jax.problem.status import Status
from adagb2_jax.solving import scaling, verification
from adagb2_jax.solving.iterative import certificate
from adagb2_jax.solving.iterative.rescaled import Rescaled
from adagb2_jax.solving.iterative.search import Search, Stepper
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.trees import Tree

# With fewer evaluations than this to spare, they are better spent on steps.
_LEAST_FOR_SCALES = 64


class _Occasion(NamedTuple):
    """Why a stretch has ended.

    Attributes:
        grads: the gradient by which to judge the point.
        is_critical: whether the criticality meets the tolerance.
        may_stop: whether the solve ends here if the inspection agrees.
        rescales: whether the default optimizer is to have its scales checked.
    """

    grads: Tree
    is_critical: jax.Array
    is_stuck: jax.Array
    may_stop: jax.Array
    rescales: jax.Array


class Origin(NamedTuple):
    """Where a solve began."""

    x: Tree
    value: jax.Array


def review(stepper: Stepper, first: Origin, search: Search) -> tuple[Search, jax.Array]:
    """The search after the inspection that is due, and whether to go on."""
    problem, limits = stepper.problem, stepper.limits
    search, occasion = _occasion(stepper, search)
    found = _inspect(stepper, first, search, occasion)
    run = search.run._replace(num_evaluations=search.run.num_evaluations + found.evaluations)

    if not problem.has_default_optimizer:  # The user's optimizer is not to be outrun.
        found = found._replace(has_fallen=found.has_fallen & ~found.is_newton_step)
    is_settled = (found.shortfall <= 1) | (occasion.is_stuck & found.is_below_rounding)
    is_settled &= found.is_complete & ~limits.is_absolute
    is_minimum = occasion.may_stop & ~found.has_fallen
    run = run.stop_if(is_minimum & is_settled & found.is_plateau, Status.PLATEAU)
    run = run.stop_if(is_minimum & (is_settled | limits.is_absolute), Status.CONVERGED)
    if problem.is_deterministic:
        run = run.stop_if(stepper.is_hopeless(search) & ~found.has_fallen, Status.STALLED)

    jumps = found.has_fallen & run.is_running & (run.num_steps < limits.max_steps)
    run = control.once_if(
        jumps, lambda at: iteration.jump(problem, at, found.lower), run, run.criticality
    )
    if isinstance(stepper.optimizer, Rescaled):
        is_new = (
            (search.stage_end == 0) | jumps | (occasion.rescales & (found.survey.num_rounds > 1))
        )
        fresh = stepper.optimizer.restart(run.x, run.grads, found.survey.scale)
        run = run._replace(opt_state=trees.select(is_new, fresh, run.opt_state))

    # The criticality must fall as far as the step that remains has yet to.
    cut = jnp.clip(jnp.nan_to_num(0.5 / found.shortfall), 1e-3, 0.3)
    target = jnp.where(run.criticality > 0, cut * run.criticality, -1)
    target = jnp.where(occasion.may_stop & occasion.is_critical, target, search.target)
    search = stepper.after_inspection(
        search._replace(run=run, target=target), occasion.is_stuck, jumps
    )
    return search, stepper.can_step(search)


def _occasion(stepper: Stepper, search: Search) -> tuple[Search, _Occasion]:
    problem, limits, run = stepper.problem, stepper.limits, search.run
    can_step = stepper.can_step(search)
    if problem.is_deterministic:
        grads, is_critical = trees.widen(run.grads), run.criticality <= limits.tol
        # A run that is critical and out of steps gets the benefit of the loss's rounding.
        is_stuck = stepper.is_stuck(search) | (is_critical & ~can_step)
        may_stop = (run.criticality <= search.target) | is_stuck
        rescales = (run.num_steps >= search.stage_end) | is_stuck
    else:
        # A restart would forget what the radius has learnt of the noise.
        rescales, is_stuck = search.stage_end == 0, jnp.array(False)
        evidence = certificate.certify(problem, run, limits, is_wanted=~rescales)
        search = search._replace(run=evidence.run, mean_value=evidence.value)
        grads, is_critical, may_stop = evidence.gradient, evidence.may_stop, evidence.may_stop
    may_stop &= run.is_running & (is_critical | ~limits.is_absolute)
    rescales &= can_step & problem.has_default_optimizer
    return search, _Occasion(grads, is_critical, is_stuck, may_stop, rescales)


def _inspect(
    stepper: Stepper, first: Origin, search: Search, occasion: _Occasion
) -> verification.Findings:
    problem, limits, run = stepper.problem, stepper.limits, search.run
    vectors: tuple[Tree, ...] = run.x, occasion.grads, trees.widen(first.x), search.greatest
    if not problem.has_default_optimizer:
        problem = problem.packed(run.x)
        vectors = tuple(map(problem.packing.pack, vectors))
    x, grads, start, greatest = vectors
    if problem.has_default_optimizer:
        greatest = trees.select(
            (search.stage_end == 0) & ~occasion.may_stop,
            scaling.felt_sizes(x, run.value, grads),
            greatest,
        )
    site = verification.Site(problem, x, run.value, grads, start, greatest, run.draw)
    scale = scaling.or_else(site.sizes, 1)
    if problem.has_default_optimizer:
        # One scale for all is the first guess, since a random start says nothing of each.
        common = trees.scale(scaling.typical(site.sizes), optax.tree.ones_like(scale))
        scale = trees.select(search.stage_end == 0, common, run.opt_state.scale)
    spare = limits.max_evaluations - run.num_evaluations - 1

    def inspect() -> verification.Findings:
        return verification.inspect(
            site,
            limits,
            spare,
            scale=scale,
            decrease_so_far=(first.value - run.value).astype(run.criticality.dtype),
            wants_step=occasion.may_stop & ~limits.is_absolute,
            may_stop=occasion.may_stop,
            is_stuck=occasion.may_stop & occasion.is_stuck,
        )

    is_wanted = (occasion.may_stop & (spare > 0)) | (
        occasion.rescales & (spare > _LEAST_FOR_SCALES)
    )
    if problem.is_quasi_newton and problem.is_deterministic:
        # Gradients are dear, and a tol vouches for the units. So only trouble calls for a look.
        is_slow = occasion.rescales & (search.stage_end > 0)
        is_wanted &= ~limits.is_absolute | is_slow | (occasion.may_stop & _has_idle_variable(site))
    nothing = verification.Findings.of_nothing(x, scale)
    found = control.cond(is_wanted, inspect, lambda: nothing, run.criticality)
    if problem.has_default_optimizer:
        return found
    return found._replace(lower=problem.packing.unpack(found.lower))


def _has_idle_variable(site: verification.Site) -> jax.Array:
    """Descent leads away from a saddle, but not in a variable that starts or lands right on it."""

    def is_idle(x: jax.Array, start: jax.Array, g: jax.Array, down: Any, up: Any) -> jax.Array:
        return (g == 0) & (down != up) & ((x == start) | (down == 0) | (up == 0))

    return trees.some(
        jax.tree.map(is_idle, trees.widen(site.x), site.start, site.grads, *site.room)
    )
