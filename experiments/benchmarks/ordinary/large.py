"""Problems of 36,000 to 40,000 parameters, since `steer` is more cautious with a large tree."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.random import normal, randint, split, uniform

from experiments.benchmarks.ordinary.networks import (
    classification,
    cross_entropy,
    regression,
    ridge,
    wave,
)
from experiments.benchmarks.ordinary.problem import Key, Problem, divergence, mean_square, mlp
from experiments.benchmarks.ordinary.statistics import gaussian_guide

WIDE = 192, 192


def a_wide_network_of_hundreds(key: Key) -> Problem:
    return regression(key, mlp([*WIDE, 1]), lambda x: 300 + 100 * wave(x), 1000, noise=10.0)


def a_wide_network_of_thousandths(key: Key) -> Problem:
    return regression(key, mlp([*WIDE, 1], nn.gelu), lambda x: 5e-3 * ridge(x), 1000, noise=5e-4)


def a_wide_network_on_raw_inputs(key: Key) -> Problem:
    return regression(key, mlp([*WIDE, 1]), wave, 1000, lambda x: 40 + 15 * x, noise=0.1)


def a_wide_classifier_that_starts_tiny(key: Key) -> Problem:
    return classification(key, mlp([*WIDE, 4], kernel_init=nn.initializers.normal(1e-3)), 1000)


def a_wide_classifier_that_changes(key: Key) -> Problem:
    first, second = (classification(key, mlp([*WIDE, 4]), 1200, shift) for shift in (0, 1))
    return first._replace(later_loss=second.loss, excess=second.excess)


def a_bag_of_words(key: Key) -> Problem:
    """Logistic regression from zeros, on 40,000 words of very different frequencies."""
    best = 0.7 * normal(split(key)[0], (40_000,))

    def logits(weights: jax.Array, key: Key, rows: int) -> list[jax.Array]:
        words = (len(best) ** uniform(key, (rows, 12))).astype(int) - 1
        return [each[words].sum(axis=1) for each in (best, weights)]

    def loss(weights: jax.Array, key: Key) -> jax.Array:
        true, found = logits(weights, key, 128)
        labels = uniform(split(key)[0], (128,)) < jax.nn.sigmoid(true)
        return optax.sigmoid_binary_cross_entropy(found, labels.astype(float)).mean()

    def excess(weights: jax.Array) -> jax.Array:
        return divergence(*(jnp.outer(z, jnp.arange(2.0)) for z in logits(weights, key, 4000)))

    return Problem(jnp.zeros_like(best), loss, excess, 1000)


def a_linear_probe(key: Key) -> Problem:
    """Softmax regression from zeros, on 400 correlated features and 100 classes."""
    spreads = jnp.arange(1.0, 401) ** -0.5
    best = 1.5 * normal(split(key)[0], (400, 100))

    def loss(weights: jax.Array, key: Key) -> jax.Array:
        x = spreads * normal(key, (32, 400))
        return cross_entropy(x @ weights, jax.random.categorical(split(key)[0], x @ best)).mean()

    def excess(weights: jax.Array) -> jax.Array:
        x = spreads * normal(key, (1000, 400))
        return divergence(x @ best, x @ weights)

    return Problem(jnp.zeros_like(best), loss, excess, 600)


def a_recommender(key: Key) -> Problem:
    """Marks out of 100, from 4,000 users and 1,000 items, with a mean that starts at 0."""
    keys = split(key, 4)
    best = {
        "users": 2 * normal(keys[0], (4000, 8)),
        "items": 2 * normal(keys[1], (1000, 8)),
        "mean": jnp.array(60.0),
    }

    def errors(params: Any, key: Key, rows: int) -> jax.Array:
        draws = uniform(key, (2, rows))
        users, items = (4000 * draws[0]).astype(int), (1000 * draws[1] ** 2).astype(int)
        found, true = (
            p["mean"] + jnp.sum(p["users"][users] * p["items"][items], 1) for p in (params, best)
        )
        return found - true

    def loss(params: Any, key: Key) -> jax.Array:
        return mean_square(errors(params, key, 512) + 3 * normal(split(key)[0], (512,)))

    start = optax.tree.scale(0.1, optax.tree.random_like(keys[2], best)) | {"mean": jnp.array(0.0)}
    return Problem(start, loss, lambda params: mean_square(errors(params, keys[3], 8000)), 1500)


def a_posterior_of_many_means(key: Key) -> Problem:
    mean, log_deviation = normal(key, (2, 18_000))
    problem = gaussian_guide(20 + 5 * mean, jnp.exp(log_deviation / 2), -2.0, jnp.exp)
    return problem._replace(num_steps=1000)


def _blurred(image: jax.Array) -> jax.Array:
    for axis in 0, 1:
        image = (jnp.roll(image, 1, axis) + 3 * image + jnp.roll(image, -1, axis)) / 5
    return image


def _scene(key: Key) -> jax.Array:
    """An image of 192 by 192 pixels between 0 and 1, with flat patches and edges."""
    return jnp.kron(uniform(key, (24, 24)) ** 2, jnp.ones((8, 8)))


def a_deconvolution_of_counts(key: Key) -> Problem:
    """Photon counts in the thousands, from a start of ones."""
    counts = _blurred(20 + 3000 * _scene(key))

    def deviance(image: jax.Array) -> jax.Array:
        ratio = (_blurred(image) + 1) / counts
        return jnp.mean(counts * (ratio - 1 - jnp.log(ratio)))

    start = jnp.ones_like(counts)
    return Problem(start, lambda x, _: deviance(x), lambda x: deviance(x) + 0.05, 500, lower=0.0)


def a_photograph_in_sixty_steps(key: Key) -> Problem:
    seen = _blurred(_scene(key))

    def misfit(image: jax.Array) -> jax.Array:
        return mean_square(_blurred(image) - seen)

    start = jnp.full_like(seen, 0.5)
    return Problem(start, lambda x, _: misfit(x), lambda x: misfit(x) + 1e-5, 60, 0.0, 1.0)


def a_feature_grid(key: Key) -> Problem:
    """A table of features that start tiny, read by a small network, as in a neural field."""
    model = nn.Sequential(
        [nn.Embed(96 * 96, 4, embedding_init=nn.initializers.normal(1e-4)), mlp([32, 1])]
    )
    image = _scene(split(key)[0])[::2, ::2].ravel()

    def misfit(params: Any, pixels: jax.Array) -> jax.Array:
        return mean_square(jnp.asarray(model.apply(params, pixels))[:, 0] - image[pixels])

    return Problem(
        model.init(key, jnp.arange(1)),
        lambda params, key: misfit(params, randint(key, (256,), 0, len(image))),
        lambda params: misfit(params, jnp.arange(len(image))) + 1e-4,
        500,
    )
