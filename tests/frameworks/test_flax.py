import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support

pytest.importorskip("flax")
from flax import linen, nnx, serialization
from flax.core import freeze
from flax.training.train_state import TrainState

KERNELS = ab.by_path({"kernel": 0.0})
both_orders = pytest.mark.parametrize("pair", ["none-cauchy", "hessian-newton"])


def optimizer(pair, lower=KERNELS):
    return ab.adagb2(**{**support.settings(pair), "lower": lower, "upper": None})


def assert_fits(kernel, bias, bounded_fit):
    assert kernel.min() >= 0
    np.testing.assert_allclose(kernel.ravel(), bounded_fit[0], atol=2e-3)
    np.testing.assert_allclose(bias, bounded_fit[1], atol=2e-3)


@pytest.mark.parametrize("pair", ["none-cauchy", "lbfgs-newton"])
def test_train_state(regression, bounded_fit, pair):
    model, (inputs, targets) = linen.Dense(1), regression
    params = freeze(model.init(jax.random.key(0), inputs))
    lower = {"params": {"kernel": 0.0, "bias": None}}
    state = TrainState.create(apply_fn=model.apply, params=params, tx=optimizer(pair, lower))

    @jax.jit
    def step(state):
        grads = jax.grad(lambda p: jnp.mean((model.apply(p, inputs) - targets) ** 2))(state.params)
        return state.apply_gradients(grads=grads)

    for _ in range(200):
        state = step(state)
    assert_fits(state.params["params"]["kernel"], state.params["params"]["bias"], bounded_fit)


def test_train_state_cannot_forward_value_fn_and_says_so():
    params = {"kernel": jnp.ones(1)}
    state = TrainState.create(apply_fn=None, params=params, tx=optimizer("hessian-cauchy"))
    with pytest.raises(ValueError, match=r"TrainState.*call update yourself"):
        state.apply_gradients(grads=params)


def test_linen_in_second_order(regression, bounded_fit):
    model, (inputs, targets) = linen.Dense(1), regression
    params = ab.project(model.init(jax.random.key(0), inputs), KERNELS)
    params = support.train(
        optimizer("hessian-newton"),
        params,
        15,
        lambda p: jnp.mean((model.apply(p, inputs) - targets) ** 2),
    )[0]["params"]
    assert_fits(params["kernel"], params["bias"], bounded_fit)


def nnx_step(model, optimizer, inputs, targets):
    """The recipe of docs/frameworks.md."""

    def loss(model):
        return jnp.mean((model(inputs) - targets) ** 2)

    graph, _, rest = nnx.split(model, nnx.Param, ...)
    rest = nnx.clone(rest)

    def value_fn(params):
        return loss(nnx.merge(graph, params, rest, copy=True))

    grads = nnx.grad(loss)(model)
    optimizer.update(model, grads, value_fn=value_fn)
    return grads, value_fn


@both_orders
def test_nnx(regression, bounded_fit, pair):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    nnx.update(model, ab.project(nnx.state(model, nnx.Param), KERNELS))
    trainer = nnx.Optimizer(model, optimizer(pair), wrt=nnx.Param)
    step = nnx.jit(lambda model, trainer: nnx_step(model, trainer, *regression)[0])
    for _ in range(150):
        step(model, trainer)
    assert_fits(model.kernel[...], model.bias[...], bounded_fit)


@pytest.mark.parametrize("form", ["state", "dict", "list"])
def test_nnx_bounds_as_a_tree(regression, form):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    lower = {
        "state": jax.tree.map(lambda x: x * 0 + 5, nnx.state(model, nnx.Param)),
        "dict": {"kernel": 5.0, "bias": np.array([5.0])},
        "list": {"kernel": [[5], [5], [5]], "bias": [5]},
    }[form]
    nnx_step(model, nnx.Optimizer(model, ab.adagb2(lower=lower), wrt=nnx.Param), *regression)
    np.testing.assert_allclose(jnp.append(model.kernel[...], model.bias[...]), 5, rtol=1e-6)


def test_nnx_shares_one_dropout_mask_and_updates_statistics_once(regression):
    def network():
        rngs = nnx.Rngs(0)
        layers = (
            nnx.Linear(3, 8, rngs=rngs),
            nnx.BatchNorm(8, rngs=rngs),
            nnx.Dropout(0.5, rngs=rngs),
        )
        return nnx.Sequential(*layers, nnx.Linear(8, 1, rngs=rngs))

    @nnx.jit
    def step(model, trainer):
        before = nnx.clone(nnx.state(model, nnx.Param))
        grads, value_fn = nnx_step(model, trainer, *regression)
        return grads, jax.grad(value_fn)(before)

    model, plain = network(), network()
    trainer = nnx.Optimizer(model, optimizer("hessian-cauchy", None), wrt=nnx.Param)
    grads, from_value_fn = step(model, trainer)
    chex.assert_trees_all_close(jax.tree.leaves(from_value_fn), jax.tree.leaves(grads), atol=1e-5)
    assert trainer.opt_state.gamma[...] < 1

    plain(regression[0])
    changing = nnx.Any(nnx.BatchStat, nnx.RngCount)
    chex.assert_trees_all_close(
        *(jax.tree.leaves(nnx.state(each, changing)) for each in (model, plain)), atol=1e-6
    )


def test_autotune_probes_with_the_gradients_dropout_mask(regression):
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(3, 16, rngs=rngs), nnx.Dropout(0.2, rngs=rngs)
    model = nnx.Sequential(*layers, nnx.Linear(16, 1, rngs=rngs))
    tx = ab.autotune(lower=-2, upper=2, schedule=optax.cosine_decay_schedule(1.0, 300))
    trainer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    step = nnx.jit(lambda model, trainer: nnx_step(model, trainer, *regression)[0])
    for _ in range(300):
        step(model, trainer)
    assert jax.tree.leaves(nnx.state(model, nnx.RngCount)) == [300]
    model.eval()
    assert jnp.mean((model(regression[0]) - regression[1]) ** 2) < 0.1


def test_train_state_gets_a_recipe_for_autotune():
    params = {"w": jnp.ones(2)}
    state = TrainState.create(apply_fn=None, params=params, tx=ab.autotune())
    with pytest.raises(ValueError, match=r"(?s)TrainState.*state\.tx\.update\(.*value_fn=loss"):
        state.apply_gradients(grads=params)


@pytest.mark.parametrize("pair", support.COVERING_PAIRS)
def test_every_state_survives_flax_serialization(pair):
    empty = ab.adagb2(**support.settings(pair)).init(support.start(jnp.bfloat16))
    state = optax.tree.ones_like(empty)
    chex.assert_trees_all_equal(
        serialization.from_bytes(empty, serialization.to_bytes(state)), state
    )


def test_steers_average_is_found_in_an_nnx_optimizer_with_groups():
    model = nnx.Linear(2, 2, rngs=nnx.Rngs(0))

    def labels(params):
        return jax.tree.map(lambda leaf: leaf.ndim, params)

    tx = optax.partition({1: optax.sgd(0.1), 2: ab.steer()}, labels)
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    step = nnx.jit(lambda m, o: o.update(m, nnx.grad(lambda m: m(jnp.ones(2)).sum())(m)))
    for _ in range(10):
        step(model, optimizer)
    weights = ab.averaged(optimizer.opt_state, nnx.state(model, nnx.Param))
    assert (weights["kernel"][...] > model.kernel[...]).all()
    assert (weights["bias"][...] == model.bias[...]).all()
