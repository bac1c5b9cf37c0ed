"""Variables on which the loss hardly depends: where to try them, and whether it is a plateau."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.solving.verification.trial_points import Ends, Line
from adagb2_jax.vectors import Tree, trees

_NUM_TRIALS = 10


class Flatness(NamedTuple):
    """Masks over the variables.

    Attributes:
        flat: changing the variable by its present or first size is lost in the loss's rounding.
        weak: that change is small beside the decrease so far, as at an inflection.
        free: the variable is off its bounds, or its multiplier is too small to hold it on one.
    """

    flat: Tree
    weak: Tree
    free: Tree

    @classmethod
    def at(cls, at: Candidate, root_curvature: Tree, rounding: jax.Array) -> "Flatness":
        problem, tolerance = at.problem, termination.default_tolerance(at.problem)
        seen = scaling.now_or_at_start(at.x, problem.start, at.greatest)
        sizes = scaling.or_else(scaling.sizes(problem.box, at.x, seen, problem.scale), 1)
        by_slope = scaling.magnitudes(trees.multiply(at.grads, sizes))
        by_curvature = jax.tree.map(lambda k, size: (k * size) ** 2, root_curvature, sizes)

        def matters_less_than(level: jax.Array) -> Tree:
            rows = by_slope, by_curvature, at.movable
            return jax.tree.map(lambda a, b, m: m & (a + b <= level.astype(a.dtype)), *rows)

        weak = matters_less_than(jnp.maximum(rounding, tolerance**0.5 * at.fall))
        slight = jax.tree.map(lambda a, b: a <= tolerance * b, by_slope, by_curvature)
        free = jax.tree.map(lambda s, down, up: s | ((down != 0) & (up != 0)), slight, *at.room)
        return cls(matters_less_than(rounding), weak, free)

    def lines(self, at: Candidate, root_curvature: Tree, rounding: jax.Array) -> list[Line]:
        """The weak variables are tried at their start, and equally far in the other direction.

        The flat ones are also tried so far off that, by their curvature, the loss should clearly
        change. That tells a variable which is merely tiny from one on a plateau.
        """

        def to_start(
            is_weak: jax.Array, x: jax.Array, start: jax.Array, size: jax.Array
        ) -> jax.Array:
            return jnp.where(is_weak, jnp.where(start == x, size, start - x), 0)

        def far(is_flat: jax.Array, k: jax.Array) -> jax.Array:
            distance = 100 * jnp.sqrt(rounding).astype(k.dtype) / k
            return jnp.where(is_flat & (distance < jnp.inf), distance, 0)

        places = *trees.widen((at.x, at.problem.start)), scaling.or_else(at.sizes, 1)
        back, out = (
            jax.tree.map(to_start, self.weak, *places),
            jax.tree.map(far, self.flat, root_curvature),
        )
        return [
            Line(back, jnp.where(trees.some(self.weak), _NUM_TRIALS, 0)),
            Line(out, jnp.where(trees.largest(out) > 0, 2, 0)),
        ]

    def is_plateau(self, at: Candidate, root_curvature: Tree, back: Ends, far: Ends) -> jax.Array:
        """Whether the loss has ceased to determine some variable.

        A variable that the loss has never depended on does not count, unless all are like that.
        """

        def is_lost(is_flat: Any, is_restoring: Any, response: Any, k: Any) -> jax.Array:
            keeps_curvature = (response > k**2 / 1000) & (response < jnp.inf)
            return is_flat & ~is_restoring & ~keeps_curvature

        lost = jax.tree.map(is_lost, self.flat, back.is_restoring, far.response, root_curvature)
        moved = jax.tree.map(jnp.not_equal, at.x, at.problem.start)
        mattered = trees.some(
            jax.tree.map(lambda f, m, s: f & (m | s), lost, moved, back.has_slope)
        )
        is_all_lost = trees.some(lost) & trees.every(jax.tree.map(jnp.equal, lost, at.movable))
        # A sum of hinge losses that has come down to exactly 0 is flat, but at its minimum.
        is_done = (at.value == 0) & trees.some(moved)
        return ~is_done & (is_all_lost | (mattered & at.problem.is_deterministic))
