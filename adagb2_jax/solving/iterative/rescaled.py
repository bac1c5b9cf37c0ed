"""The default optimizer for many variables: Newton-CG, in scaled variables on a scaled loss."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import REQUEST, Trial
from adagb2_jax.curvature import Model, lbfgs
from adagb2_jax.curvature.damped_lbfgs import DampedLbfgs
from adagb2_jax.optimizer import Adagb2State, adagb2, last_trial
from adagb2_jax.point import bind
from adagb2_jax.problem.definition import Problem
from adagb2_jax.solving import scaling
from adagb2_jax.steps.newton_cg.rule import default_rule
from adagb2_jax.steps.newton_cg.users_preconditioner import packed_image
from adagb2_jax.steps.protocol import Rule
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


class RescaledState(NamedTuple):
    """ADAGB2 runs on x / `scale` and the loss / `unit`. Both are powers of two, and so exact."""

    scale: Tree
    unit: jax.Array
    inner: Adagb2State

    def last_trial(self) -> Trial:
        trial = last_trial(self.inner)
        assert trial is not None
        gradient = trees.scale(self.unit, jax.tree.map(jnp.divide, trial.gradient, self.scale))
        return Trial(_unscaled(trial.params, self.scale), trial.loss * self.unit, gradient)


@dataclasses.dataclass(frozen=True)
class Rescaled:
    """An optax transformation in the user's units."""

    problem: Problem

    def init(self, params: Tree) -> RescaledState:
        ones = optax.tree.ones_like(trees.widen(params))
        return self.restart(params, ones, ones)

    def restart(self, params: Tree, grads: Tree, scale: Tree) -> RescaledState:
        """A fresh state, for about this scale."""

        def exact(s: jax.Array, x: jax.Array) -> jax.Array:
            # Half precision has no range to spare.
            is_scalable = x.dtype == s.dtype
            return scaling.power_of_two(s) if is_scalable else jnp.ones_like(s)

        scale = scaling.prefer_given(self.problem.scale, scale)
        scale = jax.tree.map(exact, scale, params)
        slopes = trees.multiply(trees.widen(grads), scale)
        slopes = trees.zero_where(jax.tree.map(jnp.isinf, slopes), slopes)
        unit = scaling.power_of_two(trees.largest(slopes))
        model = self._model(lambda y: y, unit)
        return RescaledState(
            scale, unit, adagb2(curvature=model, step=self._rule(scale, unit)).init(params)
        )

    def update(
        self, grads: Tree, state: RescaledState, params: Tree, **keywords: Any
    ) -> tuple[Tree, RescaledState]:
        scale, unit, request = state.scale, state.unit, keywords[REQUEST]

        def unscale(y: Tree) -> Tree:
            return _unscaled(y, scale)

        def value_fn(y: Tree) -> jax.Array:
            return keywords["value_fn"](unscale(y)).astype(unit.dtype) / unit

        # Below this, the scaled criticality vouches for the user's.
        least_scale = 1 / trees.largest(jax.tree.map(jnp.reciprocal, scale))
        goal = request.goal._replace(tol=request.goal.tol * least_scale / unit)
        grads = trees.scale(1 / unit, trees.multiply(trees.widen(grads), scale))
        optimizer = adagb2(
            curvature=self._model(unscale, unit),
            step=self._rule(scale, unit),
            **scaling.scaled_bounds(self.problem.box, scale),
        )
        updates, inner = optimizer.update(
            grads,
            state.inner,
            _unscaled(params, jax.tree.map(jnp.reciprocal, scale)),
            value=keywords["value"].astype(unit.dtype) / unit,
            grad=grads,
            value_fn=value_fn,
            **{REQUEST: request._replace(goal=goal)},
        )
        return trees.multiply(updates, scale), state._replace(inner=inner)

    def _model(self, unscale: Callable[[Tree], Tree], unit: jax.Array) -> Model:
        if self.problem.is_quasi_newton:
            return DampedLbfgs() if self.problem.is_deterministic else lbfgs()
        return self.problem.curvature_model(unscale, unit)

    def _rule(self, scale: Tree, unit: jax.Array) -> Rule:
        problem, users = self.problem, self.problem.code.preconditioner
        if users is None:
            return default_rule()

        def preconditioner(y: Tree, vector: Tree) -> Tree:
            params, vector = map(problem.packing.unpack, _unscaled((y, vector), (scale, inverse)))
            image = bind(users, 2, {"args": problem.args})(problem.whole(params), vector)
            image = packed_image(image, params, problem.packing)
            return trees.scale(unit, trees.multiply(image, inverse))

        inverse = jax.tree.map(jnp.reciprocal, scale)
        return default_rule(preconditioner)


def _unscaled(params: Tree, scale: Tree) -> Tree:
    return jax.tree.map(lambda y, s: y * s.astype(y.dtype), params, scale)
