"""Problems that had no part in the choice of steer's rule or its constants.

One that is used to change the rule moves to the development set, and a new one takes its place.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.random import normal, split, uniform

from experiments.benchmarks.ordinary.networks import classification, cross_entropy, regression
from experiments.benchmarks.ordinary.physics import calibration
from experiments.benchmarks.ordinary.problem import Key, Problem, divergence, mean_square, mlp
from experiments.benchmarks.ordinary.statistics import gaussian_guide


def classes_that_are_relabelled(key: Key) -> Problem:
    first, second = (classification(key, mlp([48, 4]), 3000, shift) for shift in (0, 1))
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


def a_residual_network(key: Key) -> Problem:
    class Residual(nn.Module):
        @nn.compact
        def __call__(self, x: jax.Array) -> jax.Array:
            x = nn.Dense(16)(x)
            for _ in range(3):
                x += nn.Dense(16, kernel_init=nn.initializers.zeros)(nn.gelu(nn.Dense(16)(x)))
            return nn.Dense(1)(x)

    return regression(key, Residual(), lambda x: jnp.sin(x[:, 0] * x[:, 1]), 1200, noise=0.05)


def percentages_from_years(key: Key) -> Problem:
    """The inputs are ages, and the target is a share between 0 and 100."""

    def share(x: jax.Array) -> jax.Array:
        return 100 * jax.nn.sigmoid(2 * x[:, 0] - x[:, 1] ** 2)

    return regression(key, mlp([32, 1], nn.elu), share, 3000, lambda x: 45 + 12 * x, noise=5.0)


def a_sigmoid_network_from_a_textbook(key: Key) -> Problem:
    model = mlp([20, 1], nn.sigmoid, kernel_init=nn.initializers.normal(0.01))
    return regression(key, model, lambda x: x[:, 0] ** 2 + jnp.sin(2 * x[:, 2]), 2500, noise=0.1)


def a_classifier_in_three_hundred_steps(key: Key) -> Problem:
    return classification(key, mlp([64, 4], nn.gelu), 300)


def a_quantile_regression(key: Key) -> Problem:
    """The 0.9 quantile of waiting minutes, whose noise is normal with a deviation of 4."""
    slopes = 5 * normal(key, (5,))
    best = jnp.append(slopes, 30 + 4 * 1.28155)

    def loss(weights: jax.Array, key: Key) -> jax.Array:
        draws = normal(key, (32, 6))
        error = 30 + 4 * draws[:, 5] + draws[:, :5] @ (slopes - weights[:5]) - weights[5]
        return jnp.mean(jnp.maximum(0.9 * error, -0.1 * error))

    return Problem(jnp.zeros(6), loss, lambda weights: mean_square(weights - best), 1500)


def ratings_of_players(key: Key) -> Problem:
    """Elo ratings, from games between random pairs."""
    true = 1500 + 200 * normal(key, (30,))

    def logits(ratings: jax.Array) -> jax.Array:
        return (ratings[:, None] - ratings[None, :])[..., None] * jnp.array([1, 0]) / 173.7

    def loss(ratings: jax.Array, key: Key) -> jax.Array:
        first, second = jax.random.randint(key, (2, 24), 0, 30)
        winners = jax.random.categorical(split(key)[0], logits(true)[first, second])
        return cross_entropy(logits(ratings)[first, second], winners).mean()

    start = jnp.full(30, 1500.0)
    return Problem(start, loss, lambda ratings: divergence(logits(true), logits(ratings)), 1500)


def a_blurred_image(key: Key) -> Problem:
    """Deconvolution of 64 pixels between 0 and 255, with no noise."""
    places = jnp.arange(64.0)
    blur = jax.nn.softmax(-((places[:, None] - places[None, :]) ** 2) / 6)
    seen = blur @ jnp.repeat(255 * uniform(key, (8,)), 8)

    def misfit(image: jax.Array) -> jax.Array:
        return mean_square(blur @ image - seen)

    return Problem(seen, lambda x, _: misfit(x), lambda x: misfit(x) + 0.01, 400, 0, 255)


def a_portfolio(key: Key) -> Problem:
    """Daily returns less a penalty on their square, for holdings between 0 and 1."""
    means, deviations = 4e-4 * uniform(key, (2, 15)) + jnp.array([[0], [0.01]])
    penalty = 2 * (jnp.diag(deviations**2) + jnp.outer(means, means))
    best = jnp.linalg.solve(2 * penalty, means)

    def loss(holdings: jax.Array, key: Key) -> jax.Array:
        returns = (means + deviations * normal(key, (256, 15))) @ holdings
        return jnp.mean(2 * returns**2 - returns)

    def excess(holdings: jax.Array) -> jax.Array:
        return (holdings - best) @ penalty @ (holdings - best)

    return Problem(jnp.full(15, 1 / 15), loss, excess, 1000, 0, 1)


def a_logistic_growth_curve(key: Key) -> Problem:
    def population(p: Any, t: jax.Array) -> jax.Array:
        return p["capacity"] * jax.nn.sigmoid(p["rate"] * (60 * t - p["midpoint"]))

    ranges = {"capacity": (2e3, 2e4), "rate": (0.1, 0.5), "midpoint": (15, 45)}
    return calibration(key, population, ranges, 150.0, 800)


def a_feedback_controller(key: Key) -> Problem:
    """The gains of a linear controller, trained through 15 steps of a disturbed system."""
    dynamics = 0.9 * jnp.eye(4) + 0.12 * normal(key, (4, 4))

    def cost(gains: jax.Array, key: Key, rows: int) -> jax.Array:
        def step(state: jax.Array, push: jax.Array) -> tuple[jax.Array, jax.Array]:
            action = state @ gains
            return state @ dynamics + action + push, mean_square(state) + mean_square(action)

        return jax.lax.scan(step, jnp.zeros((rows, 4)), normal(key, (15, rows, 4)))[1].mean()

    def excess(gains: jax.Array) -> jax.Array:
        """The squared gradient, which is in proportion to the excess near the optimum."""
        return mean_square(jax.grad(cost)(gains, key, 4000))

    return Problem(jnp.zeros((4, 4)), lambda gains, key: cost(gains, key, 8), excess, 600)


def a_posterior_of_incomes(key: Key) -> Problem:
    mean, log_deviation = normal(key, (2, 5))
    return gaussian_guide(2000 + 500 * mean, 30 * jnp.exp(log_deviation), 0.0, jax.nn.softplus)


def the_pitches_of_a_chord(key: Key) -> Problem:
    """Three frequencies in the audible range, each from a guess that is a few hertz off."""
    true = jnp.array([260.0, 330, 390]) + 10 * normal(key, (3,))

    def error(pitches: jax.Array, times: jax.Array) -> jax.Array:
        found, heard = (jnp.sin(2 * jnp.pi * jnp.outer(times, f)).sum(1) for f in (pitches, true))
        return found - heard

    def loss(pitches: jax.Array, key: Key) -> jax.Array:
        return mean_square(error(pitches, uniform(key, (32,)) / 50) + normal(split(key)[0], (32,)))

    def excess(pitches: jax.Array) -> jax.Array:
        return mean_square(error(pitches, jnp.linspace(0, 1 / 50, 400)))

    return Problem(true + 5 * normal(split(key)[0], (3,)), loss, excess, 700, 20, 2000)


def a_network_of_delivery_minutes(key: Key) -> Problem:
    """The inputs are distances in kilometres."""

    def minutes(x: jax.Array) -> jax.Array:
        return 25 + 8 * jnp.hypot(x[:, 0], x[:, 1]) + 4 * jax.nn.relu(x[:, 2])

    return regression(key, mlp([48, 16, 1], nn.gelu), minutes, 1800, lambda x: 5 * x, noise=3.0)


def heights_in_millimetres(key: Key) -> Problem:
    def height(x: jax.Array) -> jax.Array:
        return 1700 + 70 * jnp.tanh(x[:, 0] + x[:, 2]) + 30 * jnp.cos(x[:, 1])

    return regression(key, mlp([28, 28, 1], nn.gelu), height, 2200, noise=20.0)


def a_new_head_at_zero(key: Key) -> Problem:
    """The earlier layers are nearly the teacher's, as if they had been pretrained."""
    model = mlp([32, 32, 1], nn.tanh)
    teacher = model.init(split(key)[0], jnp.ones(3))
    start = jax.tree.map(lambda w, other: w + other / 10, teacher, model.init(key, jnp.ones(3)))
    start["params"]["layers_4"] = jax.tree.map(jnp.zeros_like, start["params"]["layers_4"])

    def target(x: jax.Array) -> jax.Array:
        return jnp.asarray(model.apply(teacher, x))[:, 0]

    return regression(key, model, target, 400, noise=0.05)._replace(start=start)


def a_relu_regression_that_starts_tiny(key: Key) -> Problem:
    model = mlp([48, 16, 1], kernel_init=nn.initializers.normal(1e-3))
    return regression(key, model, lambda x: jnp.sin(x[:, 0]) * x[:, 1] + x[:, 2], 1200, noise=0.2)


def a_wide_classifier_with_a_uniform_start(key: Key) -> Problem:
    model = mlp([128, 4], nn.leaky_relu, kernel_init=nn.initializers.uniform(0.01))
    return classification(key, model, 1000)
