"""B_k by limited-memory BFGS."""

import dataclasses
from typing import NamedTuple

from adagb2_jax.curvature import _secant
from adagb2_jax.curvature._bfgs import Bfgs
from adagb2_jax.curvature.protocol import Model, Operator
from adagb2_jax.point import Point
from adagb2_jax.settings import check_count, check_number
from adagb2_jax.vectors import Tree, stacks, trees


class LbfgsState(NamedTuple):
    """The state of `lbfgs`: the stored s and y, oldest first, with zeros in unused places."""

    secant: _secant.SecantState
    steps: Tree
    changes: Tree


def lbfgs(*, memory_size: int = 10, same_batch: bool = False, max_curvature: float = 1e12) -> Model:
    """The limited-memory BFGS approximation of the Hessian itself, not of its inverse.

    Its products take no evaluation of the loss. Pairs that show no positive curvature, or mostly
    noise, are passed over. Until there is a pair, B_k is 0.

    Args:
        memory_size: the number of pairs (s, y) that are kept.
        same_batch: take both gradients of y from this step's `value_fn`, so that minibatch noise
            cancels. It costs one more gradient a step. Otherwise no `value_fn` is needed.
        max_curvature: each pair is scaled to y'y / s'y <= max_curvature, so that
            ||B_k|| <= (memory_size + 1) max_curvature.
    """
    check_count("memory_size", memory_size)
    check_number("max_curvature", max_curvature, above=0)
    return _Lbfgs(memory_size, same_batch, max_curvature)


@dataclasses.dataclass(frozen=True)
class _Lbfgs(_secant.SecantModel):
    memory_size: int
    same_batch: bool
    max_curvature: float

    def init(self, params: Tree) -> LbfgsState:
        steps, changes = (stacks.zeros(self.memory_size, params) for _ in range(2))
        return LbfgsState(_secant.init(params), steps, changes)

    def build(self, state: LbfgsState, point: Point) -> tuple[Operator, LbfgsState]:
        state = point.packing.pack_within(state)
        pair, secant = _secant.observe(state.secant, point, self.same_batch, self.max_curvature)
        steps, changes = trees.select(
            pair.usable,
            (stacks.push(state.steps, pair.step), stacks.push(state.changes, pair.change)),
            (state.steps, state.changes),
        )
        matrix = Bfgs.of(steps, changes)

        def product(vector: Tree) -> tuple[Tree, int]:
            return trees.scale(secant.weight, matrix.times(vector)), 0

        state = point.packing.unpack_within(LbfgsState(secant, steps, changes))
        return Operator(product, pair.evaluations), state
