"""`steer` on a regression whose solution SciPy gives."""

import functools
import pathlib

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
    SOLUTION,
    STEPS,
    TARGETS,
    rows_of,
    squares,
    train,
)

STEER = ab.steer(lower=0, num_steps=STEPS)


def whole_loss(x):
    return squares(x, (INPUTS, TARGETS))


@jax.jit
def train_in_units(size, unit, factor):
    return train(STEER, jnp.full(8, size * unit), lambda x, b: factor * squares(x / unit, b))[0]


@pytest.mark.parametrize("size", [0.0, 0.5, 5.0])
def test_one_default_serves_any_units(size):
    for unit, factor in (1.0, 1.0), (1e-6, 1.0), (1e3, 1.0), (1e5, 1.0), (1.0, 1e-9), (1e-3, 1e9):
        x = train_in_units(size, unit, factor)
        np.testing.assert_allclose(x / unit, SOLUTION, atol=0.1, err_msg=f"{unit} {factor}")
        assert x.min() >= 0


def test_what_belongs_on_a_bound_ends_on_it():
    is_pressed = np.asarray(jax.grad(whole_loss)(SOLUTION.astype("float32"))) > 0.5
    assert is_pressed.any()
    np.testing.assert_array_equal(train_in_units(0.5, 1.0, 1.0)[is_pressed], 0)


@pytest.mark.lenient
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(1e-7),
        optax.scale_by_rms(),
        optax.sgd(1e5, momentum=0.9),
        optax.lion(30.0, weight_decay=0),
        optax.radam(1.0),
        optax.contrib.muon(1.0),
    ],
    ids=["downhill", "uphill", "momentum", "lion", "radam", "muon"],
)
def test_any_direction(optimizer):
    tx = ab.steer(optimizer, lower=0, num_steps=STEPS)
    x = train(tx, jnp.ones((2, 4)), lambda x, batch: 32 * squares(x.ravel(), batch))[0]
    np.testing.assert_allclose(x.ravel(), SOLUTION, atol=0.1)
    assert x.min() >= 0


@pytest.mark.lenient
def test_a_strong_weight_decay_does_not_turn_the_direction():
    """The decay outweighs Adam's step in the first two entries, and opposes it."""

    def loss(x):
        return jnp.sum((x[:2] - 9) ** 2) + 10 * x[2] ** 2

    tx = ab.steer(optax.adamw(1.0, weight_decay=1.0), num_steps=100)
    x = support.train(tx, jnp.array([5.0, 5.0, 0.1, 1.0]), 100, loss)[0]
    assert abs(x[2]) < 0.05
    assert x[3] < 1


@pytest.mark.lenient
def test_weights_decay_where_the_gradient_is_0():
    """They do so as in optax, with the slow momentum that any step has."""
    tx = ab.steer(optax.adamw(1.0, weight_decay=0.1), lower=0)
    x, _, rates = train(tx, jnp.ones(9), lambda x, batch: squares(x[:8], batch))
    weight, moved = 1.0, 0.0
    for k, rate in enumerate(np.asarray(rates, float), 1):
        step = -0.1 * rate * weight + 0.3 * 6 / (k + 6) * moved
        weight, moved = weight + step, k / (k + 6) * (moved + step)
    assert x[8] == pytest.approx(weight, 1e-4)
    assert weight < 0.9


@pytest.mark.lenient
def test_an_optimizer_with_iterates_of_its_own_is_named():
    inner = optax.chain(optax.clip(1.0), optax.contrib.schedule_free_adamw(1.0))
    with pytest.warns(UserWarning, match="ScheduleFreeState.*averaged"):
        ab.steer(inner).init(jnp.ones(2))


def test_leaves_may_have_different_dtypes(x64):
    start = [jnp.ones(2, dtype) for dtype in ("bfloat16", "float16", "float32", "float64")]

    def loss(leaves, batch):
        return squares(jnp.concatenate([leaf.astype("float32") for leaf in leaves]), batch)

    x = train(STEER, start, loss)[0]
    np.testing.assert_allclose(np.ravel([np.float32(leaf) for leaf in x]), SOLUTION, atol=0.1)


def test_value_fn_changes_nothing():
    plain = train(STEER, jnp.ones(8), keywords=lambda _: {})[0]
    np.testing.assert_array_equal(train(STEER, jnp.ones(8))[0], plain)


def test_without_noise_a_constant_schedule_converges():
    x = train(ab.steer(lower=0), jnp.ones(8), lambda x, _: whole_loss(x))[0]
    np.testing.assert_allclose(x, SOLUTION, atol=1e-3)


@pytest.mark.lenient
def test_a_wild_or_nan_batch_costs_no_more_than_it_costs_adam():
    """Each lane has one bad batch, but for the first, which has none."""
    bad_steps, factors = np.meshgrid([0, 1, 2, 4, 30, 200], [100.0, -100.0, np.nan])
    bad_steps, factors = np.append(0, bad_steps), np.append(1, factors)

    def final_loss(tx, bad_step, factor):
        tx = optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(10.0), tx), 1)

        def step(carry, k):
            inputs, targets = rows_of(jnp.asarray(BATCHES)[k])
            batch = inputs, targets * jnp.where(k == bad_step, factor, 1)
            x, state = carry
            updates, state = tx.update(jax.grad(squares)(x, batch), state, x)
            return (jnp.maximum(x + updates, 0), state), None

        start = jnp.ones(8), tx.init(jnp.ones(8))
        return whole_loss(jax.lax.scan(step, start, jnp.arange(STEPS))[0][0])

    ours, adams = (
        jax.vmap(functools.partial(final_loss, tx))(bad_steps, factors)
        for tx in (STEER, optax.adam(lambda k: 0.05 * DECAY(k)))
    )
    np.testing.assert_array_less(ours / ours[0], 1.005 * np.maximum(adams / adams[0], 1))
    assert ours[0] < 1.02 * adams[0]


def test_under_grad_the_rate_is_a_constant():
    def last(target):
        tx = ab.steer(optax.sgd(1.0), num_steps=5)
        return support.train(tx, jnp.ones(1), 2, lambda x: jnp.sum((x - target) ** 2))[:2]

    tangent, state = jax.jacfwd(last, has_aux=True)(3.0)
    np.testing.assert_allclose(tangent, 2 * state.step.rate, rtol=1e-5)
    assert state.step.rate > 0


def test_the_state_has_two_arrays_like_the_parameters_beyond_the_optimizers():
    x = jnp.ones(1000)
    assert optax.tree.size(STEER.init(x)) - optax.tree.size(optax.adam(1).init(x)) < 2050


@pytest.mark.parametrize("step", [40, 250], ids=["in its warm-up", "after it"])
def test_a_state_of_release_0_3_goes_on_training_with_no_jump(step):
    tx, x = ab.steer(lower=0, schedule=DECAY), jnp.ones(8)
    like, structure = jax.tree.flatten_with_path({"params": x, "state": tx.init(x)})
    file = pathlib.Path(__file__).parents[1] / "fixtures" / f"steer_release_0_3_step_{step}.npz"
    with np.load(file) as arrays:
        names = [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in like]
        saved = structure.unflatten([arrays[name] for name in names])
    np.testing.assert_array_equal(ab.averaged(saved["state"], saved["params"]), saved["params"])

    def go_on(carry, rows):
        carry = support.step_of(tx, functools.partial(squares, batch=rows_of(rows)))(*carry)
        return carry, whole_loss(carry[0])

    losses = jax.lax.scan(go_on, (saved["params"], saved["state"]), BATCHES[step:])[1]
    assert losses.max() < 1.5 * whole_loss(saved["params"])
    assert losses[-1] < 1.02 * whole_loss(SOLUTION)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": optax.adam}, "takes an optax optimizer"),
        ({"optimizer": 1e-3}, "takes an optax optimizer"),
        ({"curvature": ab.curvature.hessian}, "parentheses"),
        ({"schedule": -1}, "schedule"),
        ({"num_steps": 0}, "num_steps must be at least 1"),
        ({"num_steps": 1e3}, "num_steps must be a Python integer"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ab.steer(**options)
