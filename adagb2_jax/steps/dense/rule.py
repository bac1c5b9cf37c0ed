"""The rule: the shape of its trust region, its limits, and its verdict on a trial point."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.steps import agreement
from adagb2_jax.steps.dense import ball
from adagb2_jax.steps.dense.elimination import diagonal, times
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import trees

_FIRST_RADIUS = 0.3
# A variable that has shrunk may still move by this share of its greatest size.
_MEMORY_OF_SIZE = 0.1
# A step closes at most nine tenths of the gap to a bound, until the gap is small beside the
# variable. An amplitude or a rate that is thrown onto 0 hides the other variables from the loss.
_LARGEST_APPROACH, _SMALL_GAP = 0.9, 0.02
_FELT_ULPS = 1000


class DenseState(NamedTuple):
    """The state of `DenseTrustRegion`.

    Attributes:
        radius: bounds the 2-norm of a step, with each entry measured by its own length.
        lengths: those of the last step.
        greatest: each variable's greatest magnitude so far.
        steepest: the greatest magnitude of its curvature so far.
        last_length: the last step's norm.
        last_prediction: the decrease that the model promised for it.
        newton: Newton's step from where the last step began.
    """

    radius: jax.Array
    lengths: jax.Array
    greatest: jax.Array
    steepest: jax.Array
    last_length: jax.Array
    last_prediction: jax.Array
    newton: ball.Newton

    def review(
        self, before: Trial, after: Trial, unit: jax.Array
    ) -> tuple[jax.Array, "DenseState"]:
        """Whether the last step is to be kept, and the state with its radius adjusted.

        The rule has seen the loss of these trials divided by `unit`.
        """
        step = after.params - before.params
        ratio = agreement.ratio(
            step, self.last_prediction * unit, before, after, allows_offsets=True
        )
        ratio = jnp.where(jnp.isfinite(after.loss), ratio, jnp.nan)
        radius = agreement.next_radius(self.radius, self.last_length, ratio)
        return ratio >= agreement.ACCEPTABLE, self._replace(radius=radius)


@dataclasses.dataclass(frozen=True)
class DenseTrustRegion:
    """The step that minimizes the model over an ellipsoid, for parameters that are one vector.

    It never evaluates the loss. Its caller does, shows the result to `DenseState.review`, and asks
    again from the same point if the step is turned down. So a solve is one flat loop, and under
    `vmap` no lane waits while another backtracks.

    Attributes:
        lengths: for each variable, the size of a substantial change, or 0 to have it found.
        radius_factor: kappa_s.
        decrease_fraction: tau.
    """

    lengths: jax.Array
    radius_factor: float
    decrease_fraction: float

    def init(self, params: jax.Array) -> DenseState:
        zero, zeros = jnp.zeros((), params.dtype), jnp.zeros_like(params)
        newton = ball.Newton(zeros, zero)
        return DenseState(zero + _FIRST_RADIUS, zeros, zeros, zeros, zero, zero, newton)

    def choose(self, state: DenseState, problem: Subproblem) -> tuple[jax.Array, DenseState, Work]:
        x, gradient = problem.point.params, problem.gradient
        down, up = problem.point.box.room(x)
        pressed = ((down == 0) & (problem.point.grads > 0)) | (
            (up == 0) & (problem.point.grads < 0)
        )
        pressed |= (down == 0) & (up == 0)
        matrix, work = problem.matrix()
        steepest = jnp.maximum(state.steepest, jnp.abs(diagonal(matrix)))
        loss = jnp.abs(problem.point.keywords.get("value", 0))
        found, greatest = _lengths(x, loss, gradient, state.greatest, steepest, up - down)
        lengths = jnp.where(self.lengths > 0, self.lengths, found)

        def guarded(limit: jax.Array, room: jax.Array) -> jax.Array:
            is_near = jnp.abs(room) <= _SMALL_GAP * jnp.maximum(greatest, lengths)
            most = jnp.abs(room) * jnp.where(is_near, 1, _LARGEST_APPROACH).astype(x.dtype)
            return jnp.clip(limit, -most, most)

        low, high = map(guarded, problem.limits(self.radius_factor), (down, up))
        limits = low / lengths, high / lengths
        goal = problem.point.goal
        unit_step, newton = ball.solve(
            matrix * lengths[:, None] * lengths[None, :],
            gradient * lengths,
            pressed,
            limits,
            state.radius,
            jnp.array(True) if goal is None else goal.spare_evaluations >= 0,
        )
        # A step that ends on a limit must do so exactly, or the entry would count as free.
        step = jnp.where(unit_step == limits[1], high, unit_step * lengths)
        step = jnp.where(unit_step == limits[0], low, step)
        value = problem.value(step, times(matrix, step))

        # The Cauchy step, cut to the radius as far as tau allows, is admissible.
        fraction = jnp.clip(
            state.radius / trees.norm(problem.cauchy_step / lengths),
            problem.least_cauchy_fraction(self.decrease_fraction),
            1,
        )
        safe = fraction * problem.cauchy_step
        safe_value = problem.value(safe, fraction * problem.cauchy_product)
        is_admissible = value <= self.decrease_fraction * problem.cauchy_value
        step = jnp.where(is_admissible, step, safe)
        state = DenseState(
            radius=state.radius,
            lengths=lengths,
            greatest=greatest,
            steepest=steepest,
            last_length=trees.norm(step / lengths),
            last_prediction=-jnp.where(is_admissible, value, safe_value),
            newton=newton._replace(step=newton.step * lengths),
        )
        return step, state, work


def _lengths(
    x: jax.Array,
    loss: jax.Array,
    gradient: jax.Array,
    greatest: jax.Array,
    steepest: jax.Array,
    width: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A substantial change of each variable, in whatever units it has, and its greatest size.

    There are two witnesses: the variable's size, and the distance over which it changes the loss
    as much as any variable's size does. The first counts three times as much, since derivatives
    say little far from a solution. A variable that has never left 0 has only the second.
    """
    slope = jnp.abs(gradient)
    size = jnp.minimum(jnp.maximum(jnp.abs(x), _MEMORY_OF_SIZE * greatest), width)
    change = jnp.max((steepest * size + slope) * size)
    newton_change = jnp.max(jnp.where(steepest > 0, slope * (slope / steepest), 0))
    change = jnp.where(
        change > 0, change, jnp.minimum(newton_change, jnp.where(loss > 0, loss, jnp.inf))
    )

    # A size that the loss cannot feel, and that is short of Newton's step, is as good as 0.
    felt = _FELT_ULPS * trees.resolution(x) * (change + loss)
    least = jnp.where((slope > 0) & (size > 0), jnp.minimum(felt / slope, slope / steepest), 0)
    least = jnp.minimum(least, jnp.minimum(width, float(jnp.finfo(x.dtype).max) ** 0.5))
    size = jnp.maximum(size, least)

    distance = jnp.fmin(jnp.sqrt(change) / jnp.sqrt(steepest), change / slope)
    has_distance = (distance > 0) & (distance < jnp.inf)
    blend = jnp.where(has_distance, size * jnp.sqrt(jnp.sqrt(distance / size)), size)
    length = jnp.where(size > 0, blend, jnp.where(has_distance, distance, 1))
    greatest = jnp.maximum(jnp.maximum(greatest, jnp.abs(x)), least)
    return jnp.where(width > 0, jnp.minimum(length, width), 1), greatest
