"""equinox and flax models as the start of many seeds, given or drawn from a key."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab

INPUT = np.array([1.0, -2.0], np.float32)
SIZES = {"key": jax.random.key(0), "num_seeds": 3, "num_steps": 2}


def loss(model, *_):
    return jnp.sum((model(INPUT) - 1) ** 2)


def of_seed(model, seed):
    return jax.tree.map(lambda v: v[seed] if isinstance(v, np.ndarray) else v, model)


def assert_whole(runs):
    """The models that come back can be called, and are those that were recorded."""
    found = [loss(of_seed(runs.x, seed)) for seed in range(3)]
    np.testing.assert_allclose(found, runs.history["loss"][:, -1], rtol=1e-5)
    assert (runs.history["loss"][:, -1] < runs.history["loss"][:, 0]).all()


def test_an_equinox_model_takes_the_steps_of_a_loop_by_hand():
    eqx = pytest.importorskip("equinox")
    linear = eqx.nn.Linear(2, 1, key=jax.random.key(1))
    model = eqx.nn.Sequential([linear, eqx.nn.Lambda(jnp.tanh)])
    runs = ab.monte_carlo(loss, model, optimizer=optax.sgd(0.1), metrics={"own": loss}, **SIZES)
    assert_whole(runs)
    np.testing.assert_allclose(runs.history["own"], runs.history["loss"], rtol=1e-6)
    for _ in range(2):
        grads = eqx.filter_jit(eqx.filter_grad(loss))(model)
        model = eqx.apply_updates(model, jax.tree.map(lambda g: -0.1 * np.asarray(g), grads))
    np.testing.assert_allclose(runs.x.layers[0].weight[2], model.layers[0].weight, rtol=1e-5)


def test_a_drawn_model_keeps_its_own_mask_and_a_setting_is_never_trained():
    eqx = pytest.importorskip("equinox")

    class Masked(eqx.Module):
        weight: jax.Array
        mask: jax.Array
        gain: float
        activation: object

        def __call__(self, x):
            return self.activation(self.gain * jnp.where(self.mask, self.weight, 0) @ x)

    def setup(gain, slope):
        def draw(key):
            mask = jnp.arange(2) == jax.random.key_data(key)[0] % 2
            return Masked(jnp.zeros(2), mask, gain, lambda v: slope * v)

        return {"fun": loss, "x0": draw, "optimizer": optax.sgd(0.01)}

    with pytest.warns(RuntimeWarning, match="needs 'gain' as a Python number"):
        study = ab.sweep(setup, {"gain": [0.5, 2.0], "slope": [1.0, 1.5]}, **SIZES)
    for runs in study:
        assert_whole(runs)
        assert runs.x.gain == runs.settings["gain"]
        assert runs.x.mask.any(axis=0).all()
        np.testing.assert_array_equal(runs.x.weight != 0, runs.x.mask)


def test_a_flax_model_with_random_state_is_drawn_from_a_key():
    nnx = pytest.importorskip("flax.nnx")

    def draw(key):
        rngs = nnx.Rngs(key)
        linear = nnx.Linear(2, 1, kernel_init=nnx.initializers.zeros, rngs=rngs)
        return nnx.Sequential(
            linear, lambda v: 2 * v, nnx.Dropout(0.5, deterministic=True, rngs=rngs)
        )

    def setup(rate):
        return {"fun": loss, "x0": draw, "optimizer": optax.sgd(rate)}

    runs = ab.sweep(setup, {"rate": [0.01, 0.02]}, **SIZES).sel(rate=0.02)
    assert_whole(runs)
    # With the bias, each step multiplies the residual by 1 - 2 * 0.02 * 4 * (1 + 4 + 1).
    np.testing.assert_allclose(runs.mean("loss"), 0.04 ** np.array([0, 2, 4]), rtol=1e-3)
