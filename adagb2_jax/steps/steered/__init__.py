"""An optax optimizer's direction, at a rate that starts from gamma and is steered from there."""

from adagb2_jax.steps.steered.rule import Steered, SteeredState

__all__ = ["Steered", "SteeredState"]
