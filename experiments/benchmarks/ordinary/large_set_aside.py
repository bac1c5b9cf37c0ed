"""Problems of 37,000 to 270,000 parameters, which had no part in choosing `steer`'s constants."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.random import normal, randint, split, uniform

from experiments.benchmarks.ordinary.networks import (
    classification,
    cross_entropy,
    regression,
    ridge,
    wave,
)
from experiments.benchmarks.ordinary.problem import Key, Problem, divergence, mean_square, mlp


def a_very_wide_network_of_kilograms(key: Key) -> Problem:
    return regression(key, mlp([512, 512, 1]), lambda x: 70 + 12 * ridge(x), 500, noise=2.0)


def a_deep_and_wide_classifier(key: Key) -> Problem:
    return classification(key, mlp([128] * 5 + [4], nn.silu), 800)


def a_wide_regression_that_starts_tiny(key: Key) -> Problem:
    model = mlp([256, 256, 1], kernel_init=nn.initializers.uniform(2e-3))
    return regression(key, model, wave, 800, noise=0.1)


def a_wide_autoencoder(key: Key) -> Problem:
    """Vectors of 128 entries, which a smooth map makes from six numbers."""
    model, mixing = mlp([128, 16, 128, 128], nn.gelu), normal(split(key)[0], (6, 128)) / 2

    def misfit(params: Any, key: Key, rows: int) -> jax.Array:
        x = 5 * jnp.tanh(normal(key, (rows, 6)) @ mixing)
        return mean_square(jnp.asarray(model.apply(params, x)) - x)

    start = model.init(key, jnp.ones(128))
    return Problem(start, lambda p, key: misfit(p, key, 32), lambda p: misfit(p, key, 1000), 800)


def a_large_vocabulary(key: Key) -> Problem:
    """The mean embedding of four words, out of 10,000, tells which of ten topics they are on."""
    embed, head = nn.Embed(10_000, 16), nn.Dense(10)
    topics = 3 * normal(split(key)[0], (10_000, 10))

    def logits(params: Any, key: Key, rows: int) -> tuple[Any, Any]:
        words = (len(topics) ** uniform(key, (rows, 4))).astype(int) - 1
        features = jnp.asarray(embed.apply(params[0], words)).mean(axis=1)
        return topics[words].mean(axis=1), head.apply(params[1], features)

    def loss(params: Any, key: Key) -> jax.Array:
        true, found = logits(params, key, 128)
        return cross_entropy(found, jax.random.categorical(split(key)[0], true)).mean()

    start = embed.init(key, jnp.arange(1)), head.init(key, jnp.ones(16))
    return Problem(start, loss, lambda params: divergence(*logits(params, key, 4000)), 700)


def a_layout_in_metres(key: Key) -> Problem:
    """20,000 points in a plane, from the noisy offsets between random pairs of them."""
    places = 100 * normal(split(key)[0], (20_000, 2))

    def loss(points: jax.Array, key: Key) -> jax.Array:
        first, second = (points - places)[randint(key, (2, 2048), 0, len(places))]
        return mean_square(first - second + normal(split(key)[0], first.shape))

    def excess(points: jax.Array) -> jax.Array:
        return jnp.var(points - places, axis=0).sum()

    return Problem(normal(key, places.shape), loss, excess, 800)


def a_low_rank_adapter(key: Key) -> Problem:
    """Two factors, of which one starts at 0, learn a small change to a frozen layer."""
    keys = split(key, 3)
    left, right = 0.02 * normal(keys[0], (600, 8)), 0.1 * normal(keys[1], (8, 600))

    def misfit(factors: Any, x: jax.Array, noise: Any = 0) -> jax.Array:
        return mean_square(x @ factors[0] @ factors[1] - x @ left @ right + noise)

    def loss(factors: Any, key: Key) -> jax.Array:
        x, noise = normal(key, (2, 16, 600))
        return misfit(factors, x, 0.1 * noise)

    start = normal(keys[2], (600, 32)) / 600**0.5, jnp.zeros((32, 600))
    return Problem(start, loss, lambda factors: misfit(factors, normal(key, (500, 600))), 600)


def a_large_design_in_two_hundred_steps(key: Key) -> Problem:
    """Densities of 256 by 256 cells, which must match a pattern once smoothed and sharpened."""
    pattern = jnp.kron(uniform(key, (32, 32)) > 0.5, jnp.ones((8, 8)))

    def misfit(density: jax.Array) -> jax.Array:
        for axis in 0, 1, 0, 1:
            density = (jnp.roll(density, 1, axis) + density + jnp.roll(density, -1, axis)) / 3
        return mean_square(jax.nn.sigmoid(20 * (density - 0.5)) - pattern)

    start = uniform(split(key)[0], pattern.shape, minval=0.4, maxval=0.6)
    return Problem(start, lambda x, _: misfit(x), misfit, 200, 0.0, 1.0)
