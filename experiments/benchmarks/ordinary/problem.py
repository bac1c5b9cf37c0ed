"""What a problem consists of, and the parts that several share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

Key = jax.Array


class Problem(NamedTuple):
    """One seed's instance, in float32.

    Attributes:
        loss: `loss(params, key)`, on the batch that the key draws.
        excess: the expected loss less its least value. Where there is no noise to set a floor, it
            includes a tolerance, so that two answers which are both good enough count as equal.
        later_loss: takes the place of `loss` half-way.
    """

    start: Any
    loss: Callable[[Any, Key], jax.Array]
    excess: Callable[[Any], jax.Array]
    num_steps: int
    lower: Any = None
    upper: Any = None
    later_loss: Callable[[Any, Key], jax.Array] | None = None


def mlp(widths: Sequence[int], activation: Any = nn.relu, **options: Any) -> nn.Module:
    layers = [part for width in widths for part in (nn.Dense(width, **options), activation)]
    return nn.Sequential(layers[:-1])


def mean_square(error: jax.Array) -> jax.Array:
    return jnp.mean(error**2)


def divergence(true_logits: jax.Array, logits: jax.Array) -> jax.Array:
    """The mean cross-entropy, less that of the true probabilities."""
    true, found = jax.nn.log_softmax(true_logits), jax.nn.log_softmax(logits)
    return jnp.mean(jnp.sum(jnp.exp(true) * (true - found), axis=-1))
