"""The diagnostic against closed forms."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab

KEY = jax.random.key(0)
diagnose = functools.partial(ab.oracles.diagnose, key=KEY)


def bowl(x):
    return sum(jnp.sum(leaf.astype(jnp.float32) ** 2) for leaf in jax.tree.leaves(x)) / 2


def coin(x, key, chance):
    return x * jax.random.bernoulli(key, chance).astype(x.dtype)


def test_gaussian_noise_and_bias_on_a_tree():
    x = {"a": jnp.ones(3), "b": jnp.ones((), jnp.bfloat16)}
    oracle = ab.oracles.noisy(bowl, scale=0.2, bias=0.15)
    found = diagnose(oracle, x, true_grads=x, num_draws=4096)
    assert found.bias == pytest.approx(0.3, abs=0.01)
    assert found.rmse == pytest.approx(0.5, rel=0.02)
    assert found.standard_error == pytest.approx(0.4 / 64, rel=0.03)
    assert found.true_criticality == 2


def test_the_counterexample_of_section_4_1():
    x, chance = 0.1, 0.11
    found = diagnose(coin, x, true_grads=chance, lower=0.0, args=(chance,), num_draws=40_000)
    # With g = 1 the step is -x and the error 1 - chance. With g = 0 they are 0 and chance.
    assert found.bias < 4 * found.standard_error
    assert found.true_criticality == pytest.approx(x)
    assert found.criticality == pytest.approx(chance * x, rel=0.05)
    assert found.rmse == pytest.approx(math.sqrt(chance * (1 - chance)), rel=0.05)
    assert found.mean_error == pytest.approx(2 * chance * (1 - chance), rel=0.05)
    assert found.directional_error == pytest.approx(chance * (1 - chance) * x, rel=0.05)
    assert found.kappa_gg**2 == pytest.approx((1 - chance) / x, rel=1e-3)
    assert found.kappa_opt == pytest.approx(1 / chance, rel=0.05)
    assert found.kappa_err == pytest.approx(2 * (1 - chance) / x, rel=0.05)
    assert np.unique(found.relative_errors) == pytest.approx([(1 - chance) / x, np.inf])


def test_without_the_true_gradient_bias_is_unknown():
    found = diagnose(ab.oracles.noisy(bowl, scale=0.2, bias=1.0), jnp.ones(4))
    assert np.isnan(found.bias)
    assert found.rmse == pytest.approx(0.4, rel=0.04)
    assert found.true_criticality == pytest.approx(4, rel=0.01)


def test_an_exact_oracle_at_a_solution_has_no_error_and_no_nan():
    found = diagnose(lambda x, key: bowl(x), jnp.zeros(2), lower=0.3)
    assert all(np.all(value == 0) for value in found._replace(bias=0))


def test_the_step_comes_from_the_given_optimizer_and_state():
    oracle, x = ab.oracles.noisy(lambda x: 2 * x**2, bias=1.0), jnp.array(0.5)

    def ratio(**settings):  # g = 3 and the error is 1, so this is 1 / |s|.
        return diagnose(oracle, x, true_grads=2.0, num_draws=2, **settings).kappa_gg ** 2

    late = ab.adagb2().init(x)._replace(sum_of_squares=jnp.array(891.0))
    newton = functools.partial(ab.adagb2, curvature=ab.curvature.hessian())
    assert ratio() == pytest.approx(math.sqrt(9.1) / 3)
    assert ratio(opt_state=late) == pytest.approx(10)
    assert ratio(optimizer=newton) == pytest.approx(4 / 3)
    assert ratio(optimizer=lambda lower, upper: optax.sgd(1.0), lower=0.25) == pytest.approx(4)


def test_a_schedule_is_read_at_the_given_draw():
    oracle, x = ab.oracles.noisy(bowl, bias=lambda k: 1 / (k + 1)), jnp.ones(())
    ninth = oracle.init(x)._replace(count=jnp.int32(9))
    assert diagnose(oracle, x, true_grads=x, draw=ninth).bias == pytest.approx(0.1, rel=1e-5)


def test_it_tells_adaptive_sampling_from_a_fixed_batch_under_vmap():
    def loss(x, batch):
        return jnp.mean((x - batch) ** 2) / 2

    data, points = jnp.linspace(-1.0, 1.0, 512), jnp.array([0.5, 1e-4])

    def at_points(oracle):
        def at(x):
            return diagnose(oracle, x, true_grads=x, args=(data,), num_draws=512)

        return jax.jit(jax.vmap(at))(points)

    fixed = at_points(ab.oracles.minibatch(loss, 16))
    np.testing.assert_allclose(fixed.rmse, np.std(data) / 4, rtol=0.1)
    assert fixed.kappa_err[1] == pytest.approx(1, abs=0.01)
    # In one dimension, a few blocks agree by chance too often to be trusted.
    assert np.all(at_points(ab.oracles.adaptive(loss, kappa=0.1, min_blocks=16)).kappa_err < 0.1)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"fun": lambda x, key: x}, (TypeError, ValueError), "scalar"),
        ({"params": jnp.ones(2, int)}, TypeError, "floating-point"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"num_draws": 1}, ValueError, "num_draws must be at least 2"),
        ({"true_grads": jnp.ones(3)}, ValueError, "true_grads does not fit"),
        ({"args": jnp.ones(3)}, TypeError, "args must be a tuple"),
        ({"optimizer": ab.adagb2()}, TypeError, "functools.partial"),
        ({"optimizer": lambda lower, upper: None}, TypeError, "must return an optax"),
        ({"lower": 1.0, "upper": 0.0}, ValueError, "lower"),
    ],
)
def test_bad_input_is_refused(settings, error, message):
    with pytest.raises(error, match=message):
        diagnose(**{"fun": lambda x, key: bowl(x), "params": jnp.ones(2), **settings})
