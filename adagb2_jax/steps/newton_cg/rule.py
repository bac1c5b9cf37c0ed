"""s_k by projected truncated conjugate gradients, within an adaptive inner radius.

This is a trust-region Newton-CG method (Steihaug 1983). For bounds, compare Lin and Moré (1999).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.curvature.protocol import Packable
from adagb2_jax.settings import check_callable, check_count
from adagb2_jax.steps.newton_cg import active_set_cg, projected_cg, trials, truncation
from adagb2_jax.steps.newton_cg.preconditioner import MEMORY_SIZE, Preconditioner
from adagb2_jax.steps.newton_cg.radius import Radius, is_resampled
from adagb2_jax.steps.newton_cg.users_preconditioner import guarded
from adagb2_jax.steps.protocol import Rule, check_admissibility_settings
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import Tree, trees

# The evaluations that CG leaves in a budget, for the trial points of its step.
_RESERVED_EVALUATIONS = 3


class NewtonCgState(NamedTuple):
    """The state of `newton_cg`.

    Attributes:
        radius: the inner radius rho, a bound on every |s_i|, and its record.
        first_gradient_norm: the first that was not 0. CG's tolerance tightens as the norm falls.
        last_step: s_{k-1}.
        last_slope: g_{k-1}'s_{k-1}.
        last_prediction: the decrease that the model predicted for s_{k-1}.
        num_rejected: trial points that were rejected.
        preconditioner: None if `memory_size` is 0.
        trial: None unless values are checked.
    """

    radius: Radius
    first_gradient_norm: jax.Array
    last_step: Tree
    last_slope: jax.Array
    last_prediction: jax.Array
    num_rejected: jax.Array
    preconditioner: Preconditioner | None
    trial: Trial | None

    def last_trial(self) -> Trial | None:
        return self.trial


# A step, its product with B_k, the next state, and the cost.
_Outcome = tuple[Tree, Tree, NewtonCgState, Work]


def newton_cg(
    *,
    radius_factor: float = 1e12,
    decrease_fraction: float = 1e-6,
    check_values: bool = False,
    max_products: int = truncation.MOST_PRODUCTS,
    memory_size: int = MEMORY_SIZE,
    preconditioner: Callable[..., Tree] | None = None,
) -> Rule:
    """A matrix-free Newton step: projected CG on the quadratic model, from the Cauchy point.

    With the default kappa_s, Delta_k hardly limits the step, and the learning rate hardly matters.
    An inner trust radius sets the length: it shrinks when the loss falls much less than the model
    predicted, and grows when the two agree. As in the paper, no function value is needed,
    since the gradients before and after a step tell the decrease. Under noise the later gradient
    is a fresh sample, so the radius shrinks when steps only fit their own batch.

    Args:
        radius_factor: kappa_s >= 1: how many times AdaGrad's step, Delta, a step may be.
        decrease_fraction: tau in (0, 1]: the least share of the Cauchy step's decrease.
        check_values: evaluate `value_fn` at the end of each step, inside the box, and shorten the
            step while the loss does not fall or is not finite. Pass the current loss to `update`
            as `value=` to save an evaluation.
        max_products: the most products in one run of CG.
        memory_size: the past steps that precondition CG, at two parameter-sized vectors each.
            0 is plain CG, which is faster where products are as cheap as a few passes over memory.
        preconditioner: `preconditioner(params, vector)` returns about B_k^-1 times `vector`, and
            takes the place of that memory. It is applied to the free entries alone, and is left
            out for the rest of a step once its result is not finite or points uphill. If it names
            further arguments, they are filled from the keywords of `update`.

    Example:
        >>> import jax, jax.numpy as jnp, optax, adagb2_jax as ab
        >>> loss = lambda x: (x[0] + x[1] - 1) ** 2 + 0.01 * (x[0] - x[1] - 0.5) ** 2
        >>> rule = ab.steps.newton_cg(check_values=True)
        >>> tx = ab.adagb2(lower=0.0, curvature=ab.curvature.hessian(), step=rule)
        >>> x = jnp.array([0.5, 0.5])
        >>> updates, _ = tx.update(jax.grad(loss)(x), tx.init(x), x, value_fn=loss)
        >>> print("%.3f %.3f" % tuple(optax.apply_updates(x, updates)))
        0.750 0.250
    """
    check_admissibility_settings(radius_factor, decrease_fraction)
    check_count("max_products", max_products)
    check_count("memory_size", memory_size, at_least=0)
    if preconditioner is not None:
        check_callable("preconditioner", preconditioner, "(params, vector) -> about B^-1 @ vector")
        memory_size = 0
    return _NewtonCg(
        radius_factor, decrease_fraction, check_values, max_products, memory_size, preconditioner
    )


@dataclasses.dataclass(frozen=True)
class _NewtonCg(Packable):
    radius_factor: float
    decrease_fraction: float
    check_values: bool
    max_products: int
    memory_size: int
    preconditioner: Callable[..., Tree] | None

    def init(self, params: Tree) -> NewtonCgState:
        def scalar(value: float) -> jax.Array:
            return jnp.full((), value, trees.scalar_dtype(params))

        memory = Preconditioner.identity(self.memory_size, params) if self.memory_size else None
        trial = None
        if self.check_values:
            nowhere = jax.tree.map(lambda x: jnp.zeros_like(x, trees.dtype_of(x)), params)
            trial = Trial(nowhere, scalar(0), trees.working_zeros(params))
        return NewtonCgState(
            radius=Radius(scalar(0), jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)),
            first_gradient_norm=scalar(0),
            last_step=trees.working_zeros(params),
            last_slope=scalar(0),
            last_prediction=scalar(0),
            num_rejected=jnp.zeros((), jnp.int32),
            preconditioner=memory,
            trial=trial,
        )

    def choose(self, state: NewtonCgState, problem: Subproblem) -> tuple[Tree, NewtonCgState, Work]:
        packing = problem.point.packing
        state, gradient_norm = packing.pack_within(state), trees.norm(problem.gradient)
        is_first = state.first_gradient_norm == 0
        state = state._replace(
            first_gradient_norm=jnp.where(is_first, gradient_norm, state.first_gradient_norm)
        )
        find = self._unchecked_step if state.trial is None else self._checked_step
        step, product, state, work = find(state, problem)
        memory = state.preconditioner
        state = state._replace(
            last_step=step,
            last_slope=trees.dot(problem.gradient, step),
            last_prediction=-problem.value(step, product),
            preconditioner=None if memory is None else memory.remember(step, product),
        )
        return step, packing.unpack_within(state), work

    def _unchecked_step(self, state: NewtonCgState, problem: Subproblem) -> _Outcome:
        radius = _judge_last_step(state, problem, is_noisy=False)
        # No value is checked, so the first step is no longer than s^Q.
        size = jnp.where(radius.size > 0, radius.size, trees.largest(problem.cauchy_step))
        state = state._replace(radius=radius._replace(size=size))
        step, product, work = self._solve(state, problem, _spare_evaluations(problem))
        return step, product, state, work

    def _checked_step(self, state: NewtonCgState, problem: Subproblem) -> _Outcome:
        assert state.trial is not None
        point = problem.point
        loss_fn = point.value_fn("steps.newton_cg(check_values=True)")
        loss, work = point.keywords.get("value"), Work()
        if loss is None:
            loss, work = loss_fn(point.params), Work(evaluations=1)
        loss = jnp.asarray(loss, state.trial.loss.dtype)

        # If the loss here is not what the last trial saw, it has been sampled anew. Values on one
        # sample say little of the next, so then the fresh gradient steers the radius.
        is_noisy = (point.count > 0) & is_resampled(loss, state.trial)
        radius = trees.select(is_noisy, _judge_last_step(state, problem, is_noisy), state.radius)
        # A random loss cannot check a long first step either, so that is no longer than s^Q.
        first_size = 1 if point.keyword("key") is None else trees.largest(problem.cauchy_step)
        radius = radius._replace(size=jnp.where(radius.size > 0, radius.size, first_size))
        spare = _spare_evaluations(problem) - work.evaluations
        step, product, cg_work = self._solve(state._replace(radius=radius), problem, spare)

        spare -= cg_work.evaluations
        accepted = trials.backtrack(
            problem, step, product, radius.size, loss_fn, loss, self.decrease_fraction, spare
        )
        step, product = trees.add_scaled(
            trees.scale(accepted.own, (step, product)),
            accepted.cauchy,
            (problem.cauchy_step, problem.cauchy_product),
        )
        noisy_size = jnp.clip(accepted.radius, radius.size / 2, radius.size)
        state = state._replace(
            radius=radius._replace(size=jnp.where(is_noisy, noisy_size, accepted.radius)),
            num_rejected=state.num_rejected + accepted.evaluations - 1,
            trial=accepted.trial,
        )
        return step, product, state, work.plus(cg_work).plus(Work(evaluations=accepted.evaluations))

    def _solve(
        self, state: NewtonCgState, problem: Subproblem, spare_evaluations: jax.Array
    ) -> tuple[Tree, Tree, Work]:
        """An admissible step within the radius, as far as tau allows; its product; the cost."""
        radius, gradient_norm = state.radius.size, trees.norm(problem.gradient)
        finest, point = trees.resolution(problem.gradient) ** 0.5, problem.point
        forcing = truncation.forcing(gradient_norm / state.first_gradient_norm, finest)
        target = (finest if problem.products_are_free else forcing) * gradient_norm
        tol = 0 if point.goal is None else point.goal.tol

        def wants_more(residual: jax.Array, work: Work) -> jax.Array:
            is_wanted = truncation.is_rough(residual, work, target, tol) & ~problem.fell_back
            is_affordable = work.evaluations + _RESERVED_EVALUATIONS < spare_evaluations
            return is_wanted & is_affordable & (work.products < self.max_products)

        def wants_more_on_this_face(at: active_set_cg.Solution, work: Work) -> jax.Array:
            room = point.box.room(point.params)
            stays = problem.products_are_free or truncation.stay_pressed(
                point.grads, room, at, work
            )
            return wants_more(at.residual_norm, work) & stays

        least = problem.least_cauchy_fraction(self.decrease_fraction)
        length = trees.largest(problem.cauchy_step)
        fraction = jnp.where(radius < length, jnp.maximum(radius / length, least), 1)
        # Under noise d is biased away from a near bound. So where the radius would end the step on
        # s^Q, CG takes over from as early as tau allows, and follows the gradient itself.
        fraction = jnp.where(state.radius.sees_noise & (fraction < 1), least, fraction)
        start = trees.scale(fraction, (problem.cauchy_step, problem.cauchy_product))
        limits = problem.limits(self.radius_factor)
        if self.preconditioner is not None:
            is_line_minimum = (problem.gamma < 1) & (fraction == 1)
            found, work = active_set_cg.solve(
                problem.product,
                problem.gradient,
                limits,
                wants_more_on_this_face,
                radius=radius,
                start=active_set_cg.Start(start[0], start[1], is_line_minimum),
                precondition=guarded(self.preconditioner, point),
            )
            step, product = found.step, trees.add_scaled(found.residual, -1, problem.gradient)
        else:
            step, product, work = projected_cg.solve(
                problem, fraction, limits, radius, state.preconditioner, wants_more
            )
        # CG can only lose ground on a product that is not symmetric, or not linear.
        is_better = problem.value(step, product) <= problem.value(*start)
        step, product = trees.select(is_better, (step, product), start)
        return step, product, work


def _judge_last_step(
    state: NewtonCgState, problem: Subproblem, is_noisy: jax.Array | bool
) -> Radius:
    last = state.last_step, state.last_slope, state.last_prediction
    return state.radius.after_step(*last, problem.point.grads, is_noisy)


def _spare_evaluations(problem: Subproblem) -> jax.Array:
    """What is left of the budget that `minimize` sets."""
    goal = problem.point.goal
    budget = jnp.iinfo(jnp.int32).max if goal is None else goal.spare_evaluations
    return jnp.asarray(budget - problem.work.evaluations, jnp.int32)
