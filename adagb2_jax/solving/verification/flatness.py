"""Variables that the loss hardly feels: where to probe them, and whether they make a plateau."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.solving.verification.probes import Ends, Line
from adagb2_jax.vectors import Tree, trees

_PROBES = 10


class Flatness(NamedTuple):
    """Masks over the variables.

    Attributes:
        flat: a substantial change of it changes the loss by less than its rounding.
        faint: it changes the loss by little beside the fall so far, as at an inflection.
        loose: it is off its bounds, or its slope is too slight to hold it on one.
    """

    flat: Tree
    faint: Tree
    loose: Tree

    @classmethod
    def at(cls, at: Candidate, stiffness: Tree, rounding: jax.Array) -> "Flatness":
        sizes, tolerance = scaling.or_else(at.sizes, 1), termination.default_tolerance(at.problem)
        by_slope = scaling.magnitudes(trees.multiply(at.grads, sizes))
        by_curvature = jax.tree.map(lambda k, size: (k * size) ** 2, stiffness, sizes)

        def matters_less_than(level: jax.Array) -> Tree:
            rows = by_slope, by_curvature, at.movable
            return jax.tree.map(lambda a, b, m: m & (a + b <= level.astype(a.dtype)), *rows)

        faint = matters_less_than(jnp.maximum(rounding, tolerance**0.5 * at.fall))
        slight = jax.tree.map(lambda a, b: a <= tolerance * b, by_slope, by_curvature)
        loose = jax.tree.map(lambda s, down, up: s | ((down != 0) & (up != 0)), slight, *at.room)
        return cls(matters_less_than(rounding), faint, loose)

    def lines(self, at: Candidate, stiffness: Tree, rounding: jax.Array) -> list[Line]:
        """The faint variables are tried where they came from, and as far beyond.

        The flat ones are also tried as far off as their curvature says that the loss should feel
        them. That tells a variable which is merely tiny from one on a plateau.
        """

        def home(is_faint: jax.Array, x: jax.Array, start: jax.Array, size: jax.Array) -> jax.Array:
            return jnp.where(is_faint, jnp.where(start == x, size, start - x), 0)

        def far(is_flat: jax.Array, k: jax.Array) -> jax.Array:
            distance = 100 * jnp.sqrt(rounding).astype(k.dtype) / k
            return jnp.where(is_flat & (distance < jnp.inf), distance, 0)

        places = *trees.widen((at.x, at.problem.start)), scaling.or_else(at.sizes, 1)
        back, out = jax.tree.map(home, self.faint, *places), jax.tree.map(far, self.flat, stiffness)
        return [
            Line(back, jnp.where(trees.some(self.faint), _PROBES, 0)),
            Line(out, jnp.where(trees.largest(out) > 0, 2, 0)),
        ]

    def is_plateau(self, at: Candidate, stiffness: Tree, home: Ends, far: Ends) -> jax.Array:
        """A variable that the loss has never depended on makes no plateau, unless all are such."""

        def is_lost(is_flat: Any, is_pushed_back: Any, response: Any, k: Any) -> jax.Array:
            keeps_curvature = (response > k**2 / 1000) & (response < jnp.inf)
            return is_flat & ~is_pushed_back & ~keeps_curvature

        lost = jax.tree.map(is_lost, self.flat, home.is_pushed_back, far.response, stiffness)
        moved = jax.tree.map(jnp.not_equal, at.x, at.problem.start)
        mattered = trees.some(
            jax.tree.map(lambda f, m, s: f & (m | s), lost, moved, home.has_slope)
        )
        is_all_lost = trees.some(lost) & trees.every(jax.tree.map(jnp.equal, lost, at.movable))
        # A sum of hinges that has come down to exactly 0 is flat there because it is done.
        is_done = (at.value == 0) & trees.some(moved)
        return ~is_done & (is_all_lost | (mattered & at.problem.is_deterministic))
