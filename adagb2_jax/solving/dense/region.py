"""The trust region of the dense search: an ellipsoid within the box, and the step inside it.

The axes are a diagonal scaling (Nocedal and Wright, section 4.5). The constants are empirical.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.solving.dense import ball
from adagb2_jax.solving.dense.elimination import diagonal, times
from adagb2_jax.steps import agreement
from adagb2_jax.vectors import trees

_FIRST_RADIUS = 0.3
# A variable that has shrunk may still move by this fraction of its greatest magnitude.
_MEMORY_OF_SIZE = 0.1
# A step closes at most nine tenths of the gap to a bound, until the gap is small beside the
# variable. Once an amplitude or a rate lands on 0, the loss may no longer depend on the others.
_FRACTION_TO_BOUNDARY, _SMALL_GAP = 0.9, 0.02
# In a fit, 0 counts as a bound until the variable is down to this fraction of its size. A curve has
# a pole at a lifetime or a width of 0, so no short step leads back once a long one has crossed it.
_NEAR_ZERO = 0.2
# A change of the loss is resolved if it is this many times the loss's rounding error.
_RESOLVED_ULPS = 1000


class TrustRegion(NamedTuple):
    """The region, and the last step that was proposed in it.

    Attributes:
        radius: bounds the 2-norm of a step, with each entry divided by its length.
        lengths: the ellipsoid's half-axes at radius 1: a substantial change of each variable.
        greatest: each variable's greatest magnitude so far.
        greatest_curvature: the greatest magnitude of each diagonal entry of B so far.
        last_length: the last step's norm.
        last_prediction: the decrease that the model predicted for it.
        newton: Newton's step from where the last step began.
    """

    radius: jax.Array
    lengths: jax.Array
    greatest: jax.Array
    greatest_curvature: jax.Array
    last_length: jax.Array
    last_prediction: jax.Array
    newton: ball.Newton

    @classmethod
    def first(cls, greatest: jax.Array) -> "TrustRegion":
        zero, zeros = jnp.zeros((), greatest.dtype), jnp.zeros_like(greatest)
        newton = ball.Newton(zeros, zero)
        return cls(zero + _FIRST_RADIUS, zeros, greatest, zeros, zero, zero, newton)

    def review(
        self, before: Trial, after: Trial, unit: jax.Array
    ) -> tuple[jax.Array, "TrustRegion"]:
        """The last step's actual decrease over the predicted one, and the region that follows."""
        step = after.params - before.params
        ratio = agreement.ratio(
            step, self.last_prediction * unit, before, after, allows_offsets=True
        )
        radius = agreement.next_radius(self.radius, self.last_length, ratio)
        return ratio, self._replace(radius=radius)

    def propose(
        self,
        at: Trial,
        matrix: jax.Array,
        room: tuple[jax.Array, jax.Array],
        given: jax.Array,
        is_wanted: jax.Array,
        is_fit: bool,
    ) -> tuple[jax.Array, "TrustRegion"]:
        """The step that minimizes the model. Positive `given` lengths replace estimated ones.

        If the problem `is_fit`, a variable does not change its sign in one long step.
        """
        down, up = room
        is_active = jnp.where(at.gradient > 0, down == 0, (up == 0) & (at.gradient < 0))
        is_active |= (down == 0) & (up == 0)
        # The derivatives of a root or a power may be infinite at a bound.
        gradient = jnp.where(jnp.isinf(at.gradient), jnp.sign(at.gradient), at.gradient)
        gradient = jnp.where(is_active, 0, gradient)
        matrix = jnp.where(jnp.isfinite(matrix) & jnp.isfinite(matrix.T), matrix, 0)

        greatest_curvature = jnp.maximum(self.greatest_curvature, jnp.abs(diagonal(matrix)))
        found, greatest = _lengths(
            at.params, jnp.abs(at.loss), gradient, self.greatest, greatest_curvature, up - down
        )
        lengths = jnp.where(given > 0, given, found)

        def limit(gap: jax.Array) -> jax.Array:
            size, x = jnp.maximum(greatest, lengths), at.params
            if is_fit:
                passes_zero = jnp.sign(x) * (x + gap) < 0
                gap = jnp.where(passes_zero & (jnp.abs(x) > _NEAR_ZERO * size), -x, gap)
            is_near = jnp.abs(gap) <= _SMALL_GAP * size
            return jnp.where(is_active, 0, jnp.where(is_near, gap, _FRACTION_TO_BOUNDARY * gap))

        low, high = limit(down), limit(up)
        limits = low / lengths, high / lengths
        scaled = matrix * lengths[:, None] * lengths[None, :]
        unit_step, newton = ball.solve(
            scaled, gradient * lengths, is_active, limits, self.radius, is_wanted
        )
        # A step that ends on a limit must do so exactly, or the entry would count as free.
        step = jnp.where(unit_step == limits[1], high, unit_step * lengths)
        step = jnp.where(unit_step == limits[0], low, step)
        return step, TrustRegion(
            radius=self.radius,
            lengths=lengths,
            greatest=greatest,
            greatest_curvature=greatest_curvature,
            last_length=trees.norm(unit_step),
            last_prediction=-trees.dot(step, gradient + times(matrix, step) / 2),
            newton=newton._replace(step=newton.step * lengths),
        )


def _lengths(
    x: jax.Array,
    loss: jax.Array,
    gradient: jax.Array,
    greatest: jax.Array,
    greatest_curvature: jax.Array,
    width: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Each variable's length, in its own units, and its greatest magnitude so far.

    The length is a weighted geometric mean of two estimates. One is the variable's size. The other
    is the distance over which it changes the loss as much as the most influential variable does
    over its own size. The first has the weight 3/4, since derivatives say little far from a
    solution. A variable that has always been 0 has only the second.
    """
    slope = jnp.abs(gradient)
    size = jnp.minimum(jnp.maximum(jnp.abs(x), _MEMORY_OF_SIZE * greatest), width)
    change = jnp.max((greatest_curvature * size + slope) * size)
    newton_change = jnp.max(
        jnp.where(greatest_curvature > 0, slope * (slope / greatest_curvature), 0)
    )
    change = jnp.where(
        change > 0, change, jnp.minimum(newton_change, jnp.where(loss > 0, loss, jnp.inf))
    )

    # A tiny size is raised until the loss resolves it, but not beyond the variable's Newton step.
    resolved = _RESOLVED_ULPS * trees.resolution(x) * (change + loss)
    least = jnp.where(
        (slope > 0) & (size > 0), jnp.minimum(resolved / slope, slope / greatest_curvature), 0
    )
    least = jnp.minimum(least, jnp.minimum(width, float(jnp.finfo(x.dtype).max) ** 0.5))
    size = jnp.maximum(size, least)

    distance = jnp.fmin(jnp.sqrt(change) / jnp.sqrt(greatest_curvature), change / slope)
    has_distance = (distance > 0) & (distance < jnp.inf)
    blend = jnp.where(has_distance, size * jnp.sqrt(jnp.sqrt(distance / size)), size)
    length = jnp.where(size > 0, blend, jnp.where(has_distance, distance, 1))
    greatest = jnp.maximum(jnp.maximum(greatest, jnp.abs(x)), least)
    return jnp.where(width > 0, jnp.minimum(length, width), 1), greatest
