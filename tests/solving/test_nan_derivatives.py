"""Losses whose value is finite where JAX's derivative is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from adagb2_jax.problem.strong_zeros import with_strong_zeros

DOSES = np.r_[0, np.logspace(-2, 2, 11)]
START = [90.0, 1.0, 1.0]


def response(doses, top, middle, slope):
    return top / (1 + (doses / middle) ** slope)


RESPONSES = response(DOSES, 100, 2, 0.7) + np.random.default_rng(0).normal(size=(2, len(DOSES)))


def fit(y):
    return ab.least_squares(lambda p: response(DOSES, *p) - y, START, lower=0)


@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=pytest.mark.core)])
def test_a_control_at_dose_zero_gives_the_fit_and_the_errors_of_scipy(x64, is_traced):
    found = jax.vmap(fit)(RESPONSES) if is_traced else fit(RESPONSES[0])
    x, covariance = scipy.optimize.curve_fit(response, DOSES, RESPONSES[0], START, ftol=1e-14)
    assert np.all(found.success)
    np.testing.assert_allclose(np.ravel(found.x)[:3], x, rtol=1e-6)
    errors = np.ravel(found.standard_errors)[:3]
    np.testing.assert_allclose(errors, np.diag(covariance) ** 0.5, rtol=1e-5)


def x_log_x(x):
    return jnp.sum(jnp.where(x > 0, x * jnp.log(x), 0) + x)


def unused_root(x):
    return jnp.sum(jnp.where(x > 0, jnp.sqrt(x) ** 3, 0) + (x + 1) ** 2)


@pytest.mark.parametrize(
    ("loss", "start", "lower", "solution"),
    [
        (lambda x: jnp.linalg.norm(x) + jnp.sum((x - 3) ** 2), np.zeros(100), None, 3 - 1 / 20),
        (x_log_x, np.zeros(2), 0, np.exp(-2)),
        # The search would seem to converge at 0, beyond which it rejects every point.
        (unused_root, np.ones(2), None, -1),
        (lambda x: 1e-8 * unused_root(x), np.ones(2), None, -1),
        # A strong zero alone would hide the slope at this maximum.
        (lambda x: jnp.sum((jnp.sqrt(x**2) - 1) ** 2), np.zeros(2), None, 1),
    ],
    ids=["norm", "x log x", "unused branch", "the same in small units", "kink at a maximum"],
)
def test_minimize_passes_the_point(loss, start, lower, solution):
    result = ab.minimize(loss, start, lower=lower)
    assert result.success
    np.testing.assert_allclose(result.x, solution, rtol=1e-3)


def test_a_traced_minimize_fails_and_gives_the_cure():
    result = jax.jit(lambda x: ab.minimize(unused_root, x))(np.ones(2))
    assert result.status == ab.Status.NOT_FINITE
    assert "jnp.where(ok, z, 1)" in result.message


def test_the_message_names_the_parameter_that_nothing_helps():
    data = np.array([[1.0, 2.0], [3.0, np.nan]], np.float32)

    def loss(p):
        return p["bias"] ** 2 + jnp.sum(jnp.where(np.array([True, False]), data @ p["weights"], 0))

    result = ab.minimize(loss, {"bias": 1.0, "weights": np.ones(2)}, lower=0)
    assert result.status == ab.Status.NOT_FINITE
    assert "x['weights'][1]" in result.message


def test_a_second_try_that_ends_higher_is_dropped():
    result = ab.minimize(lambda x: jnp.sqrt(x * x) + jnp.sqrt(-x) ** 3 + (x + 1) ** 2, 0.0)
    assert result.value <= 1


def test_a_traced_fit_of_a_tiny_parameter_has_its_true_error():
    t = np.linspace(1, 2, 8, dtype=np.float32)
    y = np.sqrt(t) + np.float32(0.01) * np.sin(9 * t)

    def fit(y):
        return ab.least_squares(lambda p: jnp.sqrt(p * 1e20 * t) - y, 2e-20, lower=0)

    root = np.sum(np.sqrt(t) * y) / np.sum(t)
    deviation = np.sqrt(np.sum((root * np.sqrt(t) - y) ** 2) / 7 / np.sum(t))
    np.testing.assert_allclose(jax.jit(fit)(y).standard_errors, 2e-20 * root * deviation, rtol=1e-3)


def test_a_healthy_solve_compiles_no_second_search(monkeypatch):
    monkeypatch.setattr("adagb2_jax.problem.strong_zeros.with_strong_zeros", None)
    assert ab.minimize(lambda x: x - jnp.sqrt(x), 1.0, lower=0.01).success


@pytest.mark.core
def test_strong_zeros_give_the_derivatives_without_the_constant_term(x64):
    def loss(p, doses):
        def add(total, dose):
            return total + response(dose, *p) ** 2 / p[1], None

        return jax.lax.scan(add, jnp.zeros(()), doses)[0]

    def guarded(p):
        return with_strong_zeros(loss, p, DOSES)

    def expected(p):
        return loss(p, DOSES[1:]) + p[0] ** 2 / p[1]

    p = np.array([3.0, 2.0, 0.7])
    assert np.isnan(jax.grad(loss)(p, DOSES)).any()
    for derivative in jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.grad(f)):
        found = jax.jit(derivative(guarded))(p)
        np.testing.assert_allclose(found, jax.jit(derivative(expected))(p), rtol=1e-12)
