"""`steer` against its equations in NumPy, and on a regression whose solution SciPy gives."""

import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.steps.steered import shape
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


def in_numpy(x, horizon, boldness, leaves):
    """The rule as docs/algorithm.md gives it, along the default direction and with no bounds.

    `leaves` holds each leaf's indices. The first is a vector, and the others are matrices.
    """
    mean, square, moved = np.zeros((3, len(x)))
    length = scale = coherence = vote = usual = age = 0
    rates = []
    for k, rows in enumerate(BATCHES, 1):
        a = INPUTS[rows].astype(float)
        g = 2 * a.T @ (a @ x - TARGETS[rows]) / len(a)
        age += 1
        total, power = horizon or 10 * (age + 1), 3.5 if horizon else 6
        weight = power / (age + power)
        time_scale = min(total, 10 * max(age + 1, 100))
        b1 = 1 - min(time_scale, 10_000) ** (-1 / 3)
        b2 = max(1 - 25 / min(time_scale, 10_000), b1)
        mean, square = b1 * mean + (1 - b1) * g, b2 * square + (1 - b2) * g**2
        ahead = b1 * mean / (1 - b1 ** (k + 1)) + (1 - b1) * g / (1 - b1**k)
        u = -ahead / (np.sqrt(square / (1 - b2**k)) + 1e-12)
        if k == 1:
            size, on_matrices = np.mean(x**2) ** 0.5, sum(np.abs(g[i]).sum() for i in leaves[1:])
            z = 1 - on_matrices / np.abs(g).sum() if size < 0.01 and on_matrices else 0
            size = start_size = size ** (1 - z) * 0.3**z
        common = np.full(len(x), float(length))
        for leaf in (leaf for leaf in leaves if moved[leaf].any()):
            travel = np.abs(moved[leaf]).sum() / np.abs(u[leaf]).sum()
            common[leaf] *= min((travel * np.abs(u).sum() / np.abs(moved).sum()) ** 0.5, 2)
        passed, noise = ((k - 1) / total, 1) if horizon else (0, 0.6)
        warm_up = min(total / 10, 100) if horizon else 10
        decay = min((1 - passed) / 0.7, 1) ** 1.5
        cap = 0.24 * boldness * noise * min(k / warm_up, 1)
        walk = max(min(age, total / 10), warm_up)
        cap /= (walk * max(walk / 100, 1) ** (boldness - 1)) ** 0.5

        def lifted(vote, coherence, cap=cap):
            return cap * 8 ** (boldness * (1 - abs(vote))) / max(1 - coherence, 1 / 3)

        own = 0.2 * boldness * weight**0.5 * np.abs(moved)
        own = np.minimum(own, lifted(vote, coherence) * np.maximum(np.abs(x), size))
        rates.append(decay * length / scale if k > 1 else 0)
        if k == 1:
            step = -1e-4 * np.abs(x) * np.sign(g)
        else:
            step = decay * np.maximum(own, common) * np.clip(u / scale, -3, 3)
            share = np.clip(coherence, 0, 0.98) * np.clip(size / start_size - 1, 0, 1)
            step *= 1 - share + share * np.minimum(np.abs(x) / size, 2.5)
            retreat = np.clip(-30 * (1 - decay) ** 5 * weight * coherence, 0, 0.5)
            step += (0.3 * decay * weight - retreat) * moved
        if k < 200 or g @ step > 0:
            step = np.where(g * step > 0, 0, step)

        size, rms = max(size, np.mean(x**2) ** 0.5), np.mean(u**2) ** 0.5
        scale = max(rms, scale ** (age / (age + 2)) * rms ** (2 / (age + 2)))
        if k == 1:
            length = 1e-4 * size
        else:
            p = np.where(own > common, 0, -g * moved)
            c, memory = p.sum() / np.abs(p).sum() if p.any() else 1, max(0.1, 1 / (k - 1))
            tolerance = 0.6 * noise * decay * len(x) / (len(x) + 150)
            nearness = min(length / (size * lifted(vote, coherence)), 1) ** (1 - boldness)
            bonus = np.clip(-coherence, nearness * tolerance, tolerance)
            magnitude, usual = np.abs(p).sum(), usual or np.abs(p).sum()
            vote += memory * (min(np.sign(c), magnitude / usual if magnitude else 1) - vote)
            usual += 0.02 * (min(magnitude, 10 * usual) - usual)
            climb = min(100 / time_scale, 1) * max(vote - 0.25, 0) / 0.75 * (c > 0)
            length *= np.exp(boldness * (climb + 8 * (c + bonus) / (age + 0.03 * total + 3)))
            age -= climb * max(age - 100, 0)
            coherence += memory * (c - coherence)
        length = min(length, size * lifted(vote, coherence))
        x, moved = x + step, (1 - weight) * (moved + step)
    return x, x - moved, rates


STARTS = {
    "near": (1, 0.02 * np.logspace(-2, 0, 8)),
    "far": (1, 30 * np.logspace(-2, 0, 8)),
    "small": (0, 0.1 * np.logspace(-2, 0, 8)),
    "tiny": (0, 0.001 * (np.arange(8) > 2)),
}


@pytest.mark.parametrize("horizon", [STEPS, 20 * STEPS, None])
@pytest.mark.parametrize(
    ("start", "cuts", "small_leaf"),
    [
        ("near", [], 2),
        ("far", [], 8),
        ("small", [], 8),
        ("far", [3], 8),
        ("tiny", [3, 5], 8),
    ],
)
def test_the_steps_are_those_of_the_equations(x64, monkeypatch, horizon, start, cuts, small_leaf):
    """Beside a small leaf of 2 entries, one of 8 counts as a large model's."""
    monkeypatch.setattr(shape, "_SMALL_LEAF", small_leaf)

    def loss(leaves, batch):
        x = jnp.concatenate(leaves, axis=None)
        return jnp.mean((batch[0].astype(float) @ x - batch[1].astype(float)) ** 2)

    share, offset = STARTS[start]
    x0 = share * np.linalg.lstsq(INPUTS.astype(float), TARGETS)[0] + offset
    vector, *others = np.split(x0, cuts)
    x, state, rates = train(ab.steer(num_steps=horizon), [vector, *(v[None] for v in others)], loss)
    expected = in_numpy(x0, horizon, (small_leaf / 8) ** 0.2, np.split(np.arange(8), cuts))
    np.testing.assert_allclose(rates, expected[2], rtol=1e-4)
    found = [np.concatenate(leaves, axis=None) for leaves in (x, ab.averaged(state, x))]
    np.testing.assert_allclose(found, expected[:2], atol=1e-5)
    assert state.num_evaluations == 0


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
