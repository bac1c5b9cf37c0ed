"""Limited-memory BFGS for exact gradients, which learns from every step.

`lbfgs` must allow for noise, and so passes over any pair that is in doubt.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.curvature._bfgs import Bfgs
from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.point import Point
from adagb2_jax.vectors import Tree, stacks, trees

# Powell's: one pair may lower the curvature along its step to this share, and no further.
_LEAST_SHARE = 0.2


class DampedState(NamedTuple):
    last: Trial
    steps: Tree
    matrix: Bfgs


@dataclasses.dataclass(frozen=True)
class DampedLbfgs:
    """The point must have the loss as its keyword `value`."""

    memory_size: int = 20

    def init(self, params: Tree) -> DampedState:
        zero, zeros = jnp.zeros((), trees.scalar_dtype(params)), trees.working_zeros(params)
        empty = stacks.zeros(self.memory_size, params)
        matrix = Bfgs(empty, empty, jnp.zeros(self.memory_size, zero.dtype), zero)
        return DampedState(Trial(zeros, zero, zeros), empty, matrix)

    def build(self, state: DampedState, point: Point) -> tuple[Operator, DampedState]:
        loss = jnp.asarray(point.keyword("value"), state.last.loss.dtype)
        here = Trial(trees.widen(point.params), loss, point.grads)
        s, y = _pair(state.last, here)
        bs = state.matrix.times(s)
        sy, sbs = trees.dot(s, y), trees.dot(s, bs)
        share = jnp.where(sy < _LEAST_SHARE * sbs, (1 - _LEAST_SHARE) * sbs / (sbs - sy), 1)
        y = trees.add_scaled(trees.scale(share, y), 1 - share, bs)
        steps, changes = trees.select(
            (point.count > 0) & trees.is_acute(trees.dot(s, y), 1.0, trees.dot(y, y)),
            (stacks.push(state.steps, s), stacks.push(state.matrix.changes, y)),
            (state.steps, state.matrix.changes),
        )
        matrix = Bfgs.of(steps, changes)
        return Operator(lambda v: (matrix.times(v), 0)), DampedState(here, steps, matrix)


def _pair(old: Trial, new: Trial) -> tuple[Tree, Tree]:
    """s and y, for ||s|| = 1.

    The gradients give the mean curvature over the step. With the values they make a cubic, which
    gives that at its end (Zhang, Deng and Chen).
    """
    s = trees.add_scaled(new.params, -1, old.params)
    # An entry that rests on a bound may have an infinite gradient.
    before, after = (
        jax.tree.map(lambda s, g: jnp.where((s == 0) & ~jnp.isfinite(g), 0, g), s, end.gradient)
        for end in (old, new)
    )
    y = trees.add_scaled(after, -1, before)
    sy, cubic = (
        trees.dot(s, y),
        6 * (old.loss - new.loss) + 3 * trees.dot(s, trees.add(before, after)),
    )
    is_clear = (sy > 0) & (jnp.abs(cubic) > trees.resolution(s) ** (2 / 3) * jnp.abs(new.loss))
    factor, length = jnp.where(is_clear, jnp.clip(1 + cubic / sy, 0.5, 2), 1), trees.norm(s)
    return trees.scale(1 / length, s), trees.scale(factor / length, y)
