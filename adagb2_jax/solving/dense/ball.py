"""The trust-region subproblem: minimizes b'u + u'Au / 2 over a ball and within limits on u.

Each iteration solves (A + lambda I) u = -b on the free entries. If that matrix is not positive
definite or u leaves the ball, lambda is raised (Moré and Sorensen 1983). If u crosses a limit, the
step goes as far as the first one, and that entry is held there from then on. The first iteration
has lambda = 0, so it gives Newton's step, and near a solution it is the only one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.solving.dense.elimination import Factors, add_to_diagonal, diagonal, times
from adagb2_jax.vectors import control

# A step may exceed the radius by this factor, since the radius is only a guess. Both are empirical.
_SLACK = 1.25
_LAMBDA_ITERATIONS = 24


class Newton(NamedTuple):
    """Newton's step on the entries that no binding bound holds.

    Attributes:
        step: NaN unless the matrix is positive semidefinite there, up to rounding.
        least_pivot: the least ratio of a pivot to its diagonal entry; near 0 for a singular matrix.
    """

    step: jax.Array
    least_pivot: jax.Array


class _State(NamedTuple):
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
    """Returns the step, and Newton's step. Under `vmap`, only lanes that want them iterate."""
    low, high = limits
    precision = jnp.finfo(matrix.dtype)
    sizes = jnp.abs(diagonal(matrix))
    # With this much more on the diagonal, a singular matrix is not taken for an indefinite one.
    shift = 4 * len(matrix) * float(precision.eps) * sizes + float(precision.tiny) ** 0.75

    def iterate(at: _State) -> _State:
        free = ~at.held
        fixed = jnp.where(free, 0, at.step)
        system = jnp.where(free[:, None] & free[None, :], matrix, 0)
        factors = Factors.of(add_to_diagonal(system, jnp.where(free, shift + at.damping, 1)))
        free_step = factors.solve(jnp.where(free, -gradient - times(matrix, fixed), 0))
        is_definite = jnp.all(factors.pivots > 0)
        target = fixed + free_step
        length = jnp.sqrt(jnp.sum(target**2))

        # Newton's method on 1 / |u| = 1 / radius, which is nearly linear in lambda.
        refined = at.damping + (length / radius - 1) * jnp.sum(free_step**2) / factors.inverse_form(
            free_step
        )
        fits = is_definite & (length <= _SLACK * radius)
        # Where that update fails, lambda at least triples. The step may then end inside the ball.
        deficit = jnp.where(is_definite, 0, factors.deficit())
        raised = jnp.fmax(3 * at.damping + 2 * deficit, jnp.max(jnp.abs(gradient)) / radius / 4)
        damping = jnp.where(is_definite & jnp.isfinite(refined), refined, raised)

        direction = target - at.step
        limit = jnp.where(direction < 0, low, high)
        reach = jnp.where(direction == 0, jnp.inf, (limit - at.step) / direction)
        share = jnp.minimum(jnp.min(reach), 1)
        arrives = fits & (reach <= share)
        step = jnp.where(arrives, limit, jnp.where(fits, at.step + share * direction, at.step))
        pivots = jnp.where(free, factors.pivots / (sizes + shift), 1)
        newton = Newton(
            jnp.where(is_definite, target, jnp.nan), jnp.where(is_definite, jnp.min(pivots), 0)
        )
        return _State(
            step=step,
            held=at.held | arrives | (low == high),
            damping=jnp.where(fits, at.damping, damping),
            newton=jax.tree.map(lambda a, b: jnp.where(at.number == 0, a, b), newton, at.newton),
            number=at.number + 1,
            finished=(fits & (share == 1)) | (at.number >= _LAMBDA_ITERATIONS + len(matrix)),
        )

    zero, zeros = jnp.zeros_like(radius), jnp.zeros_like(gradient)
    start = _State(zeros, pressed, zero, Newton(zeros, zero), jnp.int32(0), ~is_wanted)
    end = control.while_loop(lambda at: ~at.finished, iterate, start, gradient)
    return jnp.clip(end.step, low, high), end.newton
