"""Problems that had no part in the choice of steer's rule or its constants.

One that is used to change the rule moves to the development set, and a new one takes its place.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.random import normal, split, uniform

from experiments.benchmarks.ordinary.networks import cross_entropy, regression
from experiments.benchmarks.ordinary.physics import calibration
from experiments.benchmarks.ordinary.problem import Key, Problem, divergence, mean_square, mlp
from experiments.benchmarks.ordinary.statistics import gaussian_guide


def yearly_salaries(key: Key) -> Problem:
    def salary(x: jax.Array) -> jax.Array:
        return 5e4 * jnp.exp(0.3 * x[:, 0] - 0.15 * x[:, 1] ** 2)

    return regression(key, mlp([40, 20, 1]), salary, 2500, noise=3e3)


def air_pressure(key: Key) -> Problem:
    def pressure(x: jax.Array) -> jax.Array:
        return 1013 + 15 * jnp.sin(x[:, 0] + x[:, 1]) - 8 * x[:, 2]

    return regression(key, mlp([32, 32, 1], nn.silu), pressure, 2000, noise=1.0)


def _classifier(key: Key, model: nn.Module, num_steps: int, shift: int = 0) -> Problem:
    """Four classes, whose logits are quadratic in six inputs."""
    forms = jnp.roll(normal(split(key)[0], (4, 6, 6)) / 2, shift, axis=0)

    def logits(params: Any, key: Key, rows: int) -> tuple[Any, Any]:
        x = normal(key, (rows, 6))
        return jnp.einsum("ni,cij,nj->nc", x, forms, x), model.apply(params, x)

    def loss(params: Any, key: Key) -> jax.Array:
        true, found = logits(params, key, 32)
        return cross_entropy(found, jax.random.categorical(split(key)[0], true)).mean()

    start = model.init(key, jnp.ones(6))
    return Problem(start, loss, lambda params: divergence(*logits(params, key, 2000)), num_steps)


def a_classifier_that_starts_small(key: Key) -> Problem:
    return _classifier(key, mlp([32, 32, 4], kernel_init=nn.initializers.normal(0.005)), 1500)


def classes_that_are_relabelled(key: Key) -> Problem:
    first, second = (_classifier(key, mlp([48, 4]), 3000, shift) for shift in (0, 1))
    return first._replace(later_loss=second.loss, excess=second.excess)


def an_autoencoder_of_counts(key: Key) -> Problem:
    model, parts = mlp([16, 3, 16, 12], nn.elu), 60 * uniform(split(key)[0], (3, 12))

    def error(params: Any, key: Key, rows: int, noise: float) -> jax.Array:
        clean = uniform(key, (rows, 3)) @ parts
        seen = clean + noise * normal(split(key)[0], clean.shape)
        return mean_square(jnp.asarray(model.apply(params, seen)) - clean)

    return Problem(
        model.init(key, jnp.ones(12)),
        lambda params, key: error(params, key, 32, 3.0),
        lambda params: error(params, key, 2000, 3.0),
        1500,
    )


def a_recurrent_forecast(key: Key) -> Problem:
    """It predicts the next reading of a sine of unknown phase and period."""
    model = nn.Sequential([nn.RNN(nn.GRUCell(8)), nn.Dense(1)])

    def error(params: Any, key: Key, rows: int) -> jax.Array:
        phase, speed = uniform(key, (2, rows, 1, 1))
        series = 5 * jnp.sin(7 * phase + (0.3 + speed) * jnp.arange(9.0)[None, :, None])
        found = jnp.asarray(model.apply(params, series[:, :-1]))
        return mean_square((found - series[:, 1:])[:, 3:])

    return Problem(
        model.init(key, jnp.ones((1, 8, 1))),
        lambda params, key: error(params, key, 16),
        lambda params: error(params, key, 500) + 1e-3,
        800,
    )


def a_poisson_regression(key: Key) -> Problem:
    best = jnp.append(0.3 * normal(key, (6,)), 4.0)

    def log_rate(weights: jax.Array, key: Key, rows: int) -> jax.Array:
        return normal(key, (rows, 6)) @ weights[:-1] + weights[-1]

    def loss(weights: jax.Array, key: Key) -> jax.Array:
        counts = jax.random.poisson(split(key)[0], jnp.exp(log_rate(best, key, 16)))
        found = log_rate(weights, key, 16)
        return jnp.mean(jnp.exp(found) - counts * found)

    def excess(weights: jax.Array) -> jax.Array:
        error = log_rate(weights - best, key, 2000)
        return jnp.mean(jnp.exp(log_rate(best, key, 2000)) * (jnp.expm1(error) - error))

    return Problem(jnp.zeros(7), loss, excess, 1000)


def a_low_rank_completion(key: Key) -> Problem:
    factors = normal(key, (2, 40, 3))
    true = 2 * factors[0] @ factors[1].T

    def loss(params: Any, key: Key) -> jax.Array:
        rows, columns = jax.random.randint(key, (2, 64), 0, 40)
        found = jnp.sum(params[0][rows] * params[1][columns], axis=1)
        return mean_square(found - true[rows, columns] + 0.3 * normal(split(key)[0], (64,)))

    start = list(0.01 * normal(split(key)[0], (2, 40, 5)))
    return Problem(start, loss, lambda params: mean_square(params[0] @ params[1].T - true), 2000)


def a_posterior_in_kelvin(key: Key) -> Problem:
    mean, log_deviation = normal(key, (2, 8))
    return gaussian_guide(290 + 10 * mean, jnp.exp(log_deviation / 2), 0.0, jnp.exp)


def a_tabular_policy(key: Key) -> Problem:
    """REINFORCE with a batch's mean reward as its baseline, in 12 states of 5 actions."""
    rewards = 10 * uniform(key, (12, 5))

    def loss(logits: jax.Array, key: Key) -> jax.Array:
        first, second, third = split(key, 3)
        states = jax.random.randint(first, (32,), 0, 12)
        actions = jax.random.categorical(second, logits[states])
        gains = rewards[states, actions] + normal(third, (32,))
        return jnp.mean((gains - gains.mean()) * cross_entropy(logits[states], actions))

    def excess(logits: jax.Array) -> jax.Array:
        gains = jnp.sum(jax.nn.softmax(logits) * rewards, axis=1)
        return jnp.mean(rewards.max(axis=1) - gains) + 0.01

    return Problem(jnp.zeros((12, 5)), loss, excess, 800)


def a_pharmacokinetic_curve(key: Key) -> Problem:
    def concentration(p: Any, t: jax.Array) -> jax.Array:
        loss_rate = p["clearance"] / p["volume"]
        shape = jnp.exp(-24 * loss_rate * t) - jnp.exp(-24 * p["uptake"] * t)
        return 500 / p["volume"] * p["uptake"] / (p["uptake"] - loss_rate) * shape

    ranges = {"clearance": (1, 8), "volume": (20, 120), "uptake": (0.6, 3)}
    return calibration(key, concentration, ranges, 0.2, 600)


def a_filter_in_a_hundred_steps(key: Key) -> Problem:
    """The 24 taps of a low-pass filter, with no noise."""
    frequencies = jnp.linspace(0, jnp.pi, 128)
    wanted = jax.nn.sigmoid(12 * (uniform(key, minval=0.8, maxval=2.0) - frequencies))

    def misfit(taps: jax.Array) -> jax.Array:
        return mean_square(jnp.cos(jnp.outer(frequencies, jnp.arange(24.0))) @ taps - wanted)

    start = jnp.zeros(24).at[0].set(1)
    return Problem(
        start, lambda taps, _: misfit(taps), lambda taps: misfit(taps) + 1e-5, 100, -1, 1
    )
