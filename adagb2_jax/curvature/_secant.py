"""Secant pairs (s, y) for the quasi-Newton models, and a test of whether noise has spoiled them.

With noisy gradients the noise of g_{k-1} is in both s = x_k - x_{k-1} and y = g_k - g_{k-1}. That
inflates s'y by about |noise|^2 times the step length, which shortens the next step, which inflates
the curvature further: plain quasi-Newton steps shrink to nothing. A Hessian is symmetric, so for
two successive pairs s_old'y - s'y_old is zero on a quadratic, while under noise its mean is that
very inflation. Pairs are passed over while it makes up much of s'y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.curvature._autodiff import needing_a_gradient
from adagb2_jax.curvature.one_loss import OfTheLoss
from adagb2_jax.curvature.protocol import Packable
from adagb2_jax.point import Point
from adagb2_jax.vectors import Tree, trees

_NOISE_MEMORY = 0.9
_NOISE_LIMIT = 0.25
# A model that gets no new pairs fades, so that a stale one cannot hold the steps back for good.
_FADING = 0.9


class SecantState(NamedTuple):
    """What the next pair is made from.

    Attributes:
        last_params: x_{k-1}.
        last_grads: g_{k-1}.
        last_step: the s of the last pair.
        last_change: the y of the last pair.
        noise_share: a running estimate of the share of s'y that is noise.
        weight: the factor on the whole model; 1 right after a pair was used.
    """

    last_params: Tree
    last_grads: Tree
    last_step: Tree
    last_change: Tree
    noise_share: jax.Array
    weight: jax.Array


class Pair(NamedTuple):
    """s and y, scaled so that ||s|| = 1 and y'y / s'y <= max_curvature; zero unless `usable`."""

    step: Tree
    change: Tree
    usable: jax.Array
    evaluations: int


class SecantModel(Packable, OfTheLoss):
    """Its pairs come from the gradients that `update` is given, or else from the loss itself."""

    same_batch: bool

    def loss_gradient(self, point: Point) -> Tree | None:
        return super().loss_gradient(point) if self.same_batch else None


def init(params: Tree) -> SecantState:
    dtype = trees.scalar_dtype(params)
    vectors = (trees.working_zeros(params) for _ in range(4))
    return SecantState(*vectors, jnp.zeros((), dtype), jnp.ones((), dtype))  # type: ignore[call-arg]


def observe(
    state: SecantState, point: Point, same_batch: bool, max_curvature: float
) -> tuple[Pair, SecantState]:
    x = trees.widen(point.params)
    last_x = trees.select(point.count > 0, state.last_params, x)
    s = trees.add_scaled(x, -1, last_x)
    new, old, evaluations = point.grads, state.last_grads, 0
    if same_batch:
        needed_by = "A quasi-Newton model with same_batch=True"
        loss = point.value_fn(needed_by)
        inside = point.box.project(trees.cast_like(last_x, point.params))
        with needing_a_gradient(loss, point.params, needed_by):
            new, evaluations = point.loss_gradient(needed_by)
            old, evaluations = trees.widen(jax.grad(loss)(inside)), evaluations + 1
    # An entry that rests on a bound may have an infinite gradient.
    y = jax.tree.map(
        lambda s, y: jnp.where((s == 0) & ~jnp.isfinite(y), 0, y),
        s,
        trees.add_scaled(new, -1, old),
    )
    y = trees.select(point.count > 0, y, trees.working_zeros(y))

    sy, length, yy = trees.dot(s, y), trees.norm(s), trees.dot(y, y)
    noise_share = state.noise_share
    if not same_batch:
        asymmetry = trees.dot(state.last_step, y) - trees.dot(s, state.last_change)
        size = (jnp.abs(sy) + jnp.abs(trees.dot(state.last_step, state.last_change))) / 2
        share = jnp.nan_to_num(jnp.clip(asymmetry / size, -1, 1))
        noise_share = _NOISE_MEMORY * noise_share + (1 - _NOISE_MEMORY) * share

    usable = trees.is_acute(sy, length**2, yy) & (noise_share < _NOISE_LIMIT)
    cap = jnp.minimum(1, max_curvature * (sy / yy))
    unit = trees.scale(1 / length, s), trees.scale(cap / length, y)
    step, change = trees.select(usable, unit, trees.working_zeros(unit))
    weight = jnp.where(usable, 1, _FADING * state.weight)
    return Pair(step, change, usable, evaluations), SecantState(
        x, point.grads, s, y, noise_share, weight
    )
