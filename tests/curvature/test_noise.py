"""Estimated models must stay useful when gradients are noisy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adagb2_jax as ab

CURVATURES = np.geomspace(0.03, 30, 10).astype(np.float32)
MODELS = {
    "barzilai_borwein": ab.curvature.barzilai_borwein(),
    "lbfgs": ab.curvature.lbfgs(memory_size=5),
    "lbfgs_same_batch": ab.curvature.lbfgs(memory_size=5, same_batch=True),
    "sketch": ab.curvature.sketch(rank=3),
}


def loss(x):
    return jnp.sum(CURVATURES * (x - 0.5) ** 2) / 2


@functools.cache
def mean_losses(model, step=None, scale=0.05):
    runs = ab.monte_carlo(
        ab.oracles.noisy(loss, scale=scale),
        jnp.full(10, 3.0),
        key=jax.random.key(0),
        num_seeds=16,
        num_steps=600,
        optimizer=functools.partial(ab.adagb2, curvature=model, step=step),
    )
    return runs.mean("loss")


@pytest.mark.parametrize("name", MODELS)
def test_noise_does_not_make_a_model_stall(name):
    assert mean_losses(MODELS[name])[-100:].mean() < 1.5 * mean_losses(None)[-100:].mean()


def test_under_mild_noise_lbfgs_still_gains_on_first_order():
    found = mean_losses(MODELS["lbfgs"], ab.steps.newton_cg(memory_size=0), 1e-3)
    assert found[60] < 0.1 * mean_losses(None, None, 1e-3)[60]
