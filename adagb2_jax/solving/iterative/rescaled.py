"""The default optimizer for many variables: Newton-CG, in scaled variables on a scaled loss."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import REQUEST, Trial
from adagb2_jax.curvature import lbfgs
from adagb2_jax.curvature.damped_lbfgs import DampedLbfgs
from adagb2_jax.optimizer import Adagb2State, adagb2, last_trial
from adagb2_jax.point import bind
from adagb2_jax.problem import Problem
from adagb2_jax.solving import scaling
from adagb2_jax.steps.newton_cg.rule import default_rule
from adagb2_jax.steps.newton_cg.users_preconditioner import packed_image
from adagb2_jax.vectors import Tree, trees


class RescaledState(NamedTuple):
    """ADAGB2 runs on x / `scale` and the loss / `unit`. Both are powers of two, and so exact."""

    scale: Tree
    unit: jax.Array
    inner: Adagb2State

    def last_trial(self) -> Trial:
        trial = last_trial(self.inner)
        assert trial is not None
        gradient = trees.scale(self.unit, jax.tree.map(jnp.divide, trial.gradient, self.scale))
        return Trial(_times(trial.params, self.scale), trial.loss * self.unit, gradient)


@dataclasses.dataclass(frozen=True)
class Rescaled:
    """An optax transformation in the user's units."""

    problem: Problem

    def init(self, params: Tree) -> RescaledState:
        ones = optax.tree.ones_like(trees.widen(params))
        return self.restart(params, ones, ones)

    def restart(self, params: Tree, grads: Tree, scale: Tree) -> RescaledState:
        """A fresh state, for about this scale."""
        scale = jax.tree.map(scaling.power_of_two, scaling.prefer_given(self.problem.scale, scale))
        # Half precision has no range to spare for scaling.
        scale = jax.tree.map(lambda s, x: s if x.dtype == s.dtype else s / s, scale, params)
        slopes = trees.multiply(trees.widen(grads), scale)
        slopes = trees.zero_where(jax.tree.map(jnp.isinf, slopes), slopes)
        unit = scaling.power_of_two(trees.largest(slopes))
        return RescaledState(scale, unit, self._inner(scale, unit).init(params))

    def update(
        self, grads: Tree, state: RescaledState, params: Tree, **keywords: Any
    ) -> tuple[Tree, RescaledState]:
        scale, unit, request = state.scale, state.unit, keywords[REQUEST]
        inverse = jax.tree.map(jnp.reciprocal, scale)
        # If the scaled criticality is below this, the user's is below tol.
        goal = request.goal._replace(tol=request.goal.tol / trees.largest(inverse) / unit)
        grads = trees.scale(1 / unit, trees.multiply(trees.widen(grads), scale))
        updates, inner = self._inner(scale, unit).update(
            grads,
            state.inner,
            _times(params, inverse),
            value=keywords["value"].astype(unit.dtype) / unit,
            grad=grads,
            value_fn=lambda y: keywords["value_fn"](_times(y, scale)).astype(unit.dtype) / unit,
            **{REQUEST: request._replace(goal=goal)},
        )
        return trees.multiply(updates, scale), state._replace(inner=inner)

    def _inner(self, scale: Tree, unit: jax.Array) -> optax.GradientTransformationExtraArgs:
        problem, users = self.problem, self.problem.code.preconditioner

        def preconditioner(y: Tree, vector: Tree) -> Tree:
            inverse = jax.tree.map(jnp.reciprocal, scale)
            params, vector = map(problem.packing.unpack, _times((y, vector), (scale, inverse)))
            image = bind(users, 2, {"args": problem.args})(problem.whole(params), vector)
            return trees.scale(unit, _times(packed_image(image, params, problem.packing), inverse))

        model = problem.curvature_model(lambda y: _times(y, scale), unit)
        if problem.is_quasi_newton:
            model = DampedLbfgs() if problem.is_deterministic else lbfgs()
        rule = default_rule(None if users is None else preconditioner)
        return adagb2(curvature=model, step=rule, **scaling.scaled_bounds(problem.box, scale))


def _times(params: Tree, scale: Tree) -> Tree:
    return jax.tree.map(lambda y, s: y * s.astype(y.dtype), params, scale)
