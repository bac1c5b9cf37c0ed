"""Small neural networks, on data that each step draws afresh."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.random import normal, split, uniform

import adagb2_jax as ab
from experiments.benchmarks.ordinary.problem import Key, Problem, divergence, mean_square, mlp

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def wave(x: jax.Array) -> jax.Array:
    return jnp.cos(2 * x[:, 0]) + x[:, 1] * x[:, 2]


def ridge(x: jax.Array) -> jax.Array:
    return jnp.tanh(x[:, 0] - x[:, 1]) + jnp.abs(x[:, 2])


def regression(
    key: Key,
    model: nn.Module,
    target: Callable[[jax.Array], jax.Array],
    num_steps: int,
    seen: Callable[[jax.Array], jax.Array] = lambda x: x,
    noise: float = 0.0,
    rows: int = 32,
) -> Problem:
    """The network sees `seen(x)`, and learns `target(x)`, for a standard normal x."""

    def error(params: Any, x: jax.Array) -> jax.Array:
        return jnp.asarray(model.apply(params, seen(x)))[:, 0] - target(x)

    def loss(params: Any, key: Key) -> jax.Array:
        draws = normal(key, (rows, 4))
        return mean_square(error(params, draws[:, :3]) + noise * draws[:, 3])

    def excess(params: Any) -> jax.Array:
        return mean_square(error(params, normal(key, (2000, 3))))

    return Problem(model.init(key, seen(jnp.ones((1, 3)))), loss, excess, num_steps)


def targets_in_hundreds(key: Key) -> Problem:
    return regression(key, mlp([32, 32, 1]), lambda x: 100 * wave(x), 1500, rows=64)


def weights_that_start_small(key: Key) -> Problem:
    model = mlp([32, 32, 1], kernel_init=nn.initializers.normal(0.02))
    return regression(key, model, wave, 1500, rows=64)


def house_prices(key: Key) -> Problem:
    model = mlp([24, 24, 1])
    return regression(key, model, lambda x: 3e5 + 8e4 * ridge(x), 2000, noise=1e4)


def yearly_salaries(key: Key) -> Problem:
    def salary(x: jax.Array) -> jax.Array:
        return 5e4 * jnp.exp(0.3 * x[:, 0] - 0.15 * x[:, 1] ** 2)

    return regression(key, mlp([40, 20, 1]), salary, 2500, noise=3e3)


def air_pressure(key: Key) -> Problem:
    def pressure(x: jax.Array) -> jax.Array:
        return 1013 + 15 * jnp.sin(x[:, 0] + x[:, 1]) - 8 * x[:, 2]

    return regression(key, mlp([32, 32, 1], nn.silu), pressure, 2000, noise=1.0)


def targets_in_thousandths(key: Key) -> Problem:
    return regression(key, mlp([24, 1], nn.gelu), lambda x: 2e-3 * ridge(x), 2000, noise=1e-4)


def raw_pixel_inputs(key: Key) -> Problem:
    return regression(key, mlp([24, 24, 1]), ridge, 1500, lambda x: 128 + 50 * x, noise=0.1)


def inputs_in_thousandths(key: Key) -> Problem:
    return regression(key, mlp([24, 1], nn.tanh), ridge, 2000, lambda x: 1e-3 * x, noise=0.1)


def weights_that_start_huge(key: Key) -> Problem:
    model = mlp([24, 24, 1], kernel_init=nn.initializers.normal(3.0))
    return regression(key, model, ridge, 1500, noise=0.1)


def weights_that_start_tiny(key: Key) -> Problem:
    model = mlp([24, 1], nn.silu, kernel_init=nn.initializers.normal(1e-4))
    return regression(key, model, wave, 1000, noise=0.1)


def classification(key: Key, model: nn.Module, num_steps: int, shift: int = 0) -> Problem:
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
    return classification(key, mlp([32, 32, 4], kernel_init=nn.initializers.normal(0.005)), 1500)


def a_deep_classifier_that_starts_tiny(key: Key) -> Problem:
    model = mlp([24, 24, 4], nn.gelu, kernel_init=nn.initializers.normal(3e-4))
    return classification(key, model, 1800)


def a_short_run(key: Key) -> Problem:
    return regression(key, mlp([32, 1], nn.gelu), ridge, 100, noise=0.1, rows=64)


def a_long_run(key: Key) -> Problem:
    return regression(key, mlp([12, 1], nn.tanh), ridge, 20_000, noise=0.3, rows=8)


def a_task_that_changes(key: Key) -> Problem:
    model = mlp([24, 24, 1], nn.gelu)
    first = regression(key, model, ridge, 2000, noise=0.1)
    second = regression(key, model, lambda x: 2 * wave(x), 2000, noise=0.1)
    return first._replace(later_loss=second.loss, excess=second.excess)


def a_network_near_its_optimum(key: Key) -> Problem:
    """The teacher is the start, with each weight changed by about one percent."""
    model = mlp([24, 24, 1], nn.tanh)
    start = model.init(key, jnp.ones(3))
    shifts = optax.tree.random_like(split(key)[0], start)
    teacher = jax.tree.map(lambda weight, shift: weight + 0.003 * shift, start, shifts)

    def target(x: jax.Array) -> jax.Array:
        return jnp.asarray(model.apply(teacher, x))[:, 0]

    return regression(key, model, target, 500, noise=0.01)


def a_normalized_classifier(key: Key) -> Problem:
    model = nn.Sequential([nn.Dense(32), nn.LayerNorm(), nn.relu, nn.Dense(5)])
    teacher = mlp([8, 5], nn.tanh)
    weights = teacher.init(split(key)[0], jnp.ones(10))

    def logits(params: Any, key: Key, rows: int) -> tuple[Any, Any]:
        x = normal(key, (rows, 10))
        return 4 * jnp.asarray(teacher.apply(weights, x)), model.apply(params, x)

    def loss(params: Any, key: Key) -> jax.Array:
        true, found = logits(params, key, 32)
        return cross_entropy(found, jax.random.categorical(split(key)[0], true)).mean()

    start = model.init(key, jnp.ones(10))
    return Problem(start, loss, lambda params: divergence(*logits(params, key, 2000)), 1500)


def a_heteroscedastic_network(key: Key) -> Problem:
    """It predicts the mean and the log of the deviation of a measurement."""
    model = mlp([24, 2], nn.tanh)

    def moments(params: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The standardized error of the mean, and the true deviation over the predicted one."""
        mean, log_deviation = jnp.asarray(model.apply(params, x[:, None])).T
        scale = jnp.exp(-log_deviation)
        return (mean - 20 * jnp.sin(x)) * scale, (0.5 + x**2 / 4) * scale

    def loss(params: Any, key: Key) -> jax.Array:
        error, ratio = moments(params, uniform(key, (32,), minval=-3, maxval=3))
        return jnp.mean((error + ratio * normal(split(key)[0], (32,))) ** 2 / 2 - jnp.log(ratio))

    def excess(params: Any) -> jax.Array:
        error, ratio = moments(params, jnp.linspace(-3, 3, 500))
        return jnp.mean((error**2 + ratio**2 - 1) / 2 - jnp.log(ratio))

    return Problem(model.init(key, jnp.ones(1)), loss, excess, 2000)


def a_pinn(key: Key) -> Problem:
    """-u'' = 4 pi^2 sin(2 pi x) on [0, 1], with both ends at 0."""
    model = mlp([16, 16, 1], nn.tanh)

    def misfit(params: Any, points: jax.Array) -> jax.Array:
        def u(x: jax.Array) -> jax.Array:
            return jnp.asarray(model.apply(params, x[None]))[0]

        load = 4 * jnp.pi**2 * jnp.sin(2 * jnp.pi * points)
        inside = mean_square(jax.vmap(jax.jacfwd(jax.jacfwd(u)))(points) + load)
        return inside + 100 * mean_square(jax.vmap(u)(jnp.arange(2.0)))

    return Problem(
        model.init(key, jnp.ones(1)),
        lambda params, key: misfit(params, uniform(key, (16,))),
        lambda params: misfit(params, jnp.linspace(0, 1, 200)) + 1e-3,
        2000,
    )


def a_convex_network(key: Key) -> Problem:
    """The later kernels are non-negative, so the output is convex in the input."""
    problem = regression(
        key, mlp([24, 24, 1], nn.softplus), lambda x: jnp.sum(x**2, axis=1), 1500, noise=0.2
    )
    return problem._replace(lower=ab.by_path({"layers_2/kernel": 0, "layers_4/kernel": 0}))


def a_small_language_model(key: Key) -> Problem:
    """Embeddings predict the next of 100 words, whose frequencies follow Zipf's law."""
    model = nn.Sequential([nn.Embed(100, 8), nn.Dense(100)])
    frequencies = 1 / jnp.arange(1.0, 101) / jnp.sum(1 / jnp.arange(1.0, 101))
    factors = normal(split(key)[0], (2, 100, 4))
    true = factors[0] @ factors[1].T + jnp.log(frequencies)[None]

    def words(key: Key, rows: int) -> jax.Array:
        return jax.random.choice(key, 100, (rows,), p=frequencies)

    def loss(params: Any, key: Key) -> jax.Array:
        first = words(key, 16)
        is_past = jnp.cumsum(jax.nn.softmax(true[first]), axis=1) < uniform(split(key)[0], (16, 1))
        return cross_entropy(model.apply(params, first), is_past[:, :-1].sum(axis=1)).mean()

    def excess(params: Any) -> jax.Array:
        first = words(key, 2000)
        return divergence(true[first], jnp.asarray(model.apply(params, first)))

    return Problem(model.init(key, words(key, 1)), loss, excess, 1500)
