"""B_k = sigma_k I."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.curvature import _secant
from adagb2_jax.curvature.protocol import Model, Operator
from adagb2_jax.point import Point
from adagb2_jax.settings import check_number
from adagb2_jax.vectors import Tree, trees


class BarzilaiBorweinState(NamedTuple):
    """The state of `barzilai_borwein`: `sigma` is s'y / s's of the last usable pair, at first 0."""

    secant: _secant.SecantState
    sigma: jax.Array


def barzilai_borwein(*, same_batch: bool = False, max_curvature: float = 1e12) -> Model:
    """The scalar s'y / s's, from the last step s and the change y of the gradient along it.

    Pairs that show no positive curvature, or mostly noise, are passed over.

    Args:
        same_batch: take both gradients of y from this step's `value_fn`, so that minibatch noise
            cancels. It costs one more gradient a step. Otherwise no `value_fn` is needed.
        max_curvature: the bound on ||B_k|| that AS.3 asks for.
    """
    check_number("max_curvature", max_curvature, above=0)
    return _BarzilaiBorwein(same_batch, max_curvature)


@dataclasses.dataclass(frozen=True)
class _BarzilaiBorwein(_secant.SecantModel):
    same_batch: bool
    max_curvature: float

    def init(self, params: Tree) -> BarzilaiBorweinState:
        sigma = jnp.zeros((), trees.scalar_dtype(params))
        return BarzilaiBorweinState(_secant.init(params), sigma)

    def build(
        self, state: BarzilaiBorweinState, point: Point
    ) -> tuple[Operator, BarzilaiBorweinState]:
        state = point.packing.pack_within(state)
        pair, secant = _secant.observe(state.secant, point, self.same_batch, self.max_curvature)
        sigma = jnp.where(pair.usable, trees.dot(pair.step, pair.change), state.sigma)
        operator = Operator(lambda v: (trees.scale(secant.weight * sigma, v), 0), pair.evaluations)
        return operator, point.packing.unpack_within(BarzilaiBorweinState(secant, sigma))
