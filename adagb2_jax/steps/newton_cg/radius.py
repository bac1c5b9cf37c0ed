"""The inner radius, and how it follows the ratio of actual to predicted decrease.

With exact gradients it follows the classical trust-region rule. Under noise the ratio is random
however short the step, and that rule, which shrinks faster than it grows, would take the radius to
nothing. So when setbacks pile up with no run of good predictions between them, the changes become
symmetric and ever gentler, as in Kesten's rule for stochastic approximation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.steps import agreement
from adagb2_jax.vectors import Tree, trees

# Empirical. A prediction is accurate if the ratio is within the first of these of 1.
_ACCURATE, _CONVINCING_STREAK, _TOLERATED_SETBACKS = 0.15, 3, 8


class Radius(NamedTuple):
    """The inner radius and its record.

    Attributes:
        size: rho, a bound on every |s_i|; 0 until there has been a step.
        setbacks: the steps that fell short since the last streak of accurate predictions.
        streak: the accurate predictions in a row.
    """

    size: jax.Array
    setbacks: jax.Array
    streak: jax.Array

    @property
    def sees_noise(self) -> jax.Array:
        return self.setbacks > _TOLERATED_SETBACKS

    def after_step(
        self, step: Tree, slope: jax.Array, prediction: jax.Array, gradient: Tree, is_noisy: Any
    ) -> "Radius":
        """After a `step` whose decrease is estimated from the next `gradient`. NaN counts as poor.

        `slope` is that at its start. The one at its end has the other sign if the step was too
        long, which is more often the case once noise dominates.
        """
        length, final_slope = trees.largest(step), agreement.slope_along(step, gradient)
        # The trapezoidal rule, which is exact on a quadratic.
        ratio = -(slope + final_slope) / (2 * prediction)
        streak = jnp.where(jnp.abs(ratio - 1) < _ACCURATE, self.streak + 1, 0)
        setbacks = jnp.where(ratio > agreement.GOOD, self.setbacks, self.setbacks + 1)
        setbacks = jnp.where(streak >= _CONVINCING_STREAK, 0, setbacks)

        gain = jnp.sqrt(
            _TOLERATED_SETBACKS / jnp.maximum(setbacks, _TOLERATED_SETBACKS).astype(ratio.dtype)
        )
        verdict = jnp.clip(jnp.nan_to_num(2 * (final_slope / slope), nan=-1), -1, 1)
        was_no_limit = (verdict > 0) & (length < self.size / 2)
        gentle = self.size * jnp.exp2(jnp.where(was_no_limit, 0, gain * verdict))
        size = jnp.where(
            is_noisy | (setbacks > _TOLERATED_SETBACKS),
            gentle,
            agreement.classical_radius(self.size, length, ratio),
        )
        return trees.select(length > 0, Radius(size, setbacks, streak), self)


def is_resampled(loss: jax.Array, trial: Trial) -> jax.Array:
    """Whether `loss`, at the point of `trial`, differs from that one's by more than rounding."""
    return ~(jnp.abs(loss - trial.loss) <= 100 * trees.resolution(trial.params) * jnp.abs(loss))
