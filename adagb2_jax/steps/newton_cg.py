"""s_k by projected truncated conjugate gradients, within an adaptive inner radius."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax import _trees
from adagb2_jax._checks import check_count
from adagb2_jax._trees import Tree
from adagb2_jax.steps import _projected_cg, _trials
from adagb2_jax.steps._preconditioner import Preconditioner
from adagb2_jax.steps._trials import Trial
from adagb2_jax.steps.subproblem import Rule, Subproblem, Work, check_admissibility_settings

_LOOSEST_FORCING = 0.1
# What CG leaves of a budget, for the trials of its step.
_RESERVED_EVALUATIONS = 3


class NewtonCgState(NamedTuple):
    """The state of `newton_cg`.

    Attributes:
        radius: the inner radius rho, a bound on every |s_i|.
        first_gradient_norm: the first that was not 0. CG gets more exact as the norm falls from it.
        last_step: s_{k-1}.
        last_slope: g_{k-1}'s_{k-1}.
        last_prediction: the decrease that the model promised for s_{k-1}.
        num_rejected: trial points that were turned down.
        preconditioner: None if `memory_size` is 0.
        trial: None unless values are checked. `minimize` takes its next gradient from here.
    """

    radius: jax.Array
    first_gradient_norm: jax.Array
    last_step: Tree
    last_slope: jax.Array
    last_prediction: jax.Array
    num_rejected: jax.Array
    preconditioner: Preconditioner | None
    trial: Trial | None


def newton_cg(
    *,
    radius_factor: float = 1e12,
    decrease_fraction: float = 1e-6,
    check_values: bool = False,
    max_products: int = 250,
    memory_size: int = 5,
) -> Rule:
    """A matrix-free Newton step: projected CG on the quadratic model, from the Cauchy point.

    With the default kappa_s, Delta_k hardly limits the step, and the learning rate hardly matters.
    An inner radius does the steering: it shrinks when the loss falls much less than the model
    promised, and grows when the promise is kept. As in the paper, no function value is needed,
    since the gradients before and after a step tell the decrease. Under noise the later gradient
    is a fresh sample, so the radius shrinks when steps only fit their own batch.

    Args:
        radius_factor: kappa_s >= 1.
        decrease_fraction: tau in (0, 1]. The radius never cuts a step below what tau asks for.
        check_values: evaluate `value_fn` at the end of each step, inside the box, and shorten the
            step while the loss does not fall or is not finite. Pass the current loss to `update`
            as `value=` to save an evaluation.
        max_products: the most products in one run of CG.
        memory_size: the past steps that precondition CG, at two parameter-sized vectors each.
            0 is plain CG, which is faster where products are as cheap as a few passes over memory.

    Example:
        >>> import jax, jax.numpy as jnp, optax, adagb2_jax as ab
        >>> loss = lambda x: (x[0] + x[1] - 1) ** 2 + 0.01 * (x[0] - x[1] - 0.5) ** 2
        >>> tx = ab.adagb2(lower=0.0, curvature=ab.curvature.hessian(), step=ab.steps.newton_cg())
        >>> x = jnp.array([0.5, 0.5])
        >>> updates, _ = tx.update(jax.grad(loss)(x), tx.init(x), x, value_fn=loss)
        >>> print("%.3f %.3f" % tuple(optax.apply_updates(x, updates)))
        0.750 0.250
    """
    check_admissibility_settings(radius_factor, decrease_fraction)
    check_count("max_products", max_products)
    check_count("memory_size", memory_size, at_least=0)
    return _NewtonCg(radius_factor, decrease_fraction, check_values, max_products, memory_size)


@dataclasses.dataclass(frozen=True)
class _NewtonCg:
    radius_factor: float
    decrease_fraction: float
    check_values: bool
    max_products: int
    memory_size: int

    def init(self, params: Tree) -> NewtonCgState:
        def scalar(value: float) -> jax.Array:
            return jnp.full((), value, _trees.scalar_dtype(params))

        memory = Preconditioner.identity(self.memory_size, params) if self.memory_size else None
        trial = None
        if self.check_values:
            nowhere = jax.tree.map(lambda x: jnp.zeros_like(x, _trees.dtype_of(x)), params)
            trial = Trial(nowhere, scalar(0), _trees.working_zeros(params))
        return NewtonCgState(
            radius=scalar(1),
            first_gradient_norm=scalar(0),
            last_step=_trees.working_zeros(params),
            last_slope=scalar(0),
            last_prediction=scalar(0),
            num_rejected=jnp.zeros((), jnp.int32),
            preconditioner=memory,
            trial=trial,
        )

    def choose(self, state: NewtonCgState, problem: Subproblem) -> tuple[Tree, NewtonCgState, Work]:
        point, work = problem.point, Work()
        decrease = _trials.decrease_by_gradients(state.last_step, state.last_slope, point.grads)
        radius = _trials.next_radius(
            state.radius, _trees.largest(state.last_step), decrease / state.last_prediction
        )
        if state.trial is not None:
            loss_fn = point.value_fn("steps.newton_cg(check_values=True)")
            loss = point.keywords.get("value")
            if loss is None:
                loss, work = loss_fn(point.params), Work(evaluations=1)
            loss = jnp.asarray(loss, radius.dtype)
            # If the loss here is not what the last trial saw, it has been sampled anew. Values on
            # one sample then say little of the next, and only the fresh gradient may widen rho.
            rounding = 100 * _trees.resolution(point.params) * jnp.abs(loss)
            is_same_loss = (point.count == 0) | (jnp.abs(loss - state.trial.loss) <= rounding)
            radius = jnp.where(is_same_loss, state.radius, radius)

        gradient_norm = _trees.norm(problem.gradient)
        first_norm = jnp.where(
            state.first_gradient_norm > 0, state.first_gradient_norm, gradient_norm
        )
        budget = point.keyword("max_evaluations")
        budget = jnp.iinfo(jnp.int32).max if budget is None else budget
        spare = jnp.asarray(budget - work.plus(problem.work).evaluations, jnp.int32)
        step, product, cg_work = self._solve(
            state, problem, radius, gradient_norm, first_norm, spare
        )
        work = work.plus(cg_work)

        if state.trial is not None:
            kept = _trials.backtrack(
                problem, step, product, radius, loss_fn, loss, self.decrease_fraction,
                is_same_loss, spare - cg_work.evaluations,
            )  # fmt: skip
            step, product = _trees.add_scaled(
                _trees.scale(kept.own, (step, product)),
                kept.cauchy,
                (problem.cauchy_step, problem.cauchy_product),
            )
            radius, work = kept.radius, work.plus(Work(evaluations=kept.evaluations))
            rejected = state.num_rejected + kept.evaluations - 1
            state = state._replace(trial=kept.trial, num_rejected=rejected)

        memory = state.preconditioner
        state = state._replace(
            radius=radius,
            first_gradient_norm=first_norm,
            last_step=step,
            last_slope=_trees.dot(problem.gradient, step),
            last_prediction=-problem.value(step, product),
            preconditioner=None if memory is None else memory.remember(step, product),
        )
        return step, state, work

    def _solve(
        self,
        state: NewtonCgState,
        problem: Subproblem,
        radius: jax.Array,
        gradient_norm: jax.Array,
        first_norm: jax.Array,
        spare_evaluations: jax.Array,
    ) -> tuple[Tree, Tree, Work]:
        """An admissible step within `radius`, as far as tau allows; its product; the cost."""
        # Solving roughly far from a solution and finely near it converges superlinearly.
        finest = _trees.resolution(problem.gradient) ** 0.5
        forcing = jnp.clip(jnp.sqrt(gradient_norm / first_norm), finest, _LOOSEST_FORCING)
        fraction = jnp.clip(
            radius / _trees.largest(problem.cauchy_step),
            problem.least_cauchy_fraction(self.decrease_fraction),
            1,
        )
        memory = state.preconditioner
        step, product, work = _projected_cg.solve(
            problem,
            fraction,
            problem.limits(self.radius_factor),
            radius,
            (lambda vector: vector) if memory is None else memory.apply,
            (finest if problem.products_are_free else forcing) * gradient_norm,
            lambda work: jnp.logical_and(
                work.products < self.max_products,
                work.evaluations + _RESERVED_EVALUATIONS < spare_evaluations,
            ),
        )
        # CG can only lose ground on a product that is not symmetric, or not linear.
        start = _trees.scale(fraction, (problem.cauchy_step, problem.cauchy_product))
        is_better = problem.value(step, product) <= problem.value(*start)
        return *_trees.select(is_better, (step, product), start), work
