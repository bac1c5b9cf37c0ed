"""What lowering and several CPU devices can show of GPUs, TPUs and meshes."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.vectors import trees
from tests import support

COLLECTIVES = re.compile("all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")


@pytest.mark.parametrize("pair", support.COVERING_PAIRS)
def test_lowers_for_cuda_and_tpu_in_pure_float32(x64, pair):
    tx, params = ab.adagb2(**support.settings(pair)), support.start()
    step = jax.jit(support.step_of(tx))
    exported = jax.export.export(step, platforms=["cuda", "tpu"])(params, tx.init(params))
    program = exported.mlir_module()
    assert "callback" not in program
    # A scalar constant is converted while compiling; anything else would be float64 arithmetic.
    arithmetic = [line for line in program.splitlines() if "f64>" in line and "xf64>" in line]
    assert not arithmetic
    # The loss has no matrix product, so any here would be ours, at a TPU's reduced precision.
    assert "dot_general" not in program


def test_bounds_passed_as_arguments_are_not_compiled_in():
    def step(x, state, lower):
        return support.step_of(ab.adagb2(lower=lower), jnp.sum)(x, state)

    x = jnp.linspace(0, 1, 100_000)
    assert len(jax.jit(step).lower(x, ab.adagb2().init(x), x - 1).as_text()) < 30_000
    closed_over = jax.jit(lambda x, state, lower=x - 1: step(x, state, lower))
    assert len(closed_over.lower(x, ab.adagb2().init(x)).as_text()) > 400_000


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_the_sharded_first_order_update_has_no_collective(kind):
    mesh = jax.make_mesh((4,), ("model",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        x = jax.device_put(jnp.ones((8, 3)), jax.P("model"))

        def update(x, grads, state, lower):
            updates, state = ab.adagb2(0.1, lower=lower, upper=2.0).update(grads, state, x)
            return optax.apply_updates(x, updates), state

        compiled = jax.jit(update).lower(x, x, ab.adagb2().init(x), x - 1).compile()
        assert not COLLECTIVES.search(compiled.as_text())
        assert COLLECTIVES.search(jax.jit(ab.criticality).lower(x, x).compile().as_text())


@support.every_pair
def test_explicit_sharding_is_kept_and_equals_one_device(x64, pair):
    tx, params = ab.adagb2(**support.settings(pair)), support.start("float64", "float64")
    expected = support.train(tx, params, 3)[0]
    mesh = jax.make_mesh((4,), ("model",), axis_types=(jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        found, state, _ = support.train(tx, jax.device_put(params, jax.P("model")), 3)
    chex.assert_trees_all_close(jax.device_get(found), jax.device_get(expected), atol=1e-6)
    for path, leaf in jax.tree.leaves_with_path((found, state)):
        if getattr(path[-1], "key", None) in params:
            assert "model" in leaf.sharding.spec, path


@support.every_pair
def test_shard_map_with_a_run_on_each_device(x64, pair):
    def run(params):
        return support.train(ab.adagb2(**support.settings(pair)), params, 3)[0]

    params = support.start("float64", "float64")
    starts = jax.tree.map(lambda x: jnp.stack([x / 4, x / 2, x * 0.75, x]), params)
    mesh = jax.make_mesh((4,), ("seeds",), axis_types=(jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(
        jax.vmap(run), mesh=mesh, in_specs=jax.P("seeds"), out_specs=jax.P("seeds")
    )
    found = jax.tree.map(lambda x: np.asarray(x)[3], jax.jit(mapped)(starts))
    chex.assert_trees_all_close(found, jax.device_get(run(params)), atol=1e-6)


@pytest.mark.parametrize("pair", ["hessian-checked", "finite_difference-newton", "sketch-cauchy"])
def test_shard_map_over_the_data(x64, pair):
    settings = {**support.settings(pair), "upper": 0.5}
    data = jax.random.normal(jax.random.key(0), (8, 3))

    def run(data, average):
        def loss(x):
            return average(jnp.mean(jnp.cosh(x[None] - data)))

        return support.train(ab.adagb2(**settings), jnp.zeros(3), 3, loss)[0]

    mapped = jax.shard_map(
        lambda data: run(data, lambda value: jax.lax.pmean(value, "data")),
        mesh=jax.make_mesh((4,), ("data",), axis_types=(jax.sharding.AxisType.Auto,)),
        in_specs=jax.P("data"),
        out_specs=jax.P(),
    )
    np.testing.assert_allclose(jax.jit(mapped)(data), run(data, lambda value: value), atol=1e-6)


@pytest.mark.parametrize("platform", ["cpu", "default"])
def test_each_platforms_sums_of_a_large_tree_are_right(monkeypatch, platform):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *xs, **forms: forms[platform](*xs))
    rng, shapes = np.random.default_rng(0), [(), (0,), (5,), (70_000,), (3, 4, 50)]
    terms = [[rng.random(shape, "float32") for shape in shapes] for _ in range(2)]
    expected = [sum(np.sum(leaf, dtype=float) for leaf in term) for term in terms]
    found = jax.jit(lambda *terms: trees.fast_totals(*terms))(*terms)
    np.testing.assert_allclose(found, expected, rtol=2e-5)
