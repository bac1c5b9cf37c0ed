"""What `steer` makes of a schedule, and of the length of a run."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.steps.steered import shape
from adagb2_jax.steps.steered.timing import Timing
from tests.training.regression import DECAY, SOLUTION, STEPS, train


@pytest.mark.parametrize(
    "schedule", [DECAY, optax.warmup_cosine_decay_schedule(0.0, 1.0, 40, STEPS)], ids=["", "rising"]
)
def test_a_schedule_may_stand_in_for_num_steps(schedule):
    x = train(ab.steer(lower=0, schedule=schedule), jnp.ones(8))[0]
    np.testing.assert_allclose(x, SOLUTION, atol=0.1)


@pytest.mark.parametrize(
    ("schedule", "horizon"),
    [(DECAY, STEPS), (lambda k: (1 - k / 1000) ** 0.9, 1074), (lambda k: (1 - k / 1000) ** 2, 586)],
)
def test_a_schedule_tells_the_length_of_the_run(schedule, horizon):
    zero = jnp.zeros((), jnp.int32)
    timing = Timing.of(zero, zero, 0.0, None, schedule, shape.Shape(8, 1.0), "float32")
    assert timing.horizon == pytest.approx(horizon, 0.1)


@pytest.mark.parametrize(
    ("num_entries", "num_steps", "warm_up"), [(8, 5000, 100), (10**6, 9000, 500), (10**6, 600, 60)]
)
def test_only_a_large_model_in_a_long_run_warms_up_for_longer(num_entries, num_steps, warm_up):
    def cap_factor(count):
        sizes = shape.Shape(num_entries, 1.0)
        return Timing.of(count, count, 0.0, num_steps, 1.0, sizes, "float32").cap_factor

    rises = np.diff(jax.vmap(cap_factor)(jnp.arange(num_steps))) > 0
    assert rises.sum() == warm_up - 1


def test_a_schedule_that_cannot_be_traced_works_without_jit():
    tx, x = ab.steer(schedule=lambda count: 1.0 if count < 1 else 0.5), jnp.ones(2)
    assert (tx.update(x, tx.init(x), x)[0] < 0).all()


def test_a_negative_schedule_shows():
    assert np.isnan(train(ab.steer(schedule=lambda _: -1.0), jnp.ones(8))[0]).all()


@pytest.mark.parametrize("schedule", [1e-3, optax.warmup_cosine_decay_schedule(0, 1e-3, 50, 900)])
def test_a_schedule_of_learning_rates_is_warned_of(schedule):
    with pytest.warns(UserWarning, match="looks like a learning rate.*num_steps"):
        ab.steer(schedule=schedule)


@pytest.mark.parametrize("num_steps", [20, 41, 3000])
def test_steps_past_the_end_leave_the_parameters(num_steps):
    """XLA divides by a constant through its reciprocal, by which 41 / 41 is below 1."""
    tx = ab.steer(num_steps=num_steps)

    def step(carry, noise):
        updates, state = tx.update(carry[0] + noise, carry[1], carry[0])
        return (carry[0] + updates, state), updates

    noise = np.random.default_rng(0).normal(size=(num_steps + 10, 50)).astype("float32")
    (_, state), updates = jax.lax.scan(step, (noise[0], tx.init(noise[0])), noise)
    assert np.any(updates[num_steps - 1])
    assert not np.any(updates[num_steps:])
    assert state.step.rate == 0
