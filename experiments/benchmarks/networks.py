"""A residual network with as many leaves as a benchmark asks for."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

_CLASSES = 10


def residual_network(num_leaves: int, width: int, batch_size: int = 64) -> tuple[Any, Any]:
    """Parameters, as blocks of two kernels and two biases, and a batch."""
    rng = np.random.default_rng(0)

    def layer(inputs: int, outputs: int) -> dict[str, jax.Array]:
        kernel = rng.normal(size=(inputs, outputs)) / (inputs * num_leaves**0.5) ** 0.5
        return {"kernel": jnp.asarray(kernel, "float32"), "bias": jnp.zeros(outputs, "float32")}

    blocks = [(layer(width, width), layer(width, width)) for _ in range(num_leaves // 4)]
    inputs = jnp.asarray(rng.normal(size=(batch_size, width)), "float32")
    return blocks, (inputs, jnp.asarray(rng.integers(_CLASSES, size=batch_size)))


def residual_loss(
    blocks: Any, batch: Any, activation: Callable[..., Any] = lambda v: v
) -> jax.Array:
    signal, labels = batch
    for first, second in blocks:
        hidden = jnp.tanh(signal @ first["kernel"] + first["bias"])
        signal = activation(signal + hidden @ second["kernel"] + second["bias"])
    return optax.softmax_cross_entropy_with_integer_labels(signal[:, :_CLASSES], labels).mean()
