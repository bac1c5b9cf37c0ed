"""An optax optimizer's direction, at the rate that gamma finds along it."""

from adagb2_jax.steps.tuned.rule import Tuned, TunedState

__all__ = ["Tuned", "TunedState"]
