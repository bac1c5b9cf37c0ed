"""Every model and rule under JAX's transformations and optax's wrappers."""

import functools
import os

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.problem import compilation
from tests import support


def pairs(optimized):
    """Every pair, of which only some are optimized, since that takes six times as long."""

    def marks(pair):
        is_core = pair in support.CORE_PAIRS
        return [pytest.mark.optimized] * (pair in optimized) + [pytest.mark.core] * is_core

    return pytest.mark.parametrize("pair", [pytest.param(p, marks=marks(p)) for p in support.PAIRS])


# Each wrapper is optimized around this pair, which has curvature and is quick to compile.
OPTIMIZED_PAIR = "hessian-cauchy"
every_pair = pairs(optimized={OPTIMIZED_PAIR})
# These take the longest, and the tests of feasibility run their steps optimized.
SLOW_PAIRS = {"hessian-checked", "finite_difference-newton", "hessian-tuned"}


def optimizer(pair):
    return ab.adagb2(0.5, **support.settings(pair))


@functools.cache
def baseline(pair):
    """The parameters after three plain steps, compiled quickly even for an optimized test."""
    quick = dict(compilation.options(support.start(), level=0))
    run = jax.jit(lambda x: support.train(optimizer(pair), x, 3)[0], compiler_options=quick)
    params = run(support.start())
    assert support.is_inside(params)
    assert support.loss(params) < 0.9 * support.loss(support.start())
    return params


def assert_like_baseline(params, pair):
    # Finite differences magnify a change of rounding by 1 / sqrt(eps).
    tolerance = 5e-3 if pair.startswith("finite_difference") else 2e-5
    chex.assert_trees_all_close(params, baseline(pair), atol=tolerance)


@jax.jit
def loop_with_an_invariant(x, y):
    return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: x + jnp.exp(y), x)


@pytest.mark.skipif("TEST_PART" not in os.environ, reason="only ./dev test has two compilers")
@pytest.mark.parametrize("is_optimized", [False, pytest.param(True, marks=pytest.mark.optimized)])
def test_the_optimized_mark_reaches_the_compiler(is_optimized):
    text = loop_with_an_invariant.lower(np.ones(2, "f4"), np.ones(2, "f4")).compile().as_text()
    is_hoisted = "body/exp" in text[text.index("ENTRY") :]
    assert is_hoisted == is_optimized


class TestVariants(chex.TestCase):
    @chex.all_variants(with_pmap=False)
    def test_with_and_without_jit_and_devices(self):
        for pair in "none-cauchy", "hessian-cauchy":
            tx, params = optimizer(pair), support.start()
            state, step = self.variant(tx.init)(params), self.variant(support.step_of(tx))
            for _ in range(3):
                params, state = step(params, state)
            assert_like_baseline(params, pair)


@pairs(optimized=set(support.PAIRS) - SLOW_PAIRS)
def test_donated_buffers_and_one_trace(pair):
    chex.clear_trace_counter()
    tx, params = optimizer(pair), support.start()
    step = jax.jit(chex.assert_max_traces(support.step_of(tx), n=1), donate_argnums=(0, 1))
    state = tx.init(params)
    for _ in range(3):
        params, state = step(params, state)
    assert_like_baseline(params, pair)


@every_pair
def test_vmap(pair):
    starts = jax.tree.map(lambda x: jnp.stack([x / 2, x]), support.start())
    both = jax.vmap(lambda params: support.train(optimizer(pair), params, 3)[0])(starts)
    assert_like_baseline(jax.tree.map(lambda x: x[1], both), pair)


@every_pair
@pytest.mark.parametrize("wide", [False, True], ids=["x32", "x64"])
def test_state_types_never_change(pair, wide):
    mixes = [("float16", "float16"), ("bfloat16", "float32")]
    mixes += [("float32", "float32"), ("float64", "bfloat16")] if wide else []
    with jax.enable_x64(wide):
        tx = optimizer(pair)
        step = jax.jit(support.step_of(tx))
        for dtypes in mixes:
            params = support.start(*dtypes)
            before = jax.eval_shape(lambda params: (params, tx.init(params)), params)
            after = step.eval_shape(*before)
            chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
            assert not any(leaf.weak_type for leaf in jax.tree.leaves((before, after)))
        params = support.start(*mixes[-1 if wide else 0])
        state = tx.init(params)
        for _ in range(10):
            params, state = step(params, state)
        assert support.is_inside(params)
        assert support.loss(params) < 0.7 * float(support.loss(support.start()))


@every_pair
def test_chains_and_injected_hyperparameters(pair):
    injected = optax.inject_hyperparams(ab.adagb2)(lambda _: 0.5, **support.settings(pair))
    named = optax.named_chain(("clip", optax.clip(1e3)), ("adagb2", injected))
    params, state, _ = support.train(optax.chain(optax.zero_nans(), named), support.start(), 3)
    assert_like_baseline(params, pair)
    assert state[1]["adagb2"].hyperparams["learning_rate"] == 0.5
    assert optax.tree.get(state, "gamma") <= 1


@pytest.mark.lenient  # MultiSteps multiplies floats by a boolean.
@every_pair
def test_multi_steps(pair):
    tx = optax.MultiSteps(optimizer(pair), 2)
    assert_like_baseline(support.train(tx, support.start(), 6)[0], pair)


@support.every_pair
def test_map_params_reaches_exactly_the_parameter_shaped_state(pair):
    tx, params = optimizer(pair), support.start()
    marked = optax.tree.map_params(tx, lambda _: "parameter", tx.init(params))
    for path, leaf in jax.tree.leaves_with_path(marked):
        is_parameter = getattr(path[-1], "key", None) in params
        assert isinstance(leaf, str) == is_parameter, path


def whole(group, params):
    """The recipe that the error below gives."""

    def is_hidden(node):
        return isinstance(node, optax.MaskedNode)

    return jax.tree.map(lambda g, p: p if is_hidden(g) else g, group, params, is_leaf=is_hidden)


@pytest.mark.parametrize(
    "pair",
    [
        pytest.param(pair, marks=[pytest.mark.optimized] * (pair == OPTIMIZED_PAIR))
        for pair in support.PAIRS
        if not pair.startswith(("gauss_newton", "operator"))
    ],
)
def test_partition_with_full_tree_bounds_and_an_empty_group(pair):
    params = support.start()
    groups = {"ours": optimizer(pair), "empty": optimizer(pair), "frozen": optax.set_to_zero()}
    tx = optax.partition(groups, {"kernel": "ours", "bias": "frozen"})
    found = support.train(tx, params, 3, lambda group: support.loss(whole(group, params)))[0]

    alone = ab.adagb2(0.5, **{**support.settings(pair), "upper": support.UPPER["kernel"]})
    expected = support.train(
        alone, params["kernel"], 3, lambda kernel: support.loss({**params, "kernel": kernel})
    )[0]
    np.testing.assert_allclose(found["kernel"], expected, atol=5e-3 if "finite" in pair else 1e-5)
    np.testing.assert_array_equal(found["bias"], params["bias"])


@pytest.mark.parametrize("pair", ["hessian-cauchy", "gauss_newton-cauchy", "none-checked"])
def test_second_order_under_a_mask_gives_the_recipe(pair):
    tx = optax.masked(optimizer(pair), {"kernel": True, "bias": False})
    with pytest.raises(ValueError, match=r"MaskedNode.*ab\.steer.*Put them back"):
        support.train(tx, support.start(), 1)


def test_a_mask_may_hide_a_subtree_that_bounds_name():
    params = {"frozen": {"kernel": jnp.ones(2), "steps": jnp.ones(2, int)}, "gain": jnp.ones(2)}
    for lower in ab.by_path({"frozen": 0.0, "gain": 0.75}), {"frozen": {"kernel": 0}, "gain": 0.75}:
        tx = optax.masked(ab.adagb2(lower=lower), {"frozen": False, "gain": True})
        updates, _ = tx.update(params, tx.init(params), params)
        np.testing.assert_array_equal(updates["gain"], -0.25)
    with pytest.raises(ValueError, match="'gian'"):
        optax.masked(
            ab.adagb2(lower=ab.by_path({"gian": 0})), {"frozen": False, "gain": True}
        ).init(params)


@pytest.mark.optimized
def test_injected_bounds_can_be_changed_between_steps():
    tx, x = optax.inject_hyperparams(ab.adagb2)(lower=0.0), jnp.ones(1)
    state = tx.init(x)
    state.hyperparams["lower"] = jnp.array(0.75)
    assert jax.jit(tx.update)(x, state, x)[0] == -0.25
