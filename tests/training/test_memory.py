"""The temporary memory of a training step on scanned layers, where activations fill most of it."""

import jax
import jax.numpy as jnp
import optax
import pytest

import adagb2_jax as ab


def layer(signal, weights):
    attention = jax.nn.softmax(signal @ weights[0] @ signal.mT)
    return signal + jnp.tanh(attention @ signal @ weights[1]), None


@pytest.mark.lenient
@pytest.mark.parametrize("body", [layer, jax.checkpoint(layer)], ids=["plain", "checkpointed"])
def test_a_product_takes_about_twice_adams_memory(body):
    def temporary_bytes(tx):
        def step(params, state, batch):
            def loss(params):
                return jnp.mean(jax.lax.scan(body, batch, params)[0] ** 2)

            updates, state = tx.update(jax.grad(loss)(params), state, params, value_fn=loss)
            return params + updates, state

        params, batch = jnp.ones((12, 2, 32, 32)), jnp.ones((128, 32, 32))
        lowered = jax.jit(step, donate_argnums=(0, 1)).lower(params, tx.init(params), batch)
        return lowered.compile().memory_analysis().temp_size_in_bytes

    adams = temporary_bytes(optax.adam(0.1))
    assert temporary_bytes(ab.steer(lower=0)) < 1.2 * adams
    cauchy = ab.adagb2(lower=0, curvature=ab.curvature.hessian())
    for tx in ab.autotune(lower=0), cauchy:
        assert temporary_bytes(tx) < 2.2 * adams
