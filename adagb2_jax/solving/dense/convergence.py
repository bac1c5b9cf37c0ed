"""When the dense search ends. It goes on while it gains, so it is as exact as the floats allow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.dense.elimination import diagonal
from adagb2_jax.solving.dense.region import TrustRegion
from adagb2_jax.solving.termination import Limits
from adagb2_jax.steps.agreement import slope_along
from adagb2_jax.vectors import trees

_PATIENCE = 10


class Iterate(NamedTuple):
    """The point that the search has kept, in the variables x / `scale`, and what is known there.

    Attributes:
        x: that point in the user's units. A tiny bound may underflow in the scaled ones.
        region: the trust region, once the next step has been proposed in it.
        unit: the region sees the loss divided by this.
    """

    x: jax.Array
    at: Trial
    matrix: jax.Array
    criticality: jax.Array
    region: TrustRegion
    scale: jax.Array
    unit: jax.Array
    first_loss: jax.Array

    @property
    def height(self) -> jax.Array:
        """The size of the loss, or of its fall if that is greater."""
        return jnp.maximum(self.first_loss - self.at.loss, jnp.abs(self.at.loss))

    @property
    def rounding(self) -> jax.Array:
        stiffness = jnp.sqrt(jnp.nan_to_num(jnp.abs(diagonal(self.matrix)), posinf=0))
        return termination.rounding(self.at.loss, self.at.params, stiffness)

    @property
    def promise(self) -> jax.Array:
        """The decrease that Newton's step promises."""
        return -slope_along(self.region.newton.step, self.at.gradient) / 2

    @property
    def proposes_newtons_step(self) -> jax.Array:
        return self.region.last_prediction * self.unit >= 0.99 * self.promise

    @property
    def is_singular(self) -> jax.Array:
        """Whether rounding has hidden some direction from B, whose Newton step then falls short."""
        least = 100 * self.scale.size * trees.resolution(self.scale)
        return ~(self.region.newton.least_pivot > least)

    def is_suspect(self, room: tuple[jax.Array, jax.Array], is_exact: bool) -> jax.Array:
        """Whether this may be a saddle, an inflection or a plateau, for all that B shows."""
        at, region, sizes = self.at, self.region, scaling.or_else(self.region.greatest, 1)
        curvatures = jnp.abs(diagonal(self.matrix))
        influence = (jnp.abs(at.gradient) + curvatures * sizes) * sizes
        dwindled = trees.resolution(sizes) ** 0.5 * self.unit * region.steepest * sizes**2
        is_faint = influence <= jnp.maximum(self.rounding, dwindled)
        if not is_exact:  # A convex B shows no saddle. Steps lead away from one, unless they are 0.
            is_faint |= (at.gradient == 0) & (jnp.abs(at.params) == region.greatest) & (at.loss > 0)
        # The step that remains, however short, may release a variable into a long valley.
        is_loose = at.gradient**2 <= curvatures * (2 * self.promise + self.rounding)
        is_faint |= is_loose & ((room[0] == 0) | (room[1] == 0))
        return jnp.any((room[0] != room[1]) & is_faint) | self.is_singular


class Progress(NamedTuple):
    """The lowest loss so far, and the lowest decrease that Newton's step has promised since.

    Attributes:
        idle_steps: those since either has fallen, rejected ones too. If B is singular, a whole
            Newton step that lowers only the loss is idle as well.
    """

    loss: jax.Array
    promise: jax.Array
    idle_steps: jax.Array

    @classmethod
    def none(cls, dtype: Any) -> "Progress":
        return cls(jnp.full((), jnp.inf, dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0))

    def after(
        self, now: Iterate, step: jax.Array, given: jax.Array, limits: Limits
    ) -> tuple["Progress", jax.Array, jax.Array]:
        """The new record, whether the search is stuck, and whether it has converged."""
        at, region, eps, rounding = now.at, now.region, trees.resolution(step), now.rounding
        # A variable that tends to 0 has no size of its own.
        sizes = jnp.where(given > 0, given, jnp.maximum(abs(at.params), eps**0.5 * region.greatest))
        length, stride = (termination.relative_length(s, sizes) for s in (region.newton.step, step))
        promise = now.promise

        # At a kink the loss falls forever, in steps of next to nothing.
        has_fallen = (at.loss < self.loss - rounding) & (stride > eps ** (1 / 3))
        is_blind = now.is_singular & (
            jnp.abs(region.last_prediction * now.unit - promise) < promise
        )
        has_gained = (has_fallen & ~is_blind) | (promise < 0.9 * self.promise)
        progress = Progress(
            loss=jnp.where(has_fallen, at.loss, self.loss),
            promise=jnp.fmin(promise, jnp.where(has_fallen, jnp.inf, self.promise)),
            idle_steps=jnp.where(has_gained, 0, self.idle_steps + 1),
        )
        is_stuck = jnp.all(at.params + step == at.params) | (progress.idle_steps >= _PATIENCE)

        # A step that is short beside a variable with a large offset may still be most of the way.
        is_negligible = (length <= eps ** (2 / 3)) & (promise <= eps**0.5 * now.height + rounding)
        is_at_floor = is_stuck | ((length <= eps**0.25) & (progress.idle_steps > 0))
        is_critical = now.criticality <= limits.tol
        is_settled = is_negligible & is_critical
        is_settled |= is_at_floor & (is_negligible | (promise < rounding))
        return progress, is_stuck, jnp.where(limits.is_absolute, is_critical, is_settled)
