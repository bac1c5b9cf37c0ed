"""The answer of a run of `steer` that has no known length."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support
from tests.training import network
from tests.training.network import BOX, START


def test_it_is_better_than_the_iterate_wherever_the_run_stops():
    tx, start = ab.steer(), jnp.ones(400)

    def step(carry, noise):
        x, state = carry
        updates, state = tx.update(x + noise, state, x)
        x += updates
        return (x, state), jnp.stack([jnp.mean(x**2), jnp.mean(ab.averaged(state, x) ** 2)])

    noise = np.random.default_rng(0).normal(size=(2000, 400)).astype("float32")
    errors = np.asarray(jax.lax.scan(step, (start, tx.init(start)), noise)[1])
    for stop in 500, 1000, 2000:
        iterate, average = errors[stop - 1]
        assert average < 0.7 * iterate
        assert average < 10 / stop  # The mean of all the samples would have an error of 1 / stop.


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_it_is_always_inside_the_box(dtype):
    rng = np.random.default_rng(0)
    lower = rng.uniform(-1, 1, 300).astype("float32")
    upper = lower + 10 ** rng.uniform(-1.5, 0, 300).astype("float32")
    tx, start = ab.steer(lower=lower, upper=upper), ab.project(jnp.zeros(300, dtype), lower, upper)

    def step(carry, grads):
        updates, state = tx.update(grads.astype(dtype), *carry[::-1])
        x = optax.apply_updates(carry[0], updates)
        return (x, state), (x, ab.averaged(state, x))

    pushes = rng.normal(size=(6, 300)).repeat(50, axis=0) + rng.normal(size=(300, 300))
    path, averages = jax.lax.scan(step, (start, tx.init(start)), pushes.astype("float32"))[1]
    assert averages.dtype == dtype
    path, averages = np.asarray(path, float), np.asarray(averages, float)
    assert np.all((lower <= averages) & (averages <= upper))
    assert np.mean(averages != path) > 0.3


@pytest.mark.lenient
def test_it_is_found_in_any_wrapper():
    def answer(tx):
        params, state = network.train(tx, network.batches(30))
        return ab.averaged(state, params), params

    expected, last = answer(ab.steer(**BOX))
    assert not np.allclose(expected["head"]["kernel"], last["head"]["kernel"], atol=1e-3)
    injected = optax.inject_hyperparams(ab.steer)(**BOX)
    wrapped = optax.MultiSteps(optax.chain(optax.zero_nans(), injected), 1)
    chex.assert_trees_all_close(answer(wrapped)[0], expected, atol=1e-4)

    groups = {0: optax.sgd(1e-3), 1: ab.steer(**BOX)}
    found, last = answer(optax.partition(groups, {"hidden": 0, "head": 1}))
    chex.assert_trees_all_equal(found["hidden"], last["hidden"])
    assert not np.allclose(found["head"]["kernel"], last["head"]["kernel"], atol=1e-3)


def test_it_takes_the_states_of_many_runs_at_once():
    def run(start):
        return support.train(ab.steer(), start, 20, lambda x: jnp.sum(x**2))[:2]

    x, states = jax.vmap(run)(jnp.arange(6.0).reshape(2, 3))
    np.testing.assert_array_equal(ab.averaged(states, x), jax.vmap(ab.averaged)(states, x))


def test_another_state_or_tree_is_refused():
    with pytest.raises(ValueError, match=r"no state of ab\.steer"):
        ab.averaged(optax.adam(1.0).init(START), START)
    with pytest.raises(ValueError, match="state does not fit"):
        ab.averaged(ab.steer().init(jnp.ones(3)), jnp.ones(1))
