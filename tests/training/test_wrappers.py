"""Every optimizer, in every wrapper and way of running that the docs name, against a plain run."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests.training import network
from tests.training.network import BOX, FACTORIES, START, train

pytestmark = pytest.mark.lenient  # optax's wrappers mix their counts with floats.
BATCHES = network.batches(8)
AUTO = (jax.sharding.AxisType.Auto,)


def chained(make):
    named = optax.named_chain(("clip", optax.clip_by_global_norm(1e9)), ("ours", make()))
    return train(optax.chain(optax.zero_nans(), named), BATCHES)[0]


def if_finite(make):
    spoiled = jax.tree.map(lambda column: np.insert(column, [0, 3], np.nan, axis=0), BATCHES)
    return train(optax.apply_if_finite(make(), 2), spoiled)[0]


def multi_steps(make):
    twice = jax.tree.map(lambda column: column.repeat(2, axis=0), BATCHES)
    return train(optax.MultiSteps(make(), 2), twice)[0]


def injected(make):
    if make.func is network.safeguard:  # It is no function of the package.
        make = functools.partial(ab.adagb2, step=ab.steps.safeguard(optax.adam(0.03)), **BOX)
    return train(optax.inject_hyperparams(make.func)(*make.args, **make.keywords), BATCHES)[0]


def partitioned(make):
    groups = {"ours": make(), "none": optax.set_to_zero()}
    return train(optax.partition(groups, {"hidden": "ours", "head": "ours"}), BATCHES)[0]


def donated(make):
    tx, params = make(), jax.tree.map(jnp.array, START)
    step = jax.jit(functools.partial(network.step, tx), donate_argnums=0)
    return functools.reduce(step, zip(*BATCHES, strict=True), (params, tx.init(params)))[0]


def vmapped(make):
    starts = jax.tree.map(lambda x: np.stack([x / 2, x]), START)
    both = jax.vmap(lambda params: train(make(), BATCHES, params)[0])(starts)
    return jax.tree.map(lambda x: x[1], both)


def on_a_mesh(make):
    """The batch and the hidden layer are split."""
    with jax.set_mesh(jax.make_mesh((4,), ("data",), axis_types=AUTO)):
        hidden = {"kernel": jax.P(None, "data"), "bias": jax.P("data")}
        params = jax.device_put(START, {"hidden": hidden, "head": jax.P()})
        split = jax.device_put(BATCHES, jax.P(None, "data"))
        return jax.jit(lambda *inputs: train(make(), *inputs)[0])(split, params)


def replica(tx, share):
    return train(tx, share, average=lambda grads: jax.lax.pmean(grads, "data"))[0]


def shares():
    return jax.tree.map(lambda column: np.stack(np.split(column, 4, axis=1)), BATCHES)


def the_one(replicas):
    def on_leaf(rows):
        np.testing.assert_array_equal(rows[1:], rows[:-1])
        return rows[0]

    return jax.tree.map(on_leaf, jax.device_get(replicas))


def pmapped(make):
    return the_one(jax.pmap(functools.partial(replica, make(axis_name="data")), "data")(shares()))


def shard_mapped(make, check_vma=False):
    def run(share):
        if check_vma:  # jax.grad has summed over the replicas already.
            params = train(
                make(axis_name="data"), share, average=lambda g: optax.tree.scale(0.25, g)
            )[0]
        else:
            params = replica(make(axis_name="data"), share)
        return jax.tree.map(lambda x: x[None], params)

    mesh, specs = jax.make_mesh((4,), ("data",), axis_types=AUTO), jax.P(None, "data")
    mapped = jax.shard_map(
        run, mesh=mesh, in_specs=(specs,), out_specs=jax.P("data"), check_vma=check_vma
    )
    return the_one(jax.jit(mapped)(BATCHES))


def shard_mapped_with_checks(make):
    return shard_mapped(make, check_vma=True)


WAYS = [chained, if_finite, multi_steps, injected, partitioned, donated, vmapped, on_a_mesh]
WAYS += [pmapped, shard_mapped, shard_mapped_with_checks]


@functools.cache
def plain(name):
    return jax.device_get(train(FACTORIES[name](**BOX), BATCHES)[0])


def gap(params, expected):
    """As a share of the way from the start."""
    params = optax.tree.cast(jax.device_get(params), "float32")
    lengths = (optax.tree.norm(optax.tree.sub(expected, other)) for other in (params, START))
    return np.divide(*lengths)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", FACTORIES)
def test_the_steps_are_those_of_a_plain_run(name, way):
    assert gap(way(functools.partial(FACTORIES[name], **BOX)), plain(name)) < 1e-3


@pytest.mark.parametrize("name", FACTORIES)
def test_bfloat16_weights_follow_float32_ones(name):
    params, _ = train(FACTORIES[name](**BOX), BATCHES, optax.tree.cast(START, jnp.bfloat16))
    chex.assert_type(jax.tree.leaves(params), jnp.bfloat16)
    assert gap(params, plain(name)) < 0.15


def test_the_replicas_of_steer_agree_without_an_axis_name():
    def run(share):
        tx = ab.steer(**BOX)
        return train(tx, share, average=lambda grads: jax.lax.pmean(grads, "data"))

    params, _ = jax.pmap(run, "data")(shares())
    assert network.loss(the_one(params), network.DATA) < network.loss(START, network.DATA)
