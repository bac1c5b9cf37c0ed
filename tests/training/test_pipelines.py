"""What a training pipeline does around an optimizer: clipping, scaling, freezing, accumulating."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support
from tests.training import network
from tests.training.network import BOX, DATA, FACTORIES, START, batches, loss, train

pytestmark = pytest.mark.lenient  # optax's wrappers mix their counts with floats.
DECAY = optax.cosine_decay_schedule(1.0, 600)
AROUND = {
    "safeguard": network.safeguard,
    "safeguard with curvature": functools.partial(network.safeguard, curvature=network.HESSIAN),
    "autotune": ab.autotune,
    "steer": ab.steer,
}
around_an_optimizer = pytest.mark.parametrize("factory", AROUND.values(), ids=AROUND)
rate_free = pytest.mark.parametrize("factory", [ab.autotune, ab.steer])


@rate_free
def test_clipping_and_the_losss_scale_leave_the_rate_right(factory):
    @jax.jit
    def final_loss(cap, scale):
        tx = optax.chain(optax.clip_by_global_norm(cap), factory(schedule=DECAY, **BOX))
        params, _ = train(tx, batches(600), loss=lambda p, batch: scale * loss(p, batch))
        return loss(params, DATA)

    adam = optax.chain(optax.clip_by_global_norm(0.1), optax.adam(lambda k: 0.03 * DECAY(k)))
    adams = loss(train(adam, batches(600))[0], DATA)
    assert adams < 0.01 * loss(START, DATA)
    for cap, scale in (0.1, 1.0), (1e-3, 1.0), (1e9, 1.0), (1.0, 1e4):
        assert final_loss(cap, scale) < 1.3 * adams, (cap, scale)


@pytest.mark.parametrize("factor", [2.0**-10, 2.0**10])
@pytest.mark.parametrize("model", [network.HESSIAN, ab.curvature.lbfgs(same_batch=True)])
def test_a_rescaled_gradient_gives_the_steps_of_the_rescaled_loss(model, factor):
    """As when a loss is scaled for half precision, and only the gradient is scaled back."""
    tx = ab.adagb2(curvature=model, **BOX)
    found = train(optax.chain(optax.scale(factor), tx), batches(3))[0]
    expected = train(tx, batches(3), loss=lambda p, batch: factor * loss(p, batch))[0]
    chex.assert_trees_all_close(found, expected, atol=1e-3)


@rate_free
def test_summed_microbatches_train_as_averaged_ones_do(factory):
    def final(use_grad_mean):
        tx = optax.MultiSteps(factory(schedule=DECAY, **BOX), 4, use_grad_mean=use_grad_mean)
        return train(tx, batches(4 * 12))[0]

    chex.assert_trees_all_close(final(False), final(True), atol=1e-3)
    assert loss(final(False), DATA) < loss(START, DATA)


@around_an_optimizer
@pytest.mark.parametrize("rate", [0.03, optax.linear_schedule(0.0, 0.03, 10)], ids=["", "warm-up"])
def test_a_frozen_leaf_never_moves(factory, rate):
    frozen = optax.selective_transform(
        optax.adam(rate), freeze_mask={"hidden": True, "head": False}
    )
    params = train(factory(frozen, **BOX), batches(100))[0]
    chex.assert_trees_all_equal(params["hidden"], START["hidden"])
    assert loss(params, DATA) < 0.9 * loss(START, DATA)


@around_an_optimizer
def test_a_frozen_leaf_may_have_a_nan_gradient(factory):
    def with_norm(params, batch):
        return loss(params, batch) + jnp.linalg.norm(params["zero"])

    mask = {"hidden": False, "head": False, "zero": True}
    tx = factory(optax.selective_transform(optax.adam(0.03), freeze_mask=mask), **BOX)
    params = train(tx, batches(100), START | {"zero": jnp.zeros(2)}, loss=with_norm)[0]
    assert (params["zero"] == 0).all()
    assert loss(params, DATA) < 0.9 * loss(START, DATA)


def test_autotune_follows_weight_decay_from_the_losss_own_minimum():
    tx = optax.chain(optax.add_decayed_weights(2.0), ab.autotune(schedule=DECAY))
    target = jnp.array([1.0, 3.0])
    x = support.train(tx, target, 600, lambda x: jnp.sum((x - target) ** 2))[0]
    np.testing.assert_allclose(x, target / 2, atol=1e-3)


@pytest.mark.parametrize("x0", [[4.25, 5.5], [4.0, 5.0]], ids=["near", "at the minimum"])
def test_a_rescaled_step_has_the_derivative_of_the_rescaled_losss(x0):
    def last(factor, is_chained):
        def loss(x):
            return (1 if is_chained else factor) * jnp.sum((x - jnp.array([0, 1]) - factor) ** 2)

        tx = optax.chain(optax.scale(factor if is_chained else 1), FACTORIES["cauchy"]())
        return support.train(tx, jnp.array(x0), 1, loss)[0].sum()

    found, expected = (jax.grad(last)(4.0, is_chained) for is_chained in (True, False))
    np.testing.assert_allclose(found, expected, rtol=1e-4, equal_nan=False)


def test_a_product_of_ones_own_needs_no_derivative_of_value_fn():
    def value_fn(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    tx, x = ab.adagb2(curvature=ab.curvature.operator(lambda _, v: 4 * v)), jnp.ones(2)
    assert tx.update(x / 8, tx.init(x), x, value_fn=value_fn)[1].gamma == 1 / 4


@pytest.mark.parametrize("name", ["safeguard", "autotune"])
def test_only_steer_decays_a_weight_whose_gradient_is_0(name):
    def unused(factory):
        tx = factory(optax.adamw(0.03, weight_decay=0.1), **BOX)
        return train(tx, batches(20), START | {"unused": jnp.ones(2)})[0]["unused"]

    assert (unused(AROUND[name]) == 1).all()
    assert (unused(ab.steer) < 1).all()


@around_an_optimizer
def test_keywords_reach_an_optimizer_inside_multi_steps(factory):
    recorder = optax.GradientTransformationExtraArgs(
        lambda _: jnp.zeros(()), lambda grads, *_, value, **__: (grads, value)
    )
    tx, x = factory(optax.MultiSteps(recorder, 1)), jnp.ones(2)
    state = jax.jit(lambda: tx.update(x, tx.init(x), x, value=7.0, value_fn=jnp.sum))()[1]
    assert state.step.inner.inner_opt_state == 7


@pytest.mark.parametrize("wrapper", ["partition", "masked"])
def test_steer_takes_the_whole_models_value_fn_in_a_group(wrapper):
    def in_a_group(tx):
        if wrapper == "partition":
            return optax.partition({0: optax.set_to_zero(), 1: tx}, {"hidden": 0, "head": 1})
        frozen = optax.freeze({"hidden": True, "head": False})
        return optax.chain(frozen, optax.masked(tx, {"hidden": False, "head": True}))

    params, _ = train(in_a_group(ab.steer(schedule=DECAY, **BOX)), batches(600))
    assert loss(params, DATA) < 0.05 * loss(START, DATA)
    with pytest.raises(ValueError, match=r"ab\.steer works here"):
        train(in_a_group(ab.autotune()), batches(1))
