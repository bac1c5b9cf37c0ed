"""Kinds of problem that mislead a rule with no rate. Each has an answer in closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support
from tests.training.regression import INPUTS, SOLUTION, STEPS, TARGETS, squares, train


def follow(tx, gradient, start, *inputs):
    """The last point and state, and each step's rate. `gradient` gets x and a row of each input."""

    def step(carry, rows):
        x, state = carry
        updates, state = tx.update(gradient(x, *rows), state, x)
        return (optax.apply_updates(x, updates), state), state.step.rate

    (x, state), rates = jax.lax.scan(step, (start, tx.init(start)), inputs)
    return x, state, rates


def run(gradient, start, num_steps, seeds=4, **box):
    """Each seed's last point. `gradient(x, noise, k)` gets standard normal noise like x."""
    tx, start = ab.steer(num_steps=num_steps, **box), jnp.asarray(start, jnp.float32)

    def one(noise):
        return follow(tx, gradient, start, noise, jnp.arange(num_steps))[0]

    noise = np.random.default_rng(0).normal(size=(seeds, num_steps, *start.shape))
    return np.asarray(jax.jit(jax.vmap(one))(noise.astype("float32")))


def network(layers, x, activation):
    """The one output for each row of x."""
    for kernel, bias in layers:
        output = x @ kernel + bias[None]
        x = activation(output)
    return output[:, 0]


def test_one_entry_is_far_away_and_another_is_sensitive():
    best, units = np.float32([300, 0.004]), np.float32([1, 0.005])
    x = run(lambda x, noise, _: ((x - best) / units + noise) / units, [250, 0], 2000)
    assert np.abs((x - best) / units).max() < 0.2


def test_far_means_do_not_throw_their_log_scales_into_overflow():
    """A variational posterior whose means are at 290, from a start at 0."""

    def gradient(x, noise, _):
        def loss(x):
            return jnp.sum((x[0] + jnp.exp(x[1]) * noise[0] - 290) ** 2 / 2 - x[1])

        return jax.grad(loss)(x)

    x = run(gradient, np.zeros((2, 8)), 4000, seeds=16)
    np.testing.assert_allclose(x - [[290], [0]], 0, atol=0.15)


def test_a_positive_scale_is_not_thrown_onto_its_floor():
    """The gradient of a Gaussian's variational loss is skewed, and is -1e8 at the floor."""
    best = np.float32([0.004, 0.03, 0.5])
    x = run(lambda x, noise, _: x * (noise / best) ** 2 - 1 / x, [1, 1, 1], 3000, lower=1e-8)
    np.testing.assert_allclose(x / best, 1, atol=0.1)


def test_the_steps_come_back_when_the_task_changes():
    x = run(lambda x, noise, k: x - jnp.where(k < 1000, 1.0, 30.0) + noise / 100, [0, 0, 0], 2000)
    np.testing.assert_allclose(x, 30, atol=0.05)


def test_the_average_forgets_a_task_that_has_changed():
    """An average that kept its memory would still be 1.5 % of the way back to the old answer."""
    noise = np.random.default_rng(0).normal(size=(2000, 6)) / 10
    targets = np.float32(np.repeat([1, 30], 1000)[:, None] + noise)
    x, state, _ = follow(ab.steer(), jnp.subtract, jnp.zeros(6), targets)
    np.testing.assert_allclose(ab.averaged(state, x), 30, atol=0.05)


def test_a_network_that_must_grow_keeps_its_units_apart():
    """Units that have become alike fit the tanh by a line, and leave a misfit of 0.04."""

    def misfit(layers, x):
        output = network(layers, x, jax.nn.relu)
        return output - (2e5 + 5e4 * (jnp.tanh(x[:, 0] + x[:, 1]) + jnp.abs(x[:, 2])))

    def run_one(key):
        keys, widths = jax.random.split(key, 4), [(3, 24), (24, 24), (24, 1)]
        draw = jax.nn.initializers.lecun_normal()
        start = [
            (draw(k, shape), jnp.zeros(shape[1])) for k, shape in zip(keys, widths, strict=False)
        ]
        inputs = jax.random.normal(keys[3], (1000, 32, 3))
        gradient = jax.grad(lambda layers, x: jnp.mean(misfit(layers, x) ** 2))
        layers = follow(ab.steer(num_steps=1000), gradient, start, inputs)[0]
        return jnp.mean((misfit(layers, inputs.reshape(-1, 3)) / 5e4) ** 2)

    assert jax.jit(jax.vmap(run_one))(jax.random.split(jax.random.key(0), 4)).max() < 0.005


@pytest.mark.parametrize(
    ("widths", "activation"), [((400,), jax.nn.silu), ((24, 24), jax.nn.relu)], ids=["wide", "deep"]
)
def test_a_network_leaves_the_plateau_around_tiny_weights(widths, activation):
    """The target is even, so near 0 a network can only fit its mean, with a misfit of 1.9.

    Steps that suit the start's size leave the wide one there. Far longer ones kill the ReLUs.
    """

    def misfit(layers, x):
        output = network(layers, x, activation)
        return jnp.mean((output - jnp.cos(2 * x[:, 2]) - 1.2 * x[:, 0] * x[:, 1]) ** 2)

    def run_one(key):
        keys, shapes = jax.random.split(key, 4), itertools.pairwise((3, *widths, 1))
        start = [
            (jax.random.normal(k, shape) / 1e4, jnp.zeros(shape[1]))
            for k, shape in zip(keys, shapes, strict=False)
        ]
        inputs = jax.random.normal(keys[3], (800, 32, 3))
        layers = follow(ab.steer(num_steps=800), jax.grad(misfit), start, inputs)[0]
        return misfit(layers, inputs.reshape(-1, 3)[:2000])

    misfits = jax.jit(jax.vmap(run_one))(jax.random.split(jax.random.key(0), 8))
    assert np.median(misfits) < 0.15
    assert misfits.max() < 1


@pytest.mark.parametrize("width", [10, 400], ids=["small tree", "large tree"])
def test_a_tiny_network_gets_the_steps_of_one_with_usual_weights(width):
    """On the plateau around 0 the biases have nearly all the gradient."""

    def second_rate(size):
        start = jnp.full((width, width), size), jnp.full(width, size)
        gradient = jnp.full((width, width), 1e-11), jnp.ones(width)
        return follow(ab.steer(num_steps=100), lambda *_: gradient, start, jnp.arange(2))[2][1]

    usual = 0.3 * min(1000 / (width**2 + width), 1) ** 0.25
    np.testing.assert_allclose(second_rate(1e-4), second_rate(usual), rtol=1e-3)


def test_how_a_large_tree_is_cut_into_leaves_does_not_change_its_rate():
    start = np.random.default_rng(0).normal(size=(8, 64, 128)).astype("float32")

    def rates(params):
        return follow(ab.steer(num_steps=1000), lambda x, _: x, params, jnp.arange(8))[2]

    np.testing.assert_allclose(rates(list(start)), rates(start), rtol=1e-3)


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_a_sparse_start_in_small_units_is_not_taken_for_a_tiny_network(shape):
    best, start = np.float32([[1, 2, 3, 1], [1, 2, 3, 0]]).reshape(2, *shape)

    def end(unit):
        return run(lambda x, *_: x / unit - best, start * unit, 20, 1, lower=0) / unit

    np.testing.assert_allclose(end(2.0**-20), end(1.0), atol=1e-3)


@pytest.mark.parametrize("penalty", [0, 1e-4])
def test_a_new_head_at_0_does_not_throw_the_layer_below_it_away(penalty):
    """The head has all the gradient, as the biases of a tiny network do."""
    rng = np.random.default_rng(0)
    inputs, body = rng.normal(size=(200, 16)), rng.normal(size=(16, 32)).astype("float32") / 4
    targets = np.tanh(inputs @ body) @ rng.normal(size=32) / 6

    def loss(x):
        return (
            jnp.mean((jnp.tanh(inputs @ x[0]) @ x[1] - targets) ** 2) + penalty * (x[0] ** 2).sum()
        )

    start = body, jnp.zeros(32)
    end = support.train(ab.steer(num_steps=30), start, 30, loss)[0]
    assert loss(end) < 0.05 * loss(start)
    assert np.linalg.norm(end[0] - body) < np.linalg.norm(body)


def test_a_leaf_with_far_to_go_gets_farther_than_it_would_as_part_of_a_settled_one():
    def gradient(x, noise):
        return jnp.stack([100 * (x[0] - 1), (x[1] - 50) / 500]) + noise

    noise = np.random.default_rng(0).normal(size=(1000, 2, 50)).astype("float32")
    tx, start = ab.steer(num_steps=1000), jnp.ones((2, 50))
    joined = follow(tx, gradient, start, noise)[0]
    apart = follow(tx, lambda *rows: list(gradient(*rows)), list(start), noise)[0]
    assert apart[1].mean() - 1 > 1.5 * (joined[1].mean() - 1)
    np.testing.assert_allclose(apart[0], 1, atol=0.01)


def test_rows_with_a_faint_but_steady_gradient_do_not_run_away():
    """Adam moves such an entry by the sum of its rates, and the slow momentum by up to 3/7 more.

    A scalar beside the table goes much farther.
    """
    table = np.random.default_rng(0).normal(size=(1024, 256)).astype("float32") / 10
    is_unseen = np.arange(1024)[:, None] < 32

    def gradient(params, key):
        noise = jax.random.normal(key, (1024, 1)) * jnp.sign(table)
        return jnp.where(is_unseen, 1e-6, 100 * (params[0] - table) + noise), 1e-3 * (params[1] - 9)

    keys = jax.random.split(jax.random.key(0), 400)
    end, _, rates = follow(ab.steer(num_steps=400), gradient, (table, jnp.ones(())), keys)
    np.testing.assert_allclose((table[:32] - end[0][:32]) / rates.sum(), 1 + 3 / 14, atol=3 / 14)
    assert end[1] - 1 > 5 * rates.sum()


def test_a_rows_second_moment_counts_its_own_visits_and_not_the_steps_between():
    periods = np.array([1, 10, 100, 1000])

    def gradient(x, index):
        return jnp.where(index % periods == 0, 3.0, 0)

    _, state, _ = follow(ab.steer(num_steps=1000), gradient, jnp.ones(4), jnp.arange(1000))
    expected = 3**2 * (1 - 0.975 ** (1000 / periods))
    np.testing.assert_allclose(optax.tree.get(state, "nu"), expected, rtol=1e-4)


def test_an_entry_that_was_pressed_hard_against_a_bound_leaves_it_when_the_task_changes():
    def gradient(x, noise, k):
        is_pressed = (jnp.arange(4) == 0) & (k < 1400)
        return jnp.where(is_pressed, 1e4 * (x + 1), x - 3 + 0.3 * noise)

    np.testing.assert_allclose(run(gradient, [1] * 4, 2000, lower=0.0), 3, atol=0.2)


def test_noise_that_hides_the_slope():
    assert np.mean(run(lambda x, noise, _: x + 2 * noise, [1] * 5, 400, 64) ** 2, 1).max() < 0.2


def test_a_start_near_the_optimum_is_not_lost():
    x = run(lambda x, noise, _: x - 50 + noise / 10, [50.05] * 8, 1000)
    assert np.abs(x - 50).max() < 0.02


@pytest.mark.parametrize("centre", [0.0, 100.0])
def test_ten_steps_cross_a_narrow_box(centre):
    signs = np.float32([1, -1, 1])
    box = {"lower": centre - 0.125, "upper": centre + 0.125}
    x = run(lambda x, *_: signs + 0 * x, [centre] * 3, 10, 1, **box)
    np.testing.assert_allclose(x[0], centre - 0.125 * signs, atol=1e-3)


def test_ten_steps_cross_a_narrow_box_with_no_known_length():
    tx, signs = ab.steer(lower=-0.125, upper=0.125), np.float32([1, -1, 1])
    x, state, _ = support.train(tx, jnp.zeros(3), 10, lambda x: signs @ x)
    np.testing.assert_allclose(ab.averaged(state, x), -0.125 * signs, atol=2e-3)


def test_a_run_of_unknown_length_does_not_throw_a_good_start_across_its_box():
    """Ranges to three beacons in nearly one line also fit the mirror image, but less well."""
    beacons, true = jnp.array([[20.0, 50], [50, 53], [80, 50]]), jnp.array([[40.0, 70], [65, 75]])

    def ranges(places):
        return jnp.linalg.norm(places[:, None] - beacons[None], axis=-1)

    gradient = jax.grad(lambda places, _: jnp.sum((ranges(places) - ranges(true)) ** 2))
    x, state, _ = follow(ab.steer(lower=0, upper=100), gradient, true + 5, jnp.zeros(300))
    np.testing.assert_allclose(ab.averaged(state, x), true, atol=0.5)


def test_ranges_give_each_parameter_its_scale():
    widths = np.float32([1e-6, 1, 1e5])
    best = widths * np.float32([0.2, 0.7, 0.9])

    def gradient(x, noise, _):
        return ((x - best) / widths + noise / 100) / widths

    x = run(gradient, widths / 2, 300, lower=0, upper=widths)
    assert np.abs((x - best) / widths).max() < 0.01


def test_a_loose_box_around_a_start_at_0_does_no_harm():
    x = train(ab.steer(lower=0, upper=1e30, num_steps=STEPS), jnp.zeros(8))[0]
    np.testing.assert_allclose(x, SOLUTION, atol=0.1)
    short = run(lambda x, *_: x - 0.5, [0, 0], 20, 1, lower=-1e6, upper=1e6)
    np.testing.assert_allclose(short, 0.5, atol=0.2)


def test_a_schedule_from_0_does_not_let_noise_turn_the_direction():
    rising = optax.linear_schedule(0.0, 1.0, 50)
    x = run(lambda x, noise, _: x - 3 + 3 * noise, [1], 500, 100, schedule=rising)
    assert np.abs(x - 3).max() < 1.5


@pytest.mark.lenient
def test_frozen_and_pinned_weights_do_not_set_the_size():
    inner = optax.partition({0: optax.adam(1.0), 1: optax.set_to_zero()}, [0, 1, 0])
    tx = ab.steer(inner, lower=[None, None, 1e6], upper=[None, None, 1e6], num_steps=300)

    def loss(x):
        return -jnp.cos(x[0] - 1.5).sum() + (x[1].sum() + x[2].sum()) / 1e6

    start = [jnp.ones(1), jnp.full(400, 1e6), jnp.full(4, 1e6)]
    np.testing.assert_allclose(support.train(tx, start, 300, loss)[0][0], 1.5, atol=1e-2)


def test_a_start_outside_the_box():
    x = train(ab.steer(lower=0, num_steps=STEPS), jnp.linspace(-2, 2, 8))[0]
    np.testing.assert_allclose(x, SOLUTION, atol=0.1)


def test_the_way_may_lead_through_0():
    np.testing.assert_allclose(run(lambda x, *_: x + 5, [1, 1], 400, 1), -5, atol=1e-2)


def test_an_adapter_with_one_factor_at_0():
    def loss(x):
        return squares(x[0] @ x[1], (INPUTS, TARGETS))

    start = jax.random.normal(jax.random.key(0), (8, 4)), jnp.zeros(4)
    least = np.linalg.lstsq(INPUTS, TARGETS)[1][0] / len(TARGETS)
    end = support.train(ab.steer(num_steps=80), start, 80, loss)[0]
    assert loss(end) - least < 0.005 * (loss(start) - least)


def test_steps_that_round_away_in_bfloat16_grow_until_they_count():
    x = train(ab.steer(lower=0, num_steps=STEPS), jnp.ones(8, jnp.bfloat16))[0]
    np.testing.assert_allclose(x.astype(jnp.float32), SOLUTION, atol=0.1)


@pytest.mark.parametrize("size", [4, 40_000])
def test_bfloat16_weights_leave_the_bound_that_they_start_on(size):
    tx, start = ab.steer(lower=1, num_steps=200), jnp.ones(size, jnp.bfloat16)
    x = support.train(tx, start, 200, lambda x: jnp.sum((x.astype("float32") - 3) ** 2))[0]
    np.testing.assert_allclose(x.astype("float32"), 3, atol=0.2)


@pytest.mark.lenient
@pytest.mark.parametrize(("num_quiet", "factor"), [(1, 1e-4), (100, 0.0)])
def test_first_batches_in_which_weight_decay_outweighs_the_gradient(num_quiet, factor):
    decayed = optax.chain(optax.add_decayed_weights(0.01), optax.sgd(1.0, momentum=0.9))
    quiet = optax.scale_by_schedule(lambda k: jnp.where(k < num_quiet, factor, 1))
    tx = optax.chain(quiet, ab.steer(decayed, lower=0, num_steps=STEPS))
    np.testing.assert_allclose(train(tx, jnp.full(8, 0.01))[0], SOLUTION, atol=0.15)


def test_a_large_tree_trains_with_no_entry_ever_going_uphill():
    best = np.random.default_rng(0).normal(size=(256, 160)).astype("float32")
    tx, start = ab.steer(num_steps=250), jnp.ones_like(best)

    def step(carry, _):
        x, state = carry
        updates, state = tx.update(x - best, state, x)
        return (x + updates, state), jnp.max(updates * (x - best))

    (x, _), rises = jax.lax.scan(step, (start, tx.init(start)), length=250)
    assert rises.max() <= 0
    np.testing.assert_allclose(x, best, atol=1e-2)


@pytest.mark.parametrize("shape", [(2 * 10**6,), (2, 10**6), (10**6, 2)])
def test_the_size_of_a_long_leaf_is_measured_accurately(shape):
    """Summed one by one in float32, these squares would be off by several percent."""
    tx, x = ab.steer(num_steps=100), jnp.full(shape, 0.1)
    control = jax.jit(tx.update)(x - 1, tx.init(x), x)[1].step.control()
    np.testing.assert_allclose(control.size, 0.1, rtol=1e-4)
