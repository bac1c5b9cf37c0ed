import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from tests import support

both_modes = pytest.mark.parametrize("check_values", [False, True])


def newton(curvature=None, **settings):
    model = curvature or ab.curvature.hessian()
    return functools.partial(ab.adagb2, curvature=model, step=ab.steps.newton_cg(**settings))


@pytest.mark.parametrize(
    "optimizer",
    [newton(), newton(check_values=True, memory_size=0), newton(ab.curvature.lbfgs())],
    ids=["no-values", "plain-cg", "lbfgs"],
)
def test_hundreds_of_bounds_are_found_as_scipy_finds_them(x64, optimizer):
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(400, 300)) * np.geomspace(0.1, 1, 300), rng.normal(size=400)
    expected = scipy.optimize.nnls(matrix, target)[0]
    result = ab.minimize(
        lambda x: jnp.sum((matrix @ x - target) ** 2), np.ones(300), lower=0, optimizer=optimizer
    )
    assert result.success
    assert np.sum(expected == 0) > 100
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    assert result.num_evaluations < 600


@both_modes
@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-3), ("float64", 1e-9)])
def test_rosenbrock(x64, check_values, dtype, tol):
    x0, optimizer = jnp.full(6, -1.2, dtype), newton(check_values=check_values)
    result = ab.minimize(support.rosenbrock, x0, lower=-2, upper=2, optimizer=optimizer, tol=tol)
    assert result.success
    assert result.x.dtype == dtype
    assert result.num_steps < 100


def test_negative_curvature_leads_off_a_saddle():
    def loss(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    result = ab.minimize(loss, [1.0, 1e-3], optimizer=newton())
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-4)
    assert result.num_steps < 20


def test_a_nan_trial_shrinks_the_radius_and_values_never_rise(x64):
    def loss(x):
        return jnp.sum(x - 1e-3 * jnp.log(x))

    x, state, path = support.train(newton(check_values=True)(), jnp.array([0.3, 5.0]), 100, loss)
    np.testing.assert_allclose(x, 1e-3, rtol=1e-8)
    assert state.step.num_rejected > 0
    assert np.all(np.diff(jax.vmap(loss)(path)) <= 1e-15)


def test_a_large_constant_in_the_loss_does_not_stop_progress(x64):
    result = ab.minimize(lambda x: 1e12 + support.rosenbrock(x), [-1.2, 1.0], tol=1e-8)
    assert result.success


def test_two_variables_take_two_products():
    matrix = jnp.array([[30.0, 9.0], [9.0, 4.0]])
    x, state, _ = support.train(
        newton(check_values=True)(), jnp.array([0.05, -0.1]), 1, lambda x: x @ matrix @ x / 2
    )
    np.testing.assert_allclose(x, 0, atol=1e-6)
    assert state.num_products == 2


@both_modes
def test_under_noise_the_error_keeps_falling(check_values):
    runs = ab.monte_carlo(
        lambda x, key: 500 * jnp.sum((x - 1 + jax.random.normal(key, x.shape)) ** 2),
        jnp.full(3, 30.0),
        key=jax.random.key(0),
        num_seeds=32,
        num_steps=3200,
        record_every=200,
        lower=-50,
        optimizer=newton(check_values=check_values),
        metrics={"error": lambda x: jnp.linalg.norm(x - 1)},
    )
    errors = runs.quantile("error", 0.5)
    # A full Newton step on each sample would stay at 1.5.
    assert errors[1] < 0.5
    assert errors[-1] < 0.7 * errors[1]


def test_memory_is_a_fixed_number_of_vectors():
    def vectors(size, max_products):
        tx = newton(check_values=True, max_products=max_products)(lower=0.0)
        x = jax.ShapeDtypeStruct((size,), jnp.float32)
        step = jax.jit(support.step_of(tx, lambda x: jnp.sum(jnp.cosh(x))), donate_argnums=(0, 1))
        memory = step.lower(x, jax.eval_shape(tx.init, x)).compile().memory_analysis()
        return (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / (4 * size)

    assert vectors(10**6, 5) == pytest.approx(vectors(4 * 10**6, 5000), abs=0.5)
    assert vectors(10**6, 5) < 60


def test_checking_values_needs_value_fn():
    tx, x = ab.adagb2(step=ab.steps.newton_cg(check_values=True)), jnp.ones(2)
    with pytest.raises(ValueError, match=r"check_values=True\) needs the loss"):
        tx.update(x, tx.init(x), x)


@pytest.mark.parametrize(
    "settings",
    [{"radius_factor": 0.9}, {"decrease_fraction": 0}, {"max_products": 0}, {"memory_size": -1}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ab.steps.newton_cg(**settings)
