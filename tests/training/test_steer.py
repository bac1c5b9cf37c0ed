"""`steer` against its equations in NumPy, and on a regression whose solution SciPy gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support
from tests.training.regression import (
    BATCHES,
    DECAY,
    INPUTS,
    KEYWORDS,
    SOLUTION,
    STEPS,
    TARGETS,
    both_starts,
    rows_of,
    squares,
    train,
)


def rates_in_numpy(x0, has_products):
    """The rule as docs/algorithm.md gives it, along Adam's direction and with no bounds."""
    x, mean, square, probes, slopes, rates = x0, 0, 0, [], [], []
    distance = stride = doubt = gamma_length = length = 0
    for k, rows in enumerate(BATCHES, 1):
        a, decay = INPUTS[rows].astype(float), (1 + np.cos(np.pi * (k - 1) / STEPS)) / 2
        g, hessian = 2 * a.T @ (a @ x - TARGETS[rows]) / len(a), 2 * a.T @ a / len(a)
        mean, square = 0.9 * mean + 0.1 * g, 0.999 * square + 0.001 * g**2
        u = -mean / (1 - 0.9**k) / (np.sqrt(square / (1 - 0.999**k)) + 1e-8)
        norm, push = np.linalg.norm(u), -g @ (x - x0)
        if k == 1:
            usual = first = norm
        elif k <= 80:
            usual = max(0.9 * usual + 0.1 * norm, first / 12)
        if has_products and k in (1, 3, 5):
            probes.append(abs(g @ u) / np.abs(u * (hessian @ u)).sum() * norm)

        searches = False
        if len(probes) > 1:
            gamma_length = sorted(probes)[-2]
        elif k <= 80:
            slope = push / distance if k > 1 else 0
            if len(slopes) == 1 and slope > 0:
                slopes = [min(slopes[0], slope)]
            is_high = slope > np.mean(slopes or 0) / 2
            if doubt == 0 and (slopes or is_high):
                slopes.append(np.clip(slope, 0, 2 * np.mean(slopes or np.inf)))
            if searches := not slopes or (is_high and doubt == 0):
                stride = max((1.5 if slopes else 1) * stride, 1e-5 * np.linalg.norm(x))
                gamma_length = distance
            else:
                doubt = max(doubt + (-2 if is_high else 1), 0)

        if k <= 80:
            length = 0.6 * gamma_length * min(1, max(k / 80, 10 * (1 - decay)))
        else:
            fall = decay * length / max(norm, usual) * abs(g @ u)
            vote = np.sign(push) + min(0.25, 4 * fall / abs(push))
            length = max(
                length * np.exp(2 * decay * vote / k), 0.6 * gamma_length * (80 / k) ** 0.5
            )
        length = (
            stride if searches else min(length, 0.8 * max(map(np.linalg.norm, (x, x0))) / k**0.5)
        )
        rates.append(decay * length / max(norm, usual))
        distance += rates[-1] * norm
        x = x + rates[-1] * (u if g @ u < 0 else np.where(g * u < 0, u, 0))
    return rates


@both_starts
@pytest.mark.parametrize("offset", [0.02, 0.3, 30.0], ids=["voted", "floored", "capped"])
def test_the_rates_are_those_of_the_equations(x64, start, offset):
    def loss(x, batch):
        return jnp.mean((batch[0].astype(float) @ x - batch[1].astype(float)) ** 2)

    x0 = np.linalg.lstsq(INPUTS.astype(float), TARGETS)[0] + offset
    tx = ab.steer(schedule=lambda k: (1 + jnp.cos(np.pi * k.astype(float) / STEPS)) / 2)
    _, state, rates = train(tx, x0, loss, KEYWORDS[start])
    np.testing.assert_allclose(rates, rates_in_numpy(x0, start == "gamma"), rtol=1e-5)
    assert state.step.started_by_gamma == (start == "gamma")
    assert state.num_products == 3 * (start == "gamma")


@functools.partial(jax.jit, static_argnums=0)
def train_in_units(start, size, unit, factor):
    def loss(x, batch):
        return factor * squares(x / unit, batch)

    return train(ab.steer(lower=0, schedule=DECAY), jnp.full(8, size * unit), loss, KEYWORDS[start])


@both_starts
@pytest.mark.parametrize("size", [0.0, 0.5, 5.0])
def test_one_default_serves_any_units(start, size):
    for unit, factor in (1.0, 1.0), (1e-6, 1.0), (1e5, 1.0), (1.0, 1e-9), (1e-3, 1e9):
        x = train_in_units(start, size, unit, factor)[0]
        np.testing.assert_allclose(x / unit, SOLUTION, atol=0.1, err_msg=f"{unit} {factor}")
        assert x.min() >= 0


@pytest.mark.lenient
@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.adam(1e-7)},
        {"optimizer": optax.sgd(1e5, momentum=0.9)},
        {"optimizer": optax.lion(30.0, weight_decay=0)},
        {"optimizer": optax.contrib.muon(1.0)},
        {"curvature": ab.curvature.finite_difference()},
    ],
    ids=["downhill", "momentum", "lion", "muon", "differences"],
)
def test_any_direction_and_any_product(options):
    tx = ab.steer(lower=0, schedule=DECAY, **options)
    x, state, _ = train(tx, jnp.ones((2, 4)), lambda x, batch: squares(x.ravel(), batch))
    np.testing.assert_allclose(x.ravel(), SOLUTION, atol=0.1)
    assert x.min() >= 0
    assert state.step.started_by_gamma


@pytest.mark.lenient
def test_weights_decay_as_in_optax_where_the_gradient_is_0():
    tx = ab.steer(optax.adamw(1.0, weight_decay=0.1), lower=0, schedule=DECAY)
    x, _, rates = train(tx, jnp.ones(9), lambda x, batch: squares(x[:8], batch))
    np.testing.assert_allclose(x[8], np.prod(1 - 0.1 * rates), rtol=1e-4)
    assert x[8] < 0.9


@both_starts
def test_without_noise_a_constant_schedule_converges(start):
    def loss(x, _):
        return squares(x, (INPUTS, TARGETS))

    x = train(ab.steer(lower=0), jnp.ones(8), loss, KEYWORDS[start])[0]
    np.testing.assert_allclose(x, SOLUTION, atol=1e-3)


@both_starts
@pytest.mark.lenient
def test_a_wild_or_nan_batch_costs_no_more_than_it_costs_adam(start):
    """Each lane has one bad batch, but for the first, which has none."""
    bad_steps, factors = np.meshgrid([0, 1, 2, 4, 30, 200], [100.0, -100.0, np.nan])
    bad_steps, factors = np.append(0, bad_steps), np.append(1, factors)

    def final_loss(tx, bad_step, factor):
        tx = optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(10.0), tx), 1)

        def step(carry, k):
            inputs, targets = rows_of(jnp.asarray(BATCHES)[k])
            batch = inputs, targets * jnp.where(k == bad_step, factor, 1)
            (x, state), value_fn = carry, functools.partial(squares, batch=batch)
            updates, state = tx.update(jax.grad(value_fn)(x), state, x, **KEYWORDS[start](value_fn))
            return (jnp.maximum(x + updates, 0), state), None

        x = jax.lax.scan(step, (jnp.ones(8), tx.init(jnp.ones(8))), jnp.arange(STEPS))[0][0]
        return squares(x, (INPUTS, TARGETS))

    ours, adams = (
        jax.vmap(functools.partial(final_loss, tx))(bad_steps, factors)
        for tx in (ab.steer(lower=0, schedule=DECAY), optax.adam(lambda k: 0.05 * DECAY(k)))
    )
    np.testing.assert_array_less(ours / ours[0], 1.005 * np.maximum(adams / adams[0], 1))
    assert ours[0] < 1.02 * adams[0]


def test_under_grad_the_rate_is_a_constant():
    def last(target):
        tx = ab.steer(optax.sgd(1.0))
        return support.train(tx, jnp.ones(2), 200, lambda x: jnp.sum((x - target) ** 2))[0].sum()

    np.testing.assert_allclose(jax.grad(last)(jnp.array([2.0, 3.0])), 1, atol=1e-3)


def test_a_schedule_may_rise_from_0():
    schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, 40, STEPS)
    x = train(ab.steer(lower=0, schedule=schedule), jnp.ones(8))[0]
    np.testing.assert_allclose(x, SOLUTION, atol=0.1)


def test_a_negative_schedule_shows():
    assert np.isnan(train(ab.steer(schedule=lambda _: -1.0), jnp.ones(8))[0]).all()


def test_the_state_has_two_arrays_like_the_parameters_beyond_the_optimizers():
    x = jnp.ones(1000)
    assert optax.tree.size(ab.steer().init(x)) - optax.tree.size(optax.adam(1).init(x)) < 2050


@pytest.mark.core
def test_three_products_are_made_under_vmap():
    calls = []

    def product(x, vector):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * vector

    tx = ab.steer(lower=0, curvature=ab.curvature.operator(product))
    run = functools.partial(support.train, tx, num_steps=20, fun=lambda x: jnp.sum((x - 9) ** 2))
    _, states, _ = jax.block_until_ready(jax.vmap(run)(jnp.arange(6.0).reshape(3, 2)))
    jax.effects_barrier()
    assert states.num_products.tolist() == [len(calls)] * 3 == [3] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": optax.adam}, "takes an optax optimizer"),
        ({"optimizer": 1e-3}, "takes an optax optimizer"),
        ({"curvature": ab.curvature.hessian}, "parentheses"),
        ({"curvature": ab.curvature.lbfgs()}, "same_batch=True"),
        ({"schedule": -1}, "schedule"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ab.steer(**options)
