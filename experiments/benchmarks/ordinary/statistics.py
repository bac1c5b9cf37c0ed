"""Statistical models and policies, with few parameters and much noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.random import normal, split, uniform

from experiments.benchmarks.ordinary.networks import cross_entropy
from experiments.benchmarks.ordinary.problem import Key, Problem, divergence, mean_square


def gaussian_guide(
    mean: jax.Array, deviation: jax.Array, start: float, to_deviation: Callable[..., jax.Array]
) -> Problem:
    """A variational posterior, on one sample a step."""

    def loss(params: Any, key: Key) -> jax.Array:
        spread = to_deviation(params["scale"])
        z = (params["loc"] + spread * normal(key, mean.shape) - mean) / deviation
        return jnp.sum(z**2 / 2 - jnp.log(spread))

    def excess(params: Any) -> jax.Array:
        ratio = to_deviation(params["scale"]) / deviation
        error = (params["loc"] - mean) / deviation
        return jnp.sum((error**2 + ratio**2 - 1) / 2 - jnp.log(ratio))

    first = {"loc": jnp.zeros_like(mean), "scale": jnp.full_like(mean, start)}
    return Problem(first, loss, excess, 4000)


def one_mean_far_away(key: Key) -> Problem:
    return gaussian_guide(jnp.array([0.5, -1, 80.0]), jnp.array([0.1, 0.2, 0.1]), -1.0, jnp.exp)


def scales_above_a_floor(key: Key) -> Problem:
    deviation = jnp.array([0.004, 0.03, 0.5])
    problem = gaussian_guide(10 * deviation, deviation, 0.1, lambda scale: scale)
    return problem._replace(lower={"loc": None, "scale": 1e-7})


def a_wide_posterior(key: Key) -> Problem:
    mean, log_deviation = normal(key, (2, 30))
    return gaussian_guide(5 * mean, jnp.exp(log_deviation - 1), -2.0, jax.nn.softplus)


def a_posterior_in_kelvin(key: Key) -> Problem:
    mean, log_deviation = normal(key, (2, 8))
    return gaussian_guide(290 + 10 * mean, jnp.exp(log_deviation / 2), 0.0, jnp.exp)


def many_scales_above_a_floor(key: Key) -> Problem:
    mean, log_deviation = normal(key, (2, 12))
    problem = gaussian_guide(mean, 0.05 * jnp.exp(log_deviation), 1.0, lambda scale: scale)
    return problem._replace(lower={"loc": None, "scale": 1e-8}, num_steps=2000)


def leaves_in_different_units(key: Key) -> Problem:
    gain, offset = 0.004 * normal(key, (4,)), 300.0

    def loss(params: Any, key: Key) -> jax.Array:
        error = 200 * normal(key, (16, 4)) @ (params["gain"] - gain) + params["offset"] - offset
        return mean_square(error + normal(split(key)[0], (16,)))

    def excess(params: Any) -> jax.Array:
        return 4e4 * jnp.sum((params["gain"] - gain) ** 2) + (params["offset"] - offset) ** 2

    return Problem({"gain": jnp.zeros(4), "offset": jnp.array(250.0)}, loss, excess, 2000)


def _linear(best: jax.Array, mixing: jax.Array, start: jax.Array, num_steps: int) -> Problem:
    """Least squares on inputs `z @ mixing`, for a standard normal z, with noise of size 1."""

    def loss(weights: jax.Array, key: Key) -> jax.Array:
        draws = normal(key, (16, len(best) + 1))
        return mean_square(draws[:, 1:] @ (mixing @ (weights - best)) + draws[:, 0])

    return Problem(start, loss, lambda w: jnp.sum((mixing @ (w - best)) ** 2), num_steps)


def correlated_inputs_from_zeros(key: Key) -> Problem:
    mixing = normal(split(key)[0], (20, 20)) / jnp.arange(1.0, 21)[:, None]
    return _linear(normal(key, (20,)), mixing, jnp.zeros(20), 1000)


def columns_in_different_units(key: Key) -> Problem:
    units = jnp.logspace(-2, 3, 8)
    return _linear(normal(key, (8,)) / units, jnp.diag(units), jnp.zeros(8), 2000)


def a_regression_near_its_optimum(key: Key) -> Problem:
    best, error = normal(key, (2, 20))
    return _linear(50 * best, jnp.eye(20), 50 * best + 0.1 * error, 1000)


def a_regression_that_changes(key: Key) -> Problem:
    first, second = (
        _linear(best, jnp.eye(10), jnp.zeros(10), 3000) for best in 3 * normal(key, (2, 10))
    )
    return first._replace(later_loss=second.loss, excess=second.excess)


def rare_clicks(key: Key) -> Problem:
    """Logistic regression with one positive in fifty, so the gradient's noise is skewed."""
    best = {"weights": 0.4 * normal(key, (8,)), "bias": jnp.array(-4.5)}

    def logits(params: Any, x: jax.Array) -> jax.Array:
        return x @ params["weights"] + params["bias"]

    def loss(params: Any, key: Key) -> jax.Array:
        x = normal(key, (32, 8))
        clicks = uniform(split(key)[0], (32,)) < jax.nn.sigmoid(logits(best, x))
        return optax.sigmoid_binary_cross_entropy(logits(params, x), clicks.astype(float)).mean()

    def excess(params: Any) -> jax.Array:
        x = normal(split(key)[1], (4000, 8))
        return divergence(*(jnp.outer(logits(p, x), jnp.arange(2.0)) for p in (best, params)))

    return Problem(optax.tree.zeros_like(best), loss, excess, 2000)


def waiting_times(key: Key) -> Problem:
    """Exponential regression, for waits of about an hour in seconds."""
    best = {"weights": 0.3 * normal(key, (6,)), "bias": jnp.log(3600.0)}

    def loss(params: Any, key: Key) -> jax.Array:
        x, error = normal(key, (16, 6)), optax.tree.sub(params, best)
        log_ratio = x @ error["weights"] + error["bias"]
        waits = jax.random.exponential(split(key)[0], (16,))
        return jnp.mean(waits * jnp.exp(-log_ratio) + log_ratio)

    def excess(params: Any) -> jax.Array:
        error = optax.tree.sub(params, best)
        return jnp.expm1(jnp.sum(error["weights"] ** 2) / 2 - error["bias"]) + error["bias"]

    return Problem(optax.tree.zeros_like(best), loss, excess, 1500)


def embeddings_with_rare_rows(key: Key) -> Problem:
    """Ratings of 100 items by 150 users. The first items are rated far more often than the last."""
    keys = split(key, 4)
    best = {"users": normal(keys[0], (150, 4)), "items": normal(keys[1], (100, 4))}

    def errors(params: Any, key: Key, rows: int) -> jax.Array:
        draws = uniform(key, (2, rows))
        users, items = (150 * draws[0]).astype(int), (100 * draws[1] ** 3).astype(int)
        found, true = (jnp.sum(p["users"][users] * p["items"][items], 1) for p in (params, best))
        return found - true

    return Problem(
        optax.tree.scale(0.05, optax.tree.random_like(keys[2], best)),
        lambda params, key: mean_square(errors(params, key, 64) + normal(split(key)[0], (64,)) / 2),
        lambda params: mean_square(errors(params, keys[3], 4000)),
        2000,
    )


def a_non_negative_factorization(key: Key) -> Problem:
    keys = split(key, 4)
    table = 40 * uniform(keys[0], (30, 3)) ** 2 @ uniform(keys[1], (3, 20)) ** 2

    def loss(params: Any, key: Key) -> jax.Array:
        rows = jax.random.randint(key, (8,), 0, 30)
        return mean_square(params[0][rows] @ params[1] - table[rows] + normal(key, (8, 20)))

    start = uniform(keys[2], (30, 3)), uniform(keys[3], (3, 20))
    return Problem(start, loss, lambda p: mean_square(p[0] @ p[1] - table), 1000, lower=0.0)


def a_contextual_bandit(key: Key) -> Problem:
    """REINFORCE on a table of logits. The excess is the regret, with a tolerance of 0.01."""
    rewards = normal(key, (10, 6))

    def loss(logits: jax.Array, key: Key) -> jax.Array:
        keys = split(key, 3)
        contexts = jax.random.randint(keys[0], (16,), 0, 10)
        arms = jax.random.categorical(keys[1], logits[contexts])
        paid = rewards[contexts, arms] + normal(keys[2], (16,))
        return -jnp.mean((paid - paid.mean()) * jax.nn.log_softmax(logits)[contexts, arms])

    def excess(logits: jax.Array) -> jax.Array:
        return jnp.mean(rewards.max(1) - jnp.sum(jax.nn.softmax(logits) * rewards, 1)) + 0.01

    return Problem(jnp.zeros((10, 6)), loss, excess, 600)


def a_gaussian_policy(key: Key) -> Problem:
    """REINFORCE learns a linear controller, whose exploration has a floor."""
    best = 2 * normal(key, (4, 2))

    def loss(params: Any, key: Key) -> jax.Array:
        draws = normal(key, (32, 6))
        states, means = draws[:, :4], draws[:, :4] @ params["gains"]
        actions = jax.lax.stop_gradient(means + params["spread"] * draws[:, 4:])
        costs = jnp.sum((actions - states @ best) ** 2, axis=1)
        likelihoods = jax.scipy.stats.norm.logpdf(actions, means, params["spread"]).sum(axis=1)
        return jnp.mean((costs - costs.mean()) * likelihoods)

    def excess(params: Any) -> jax.Array:
        return jnp.sum((params["gains"] - best) ** 2) + 2 * (params["spread"] ** 2 - 0.01) + 1e-3

    start = {"gains": jnp.zeros((4, 2)), "spread": jnp.array(1.0)}
    return Problem(start, loss, excess, 1000, lower={"gains": None, "spread": 0.1})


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
