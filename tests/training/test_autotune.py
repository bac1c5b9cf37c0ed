"""`autotune` on a noisy non-negative regression, whose solution SciPy gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support
from tests.training.regression import DECAY, INPUTS, SOLUTION, STEPS, TARGETS, squares, train


@jax.jit
def train_in_units(start, unit, factor):
    tx = ab.autotune(lower=0, schedule=DECAY)
    return train(tx, jnp.full(8, start * unit), lambda x, b: factor * squares(x / unit, b))


@pytest.mark.parametrize("start", [0.0, 0.5, 5.0])
def test_one_default_serves_any_units(start):
    for unit, factor in (1.0, 1.0), (1e-6, 1.0), (1e5, 1.0), (1.0, 1e-9), (1e-3, 1e9):
        x, _, rates = train_in_units(start, unit, factor)
        np.testing.assert_allclose(x / unit, SOLUTION, atol=0.1, err_msg=f"{unit} {factor}")
        assert 0 <= rates[-1] < 1e-3 * rates.max()


@pytest.mark.parametrize("second_curvature", [400.0, -4.0], ids=["convex", "cancelling"])
def test_the_rate_settles_on_gamma(second_curvature):
    """Along a fixed direction from a fixed point, where the limits are far."""
    x, curvatures = jnp.full(2, 1e3), jnp.array([4.0, second_curvature])
    grads, tx = curvatures * 0.5, ab.autotune(optax.sgd(7.0))
    state, update = tx.init(x), jax.jit(tx.update, static_argnames="value_fn")

    def loss(x):
        return jnp.sum(curvatures * (x - 999.5) ** 2) / 2

    for _ in range(12):
        updates, state = update(grads, state, x, value_fn=loss)
    gamma = grads @ grads / (grads @ (jnp.abs(curvatures) * grads))
    np.testing.assert_allclose(updates, -1.5 * gamma * grads, rtol=1e-5)
    np.testing.assert_allclose(state.step.rate, 1.5 * gamma / 7, rtol=1e-5)


@pytest.mark.lenient
@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.scale_by_adam()},
        {"optimizer": optax.sgd(1e-7, momentum=0.9)},
        {"optimizer": optax.lion(30.0, weight_decay=0)},
        {"curvature": ab.curvature.finite_difference()},
        {"curvature": ab.curvature.lbfgs(same_batch=True)},
    ],
    ids=["uphill", "momentum", "lion", "differences", "lbfgs"],
)
def test_any_direction_and_any_product(options):
    x = train(ab.autotune(lower=0, schedule=DECAY, **options), jnp.ones(8))[0]
    np.testing.assert_allclose(x, SOLUTION, atol=0.1)


@jax.jit
def train_with_product(factor, x0):
    model = ab.curvature.operator(lambda _, vector: factor * vector)
    return train(ab.autotune(lower=0, schedule=DECAY, curvature=model), x0)


@pytest.mark.parametrize("factor", [np.nan, np.inf, 0.0, -2.0])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_useless_probe_leaves_a_sane_rate(factor, start):
    x, _, rates = train_with_product(factor, jnp.full(8, start))
    assert np.all((rates > 0) & (rates < 3))
    if start > 0:
        np.testing.assert_allclose(x, SOLUTION, atol=0.15)
    else:  # With no size and no curvature to go by, the rate has to creep up from 1e-6.
        assert squares(x, (INPUTS, TARGETS)) < 0.99 * np.mean(TARGETS**2)


def test_an_uphill_step_keeps_only_its_downhill_entries():
    """The optimizer proposes -1 everywhere, and the second gradient disagrees on the whole."""
    fixed = optax.stateless(lambda grads, _: jax.tree.map(lambda g: -jnp.ones_like(g), grads))
    tx = ab.autotune(fixed, curvature=ab.curvature.operator(lambda _, vector: vector))
    x, update = [jnp.ones(())] * 10, jax.jit(tx.update)
    state = update(x, tx.init(x), x)[1]
    for last, is_uphill in (-8.0, False), (-10.0, True):
        steps, after = update([*x[1:], last * x[0]], state, x)
        np.testing.assert_array_equal(steps[:9], -after.step.rate)
        assert (0 < steps[9] < 1e-19) if is_uphill else (steps[9] == -after.step.rate)


def test_plain_gradient_descent_does_not_blow_up_between_probes():
    tx, x0 = ab.autotune(optax.sgd(1.0), lower=0), jnp.linspace(0.2, 0.8, 8)
    losses = jax.vmap(support.rosenbrock)(support.train(tx, x0, 1000, support.rosenbrock)[2])
    assert losses.max() < 10 * losses[0]
    assert losses[-100:].min() < losses[0] / 50


def test_bfloat16():
    x, state, _ = train(ab.autotune(lower=0, schedule=DECAY), jnp.ones(8, jnp.bfloat16))
    assert (x.dtype, state.step.rate.dtype) == (jnp.bfloat16, jnp.float32)
    np.testing.assert_allclose(x.astype(jnp.float32), SOLUTION, atol=0.1)


@pytest.mark.core
def test_no_product_is_made_between_probes_under_vmap():
    calls = []

    def product(x, vector):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * vector

    tx = ab.autotune(lower=0, curvature=ab.curvature.operator(product))

    def steps(x, state):
        step = support.step_of(tx, lambda x: jnp.sum((x - 3) ** 2))
        return jax.lax.fori_loop(0, STEPS, lambda _, carry: step(*carry), (x, state))

    starts = jnp.arange(6.0).reshape(3, 2)
    states = jax.vmap(tx.init)(starts)
    _, states = jax.block_until_ready(jax.vmap(steps)(starts, states))
    jax.effects_barrier()
    assert states.num_products.tolist() == [len(calls)] * 3
    assert STEPS / 20 < len(calls) < STEPS / 8


def test_in_the_drivers():
    result = ab.minimize(
        squares, np.ones(8), lower=0, args=((INPUTS, TARGETS),), optimizer=ab.autotune
    )
    assert result.success
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-3)


def test_monte_carlo_names_the_cure_when_most_seeds_climb():
    run = functools.partial(
        ab.monte_carlo,
        ab.oracles.minibatch(lambda x, batch: squares(1e4 * x, batch), 32),
        np.zeros(8),
        key=jax.random.key(0),
        num_seeds=4,
        num_steps=STEPS,
        lower=0,
        args=((INPUTS, TARGETS),),
    )
    with pytest.warns(RuntimeWarning, match=r"4 of 4 seeds.*optimizer=ab\.steer"):
        run()
    for cure in ab.steer, ab.autotune:
        np.testing.assert_allclose(1e4 * run(optimizer=cure).x.mean(axis=0), SOLUTION, atol=0.3)


def test_a_negative_schedule_shows():
    assert np.isnan(train(ab.autotune(schedule=lambda _: -1.0), jnp.ones(8))[0]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": optax.adam}, "takes an optax optimizer"),
        ({"optimizer": 1e-3}, "takes an optax optimizer"),
        ({"curvature": ab.curvature.hessian}, "parentheses"),
        ({"schedule": -1}, "schedule"),
        ({"probe_every": 0}, "probe_every"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ab.autotune(**options)
