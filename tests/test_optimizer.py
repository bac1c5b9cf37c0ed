"""`adagb2` against the paper, against optax, and against bad input."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import reference, support

pytestmark = pytest.mark.core
LOWER = np.array([-np.inf, -0.5, 0.3, -1.0, -np.inf, 0.0])
UPPER = np.array([np.inf, 0.4, 0.3, np.inf, 0.2, 2.0])


@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize(("varsigma", "eta"), [(0.1, 1.0), (1.0, 1.0), (1e-4, 0.3), (0.5, 2.0)])
def test_iterates_equal_the_literal_algorithm(x64, second_order, varsigma, eta):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(6, 6))
    matrix, noise = factor @ factor.T / 6, 0.3 * rng.normal(size=(40, 6))
    start = 2 * rng.normal(size=6)

    def loss(tree):
        x = jnp.concatenate([tree["a"], tree["b"].ravel()])
        return x @ matrix @ x / 2 + 0.5 * jnp.sum(jnp.cos(2 * x))

    def as_tree(x):
        return {"a": x[:2], "b": x[2:].reshape(2, 2)}

    # A rate is the paper's algorithm in y = x / eta, on f / eta.
    expected = eta * reference.iterates(
        lambda y, k: matrix @ (eta * y) - np.sin(2 * eta * y) + noise[k],
        lambda y: second_order * eta * (matrix - np.diag(2 * np.cos(2 * eta * y))),
        start / eta,
        LOWER / eta,
        UPPER / eta,
        varsigma,
        40,
    )
    bounds = {"lower": as_tree(LOWER), "upper": as_tree(UPPER)}
    model = ab.curvature.hessian() if second_order else None
    tx = ab.adagb2(eta, curvature=model, initial_accumulator_value=varsigma, **bounds)

    def step(carry, error):
        params, state = carry
        grads = optax.tree.add(jax.grad(loss)(params), as_tree(error))
        updates, state = tx.update(grads, state, params, value_fn=loss)
        params = optax.apply_updates(params, updates)
        return (params, state), (jnp.concatenate([params["a"], params["b"].ravel()]), state.gamma)

    params = ab.project(as_tree(start), **bounds)
    (_, state), (path, gammas) = jax.lax.scan(step, (params, tx.init(params)), noise)
    np.testing.assert_allclose(path, expected, rtol=0, atol=1e-10)
    assert (state.count, state.num_products) == (40, 40 * second_order)
    if eta >= 1:
        assert bool(gammas.min() < 1) == second_order


def test_without_bounds_it_is_adagrad(x64):
    params = support.start(jnp.float64, jnp.float64)
    ours = support.train(ab.adagb2(0.7, initial_accumulator_value=1.0), params, 30)[2]
    theirs = support.train(optax.adagrad(0.7, initial_accumulator_value=1.0, eps=0), params, 30)[2]
    chex.assert_trees_all_close(ours, theirs, rtol=0, atol=1e-12)


def test_vmap_over_starts_keys_bounds_and_rates_equals_a_loop(x64):
    @jax.jit
    def run(x, key, lower, rate):
        def loss(x):
            return support.rosenbrock(x + 0.1 * jax.random.normal(key, x.shape))

        tx = ab.adagb2(rate, lower=lower, upper=2.0, curvature=ab.curvature.hessian())
        return support.train(tx, ab.project(x, lower, 2.0), 10, loss)[0]

    keys = jax.random.split(jax.random.key(0), 4)
    cases = jax.random.normal(keys[0], (4, 3)), keys, jnp.linspace(-1, 1.5, 4), jnp.arange(1.0, 5)
    looped = jnp.stack([run(*case) for case in zip(*cases, strict=True)])
    np.testing.assert_allclose(jax.vmap(run)(*cases), looped, atol=1e-12)
    assert len(np.unique(looped[:, 0])) == 4


@pytest.mark.parametrize("rule", support.RULES)
def test_a_schedule_may_be_zero_on_a_bound(rule):
    tx = ab.adagb2(optax.linear_schedule(0.0, 1.0, 2), lower=0.0, step=support.RULES[rule])
    _, state, path = support.train(tx, jnp.array([0.0, 1.0]), 3, jnp.sum)
    np.testing.assert_array_equal(path[0], [0, 1])
    assert path[-1, 0] == 0
    assert path[-1, 1] < 1
    chex.assert_tree_all_finite(state)


@pytest.mark.optimized
def test_a_schedule_that_rounds_to_just_below_zero_is_zero():
    tx, x = ab.adagb2(lambda _: -2e-9, lower=0.0), jnp.array([0.0, 1.0])
    np.testing.assert_array_equal(tx.update(jnp.array([jnp.inf, 1]), tx.init(x), x)[0], 0)
    decaying = ab.adagb2(optax.linear_schedule(0.1, 0.0, 10))
    chex.assert_tree_all_finite(support.train(decaying, x, 12, jnp.sum))


def test_a_small_gradient_beside_a_large_parameter_counts():
    x, g = jnp.array([1000.0]), jnp.array([1e-5])
    tx = ab.adagb2(lower=0.0)
    np.testing.assert_allclose(tx.update(g, tx.init(x), x)[0], -g)
    np.testing.assert_allclose(ab.criticality(x, g, 0.0), 1e-5, rtol=1e-6)


def test_the_accumulator_counts_past_256_in_bfloat16():
    state = support.train(ab.adagb2(1e-3), jnp.zeros(2, jnp.bfloat16), 1000, jnp.sum)[1]
    np.testing.assert_allclose(state.sum_of_squares, 1000.1, rtol=1e-4)


def test_counters_stop_at_the_largest_int32():
    tx, x = ab.adagb2(), jnp.ones(1)
    state = tx.init(x)._replace(count=jnp.int32(2**31 - 1))
    assert tx.update(x, state, x)[1].count == 2**31 - 1


def test_the_last_iterate_is_differentiable_in_the_rate_and_the_bound(x64):
    def final(rate, lower):
        tx = ab.adagb2(rate, lower=lower)
        return support.train(tx, jnp.array([0.2, 3.0]), 3, lambda x: jnp.sum(x**2))[0].sum()

    slopes = jax.grad(final, (0, 1))(0.4, 0.1)
    by_rate = (final(0.4 + 1e-6, 0.1) - final(0.4 - 1e-6, 0.1)) / 2e-6
    by_bound = (final(0.4, 0.1 + 1e-6) - final(0.4, 0.1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes, [by_rate, by_bound], rtol=1e-5)


@pytest.mark.optimized
@pytest.mark.parametrize("bounds", ["none", "lower", "scalars", "arrays"])
@pytest.mark.parametrize("rate", [1.0, 0.1, optax.cosine_decay_schedule(0.1, 10)])
def test_first_order_needs_no_parameter_sized_temporary(bounds, rate):
    x = jax.ShapeDtypeStruct((1_000_000,), jnp.float32)

    def step(x, state, grads, low, high):
        box = {"none": (None, None), "lower": (0, None), "scalars": (-1, 1), "arrays": (low, high)}
        tx = ab.adagb2(rate, lower=box[bounds][0], upper=box[bounds][1])
        updates, state = tx.update(grads, state, x)
        return optax.apply_updates(x, updates), state

    state = jax.eval_shape(ab.adagb2().init, x)
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(x, state, x, x, x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000
    assert sum(leaf.size > 1 for leaf in jax.tree.leaves(state)) == 1


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"learning_rate": -1.0}, ValueError, "learning_rate"),
        ({"learning_rate": np.nan}, ValueError, "learning_rate"),
        ({"learning_rate": jnp.ones(2)}, ValueError, "vmap"),
        ({"learning_rate": "0.1"}, TypeError, "real number"),
        ({"initial_accumulator_value": 0.0}, ValueError, r"\(0, 1\]"),
        ({"initial_accumulator_value": 2.0}, ValueError, r"\(0, 1\]"),
        ({"curvature": ab.curvature.hessian}, TypeError, "parentheses"),
        ({"curvature": ab.steps.cauchy()}, TypeError, "curvature must be"),
        ({"step": optax.adam(0.1)}, TypeError, "step must be"),
    ],
)
def test_bad_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        ab.adagb2(**settings)


@pytest.mark.parametrize(("dtype", "cure"), [(jnp.int32, "Cast"), (jnp.complex64, "imaginary")])
def test_integer_and_complex_parameters_are_refused(dtype, cure):
    with pytest.raises(TypeError, match=rf"params\['w'\].*{cure}"):
        ab.adagb2().init({"w": jnp.ones(2, dtype)})


def test_update_names_what_is_missing_or_does_not_fit():
    params = support.start()
    tx = ab.adagb2(curvature=ab.curvature.hessian())
    state = tx.init(params)
    with pytest.raises(ValueError, match="needs params"):
        tx.update(params, state)
    with pytest.raises(ValueError, match="value_fn=lambda"):
        tx.update(params, state, params)
    with pytest.raises(ValueError, match=r"grads does not fit params\['bias'\]"):
        tx.update({**params, "bias": jnp.ones(1)}, state, params)
    with pytest.raises(ValueError, match=r"state does not fit params\['kernel'\]"):
        tx.update(params, tx.init({"bias": params["bias"]}), params)
    with pytest.raises(TypeError, match=r"grads\['bias'\] has type int32"):
        tx.update({**params, "bias": jnp.ones(4, int)}, state, params)
    with pytest.raises(TypeError, match=r"Nothing was given for: batch\. "):
        tx.update(params, state, params, value_fn=lambda p, batch, c, d=1: c, c=1.0)
    with pytest.raises(TypeError, match="auxiliary outputs"):
        tx.update(params, state, params, value_fn=lambda p: (support.loss(p), {}))
    with pytest.raises(ValueError, match="scalar loss"):
        tx.update(params, state, params, value_fn=lambda p: p["bias"])


def test_unknown_keywords_are_ignored_and_value_fn_gets_those_it_names():
    x = jnp.array([0.125])
    tx = ab.adagb2(curvature=ab.curvature.hessian())
    _, state = tx.update(4 * x, tx.init(x), x, value_fn=lambda x, c: c * x @ x, c=2.0, other="?")
    assert state.gamma == 0.25


def test_a_traced_negative_rate_shows_as_nan():
    x = jnp.ones(2)
    updates = jax.jit(lambda rate: ab.adagb2(rate).update(x, ab.adagb2().init(x), x)[0])(-1.0)
    assert jnp.isnan(updates).all()
