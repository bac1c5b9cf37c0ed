"""Float32 weights that a loss uses in half precision, with loss scaling and with microbatches."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab

pytestmark = pytest.mark.lenient  # optax's wrappers mix their counts with floats.
INPUTS = np.random.default_rng(0).normal(size=(2, 32, 8)).astype(np.float32)
START = np.linspace(0.01, 0.08, 8, dtype=np.float32)


def loss(x, inputs, dtype="float32"):
    return jnp.mean(jnp.tanh(inputs.astype(dtype) @ x.astype(dtype)).astype("float32") ** 2)


def scaled_update(tx, dtype, scale, scale_of_value_fn):
    grads = jax.grad(lambda x: scale * loss(x, INPUTS[0], dtype))(START) / scale

    def value_fn(x):
        return scale_of_value_fn * loss(x, INPUTS[0], dtype)

    return tx.update(grads, tx.init(START), START, value_fn=value_fn)[1]


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_the_curvature_is_scaled_back_though_the_gradients_differ_by_rounding(dtype):
    tx = ab.adagb2(4.0, curvature=ab.curvature.hessian())
    gamma = jax.jit(lambda *scales: scaled_update(tx, dtype, *scales).gamma)
    assert gamma(1.0, 1.0) < 0.5
    for scale in 10.0, 300.0, 1000.0, 7000.0:
        np.testing.assert_allclose(gamma(2.0**15, scale), gamma(1.0, 1.0), rtol=0.03)


def test_autotune_keeps_its_probe_at_the_share_of_the_scale_that_the_guide_gives():
    estimate = jax.jit(
        lambda *scales: scaled_update(ab.autotune(), "float16", *scales).step.probing.estimate
    )
    highest = 2.0**17  # The gradient is finite, but the product overflows.
    plain, advised = estimate(1.0, 1.0), estimate(highest, highest / 256)
    assert estimate(highest, highest).bend_sum == 0 < advised.bend_sum
    np.testing.assert_allclose(advised.found_rate, plain.found_rate, rtol=0.01)


def test_autotune_keeps_the_probe_of_the_last_microbatch():
    tx = optax.MultiSteps(ab.autotune(), 2)

    def step(state, inputs):
        grads = jax.grad(loss)(START, inputs)
        return tx.update(grads, state, START, value_fn=lambda x: 1024 * loss(x, inputs))[1], grads

    state, grads = jax.lax.scan(step, tx.init(START), INPUTS)
    estimate = state.inner_opt_state.step.probing.estimate
    u = np.sign(grads.sum(axis=0))  # Adam's first direction.
    gradient, product = jax.jit(
        lambda: jax.jvp(jax.grad(lambda x: loss(x, INPUTS[1])), [START], [u])
    )()
    gamma = abs(gradient @ u) / np.abs(u * product).sum()
    np.testing.assert_allclose(estimate.slope_sum / estimate.bend_sum, gamma, rtol=1e-3)
