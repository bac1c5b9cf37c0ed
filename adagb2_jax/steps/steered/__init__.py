"""An optax optimizer's direction, with steps whose length the gradients themselves steer."""

from adagb2_jax.steps.steered.rule import Steered
from adagb2_jax.steps.steered.state import SteeredState

__all__ = ["Steered", "SteeredState"]
