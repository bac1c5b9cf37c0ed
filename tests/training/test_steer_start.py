"""How `steer` finds its start, from awkward points and with a `value_fn` that is of no use."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support
from tests.training.regression import (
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


@jax.custom_vjp
def kernel(x):
    """As one written for an accelerator, whose backward pass cannot be differentiated."""
    return x


kernel.defvjp(
    lambda x: (x, None),
    lambda _, ct: (jax.pure_callback(np.asarray, jax.ShapeDtypeStruct(ct.shape, ct.dtype), ct),),
)


@pytest.mark.parametrize(
    ("loss", "keywords"),
    [
        (lambda x, batch: squares(kernel(x), batch), KEYWORDS["gamma"]),
        (squares, lambda _: {"value_fn": lambda x: squares(x, rows_of(np.arange(32)))}),
        (squares, lambda value_fn: {"value_fn": lambda x: jnp.nan * value_fn(x)}),
    ],
    ids=["no second derivative", "another batch", "not finite"],
)
def test_a_value_fn_that_is_of_no_use_changes_nothing(loss, keywords):
    tx = ab.steer(lower=0, schedule=DECAY)
    _, state, rates = train(tx, jnp.ones(8), loss, keywords)
    expected = train(tx, jnp.ones(8), squares, KEYWORDS["gradients"])[2]
    np.testing.assert_allclose(rates[:80], expected[:80], rtol=1e-3)
    assert not state.step.started_by_gamma


@pytest.mark.parametrize(
    ("value_fn", "error"), [(lambda x: x @ jnp.ones(3), TypeError), (lambda x: x, ValueError)]
)
def test_a_fault_in_value_fn_is_not_hidden(value_fn, error):
    with pytest.raises(error, match="shape"):
        train(ab.steer(), jnp.ones(8), keywords=lambda _: {"value_fn": value_fn})


def test_noise_that_hides_the_slope_does_not_end_the_search():
    """Each entry of a gradient is about twice as much noise as signal at the start."""

    def remaining(key):
        x0, noise = jnp.ones(5), 2 * jax.random.normal(key, (STEPS, 5))
        tx = ab.steer(schedule=DECAY)

        def step(carry, error):
            x, state = carry
            updates, state = tx.update(x + error, state, x)
            return (x + updates, state), None

        return jnp.mean(jax.lax.scan(step, (x0, tx.init(x0)), noise)[0][0] ** 2)

    assert jax.vmap(remaining)(jax.random.split(jax.random.key(0), 64)).max() < 0.2


@both_starts
def test_a_start_outside_the_box(start):
    tx = ab.steer(lower=0, schedule=DECAY)
    x = train(tx, jnp.linspace(-2, 2, 8), squares, KEYWORDS[start])[0]
    np.testing.assert_allclose(x, SOLUTION, atol=0.1)


def test_from_0_a_gamma_that_is_far_too_long_gives_way_to_the_search():
    def nearly_flat(x, batch):
        return jnp.mean(jnp.abs(batch[0] @ x - batch[1])) + 1e-7 * x @ x

    x, state, _ = train(ab.steer(lower=0, schedule=DECAY), jnp.zeros(8), nearly_flat)
    np.testing.assert_allclose(x, SOLUTION, atol=0.1)
    assert not state.step.started_by_gamma


def test_an_adapter_with_one_factor_at_0_starts_by_gamma():
    """The other factor has no gradient at first, but it gives the start a size all the same."""
    start = jax.random.normal(jax.random.key(0), (8, 4)), jnp.zeros(4)
    _, state, _ = support.train(
        ab.steer(), start, 5, lambda x: squares(x[0] @ x[1], (INPUTS, TARGETS))
    )
    assert state.step.started_by_gamma


@both_starts
def test_the_way_may_lead_through_0(start):
    def loss(x, _):
        return jnp.sum((x + 5) ** 2)

    x = train(ab.steer(schedule=DECAY), jnp.ones(2), loss, KEYWORDS[start])[0]
    np.testing.assert_allclose(x, -5, atol=1e-2)


@pytest.mark.lenient
@pytest.mark.parametrize(("num_quiet", "factor"), [(1, 1e-4), (100, 0.0)])
def test_first_batches_in_which_weight_decay_outweighs_the_gradient(num_quiet, factor):
    decayed = optax.chain(optax.add_decayed_weights(0.01), optax.sgd(1.0, momentum=0.9))
    quiet = optax.scale_by_schedule(lambda k: jnp.where(k < num_quiet, factor, 1))
    tx = optax.chain(quiet, ab.steer(decayed, lower=0, schedule=DECAY))
    np.testing.assert_allclose(train(tx, jnp.full(8, 0.01))[0], SOLUTION, atol=0.15)
