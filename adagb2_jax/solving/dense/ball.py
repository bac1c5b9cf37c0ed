"""Minimizes b'u + u'Au / 2 over a ball and within limits, in one loop.

Each turn solves (A + lambda I) u = -b on the entries that are not held. If that matrix is not
positive definite or u leaves the ball, lambda rises, as in Moré and Sorensen's method. If u crosses
a limit, the step goes as far as the first one, and that entry is held from then on. The first turn
has lambda = 0, so it is Newton's step, and near a solution it is the only turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.solving.dense.elimination import Factors, add_to_diagonal, diagonal, times
from adagb2_jax.vectors import control

# The radius is a guess, so a step that exceeds it by this factor is as good as one that meets it.
_SLACK = 1.25
_TURNS_FOR_LAMBDA = 24


class Newton(NamedTuple):
    """Newton's step on the entries that are not pressed against a bound.

    Attributes:
        step: NaN unless the matrix is positive semidefinite there, up to rounding.
        least_pivot: as a share of its diagonal entry. It is near 0 for a singular matrix.
    """

    step: jax.Array
    least_pivot: jax.Array


class _Turn(NamedTuple):
    """`damping` is lambda."""

    step: jax.Array
    held: jax.Array
    damping: jax.Array
    newton: Newton
    number: jax.Array
    finished: jax.Array


def solve(
    matrix: jax.Array,
    gradient: jax.Array,
    pressed: jax.Array,
    limits: tuple[jax.Array, jax.Array],
    radius: jax.Array,
    is_wanted: jax.Array,
) -> tuple[jax.Array, Newton]:
    """The step and Newton's. Under `vmap`, a lane that does not want them prolongs no loop."""
    low, high = limits
    precision = jnp.finfo(matrix.dtype)
    sizes = jnp.abs(diagonal(matrix))
    # With this much more on the diagonal, a singular matrix is not taken for an indefinite one.
    shift = 4 * len(matrix) * float(precision.eps) * sizes + float(precision.tiny) ** 0.75

    def turn(at: _Turn) -> _Turn:
        free = ~at.held
        fixed = jnp.where(free, 0, at.step)
        system = jnp.where(free[:, None] & free[None, :], matrix, 0)
        factors = Factors.of(add_to_diagonal(system, jnp.where(free, shift + at.damping, 1)))
        own = factors.solve(jnp.where(free, -gradient - times(matrix, fixed), 0))
        is_definite = jnp.all(factors.pivots > 0)
        aim = fixed + own
        length = jnp.sqrt(jnp.sum(aim**2))

        # Newton's method on 1 / |u| = 1 / radius, which is nearly linear in lambda.
        refined = at.damping + (length / radius - 1) * jnp.sum(own**2) / factors.inverse_form(own)
        fits = is_definite & (length <= _SLACK * radius)
        # Where that is no guide, lambda at least triples. The step may then fall short of the edge.
        deficit = jnp.where(is_definite, 0, factors.deficit())
        bold = jnp.fmax(3 * at.damping + 2 * deficit, jnp.max(jnp.abs(gradient)) / radius / 4)
        damping = jnp.where(is_definite & jnp.isfinite(refined), refined, bold)

        way = aim - at.step
        limit = jnp.where(way < 0, low, high)
        reach = jnp.where(way == 0, jnp.inf, (limit - at.step) / way)
        share = jnp.minimum(jnp.min(reach), 1)
        arrives = fits & (reach <= share)
        step = jnp.where(arrives, limit, jnp.where(fits, at.step + share * way, at.step))
        pivots = jnp.where(free, factors.pivots / (sizes + shift), 1)
        newton = Newton(
            jnp.where(is_definite, aim, jnp.nan), jnp.where(is_definite, jnp.min(pivots), 0)
        )
        return _Turn(
            step=step,
            held=at.held | arrives | (low == high),
            damping=jnp.where(fits, at.damping, damping),
            newton=jax.tree.map(lambda a, b: jnp.where(at.number == 0, a, b), newton, at.newton),
            number=at.number + 1,
            finished=(fits & (share == 1)) | (at.number >= _TURNS_FOR_LAMBDA + len(matrix)),
        )

    zero, zeros = jnp.zeros_like(radius), jnp.zeros_like(gradient)
    start = _Turn(zeros, pressed, zero, Newton(zeros, zero), jnp.int32(0), ~is_wanted)
    end = control.while_loop(lambda at: ~at.finished, turn, start, gradient)
    return jnp.clip(end.step, low, high), end.newton
