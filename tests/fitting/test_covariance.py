"""The errors of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from tests.fitting.decay import (
    START,
    TRUTH,
    T,
    Y,
    curve,
    curve_fit,
    residuals,
)


def test_known_errors(x64):
    sigma = np.linspace(5, 20, T.size)

    def weighted(p, y):
        return residuals(p, y) / sigma

    for is_known in False, True:
        fit = ab.least_squares(weighted, START, args=(Y[0],), absolute_sigma=is_known)
        expected = curve_fit(Y[0], sigma=sigma, absolute_sigma=is_known)[1]
        np.testing.assert_allclose(fit.covariance, expected, rtol=1e-6)


@pytest.mark.parametrize("floor", [(70, 70), (70, 100)], ids=["fixed", "on a bound"])
def test_a_held_parameter_is_marked_and_the_others_are_those_of_the_smaller_model(x64, floor):
    bounds = {"lower": [0, 0, floor[0]], "upper": [None, None, floor[1]]}
    fit = ab.least_squares(residuals, START, args=(Y[0],), **bounds)
    expected, expected_covariance = scipy.optimize.curve_fit(
        lambda t, *p: curve(t, *p, 70), T, Y[0], TRUTH[:2], xtol=1e-14, ftol=1e-14
    )
    assert fit.success
    assert fit.x[2] == 70
    np.testing.assert_allclose(fit.x[:2], expected, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance[:2, :2], expected_covariance, rtol=1e-4)
    assert np.isnan([fit.standard_errors[2], *fit.covariance[2], *fit.covariance[:, 2]]).all()


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_what_the_data_do_not_determine_has_an_infinite_error(wide):
    def redundant(p, y):  # Only the product of the first two matters, and the last not at all.
        return residuals(jnp.array([p[0] * p[1], p[2], p[3]]), y)

    with jax.enable_x64(wide):
        fit = ab.least_squares(redundant, [500, 2, 3e-6, 0, 1], args=(Y[0],))
    assert fit.success
    assert np.isinf(fit.standard_errors).tolist() == [True, True, False, False, True]
    expected = np.diag(curve_fit(Y[0])[1])[1:] * (T.size - 3) / (T.size - 5)
    np.testing.assert_allclose(fit.standard_errors[2:4], expected**0.5, rtol=1e-3)


def test_no_residual_to_spare_gives_no_estimate_of_the_noise():
    def exact(p):
        return jnp.array([p[0] - 1, p[0] + 2 * p[1]])

    assert np.isinf(ab.least_squares(exact, [0, 0]).standard_errors).all()
    known = ab.least_squares(exact, [0, 0], absolute_sigma=True).standard_errors
    np.testing.assert_allclose(known, [1, 0.5**0.5], rtol=1e-5)


def test_unused_errors_are_not_computed():
    def program(pick):
        fit = jax.jit(lambda y: pick(ab.least_squares(residuals, START, args=(y,))))
        return fit.lower(Y[0]).as_text()

    assert "argmax" in program(lambda fit: fit.standard_errors)
    assert "argmax" not in program(lambda fit: fit.x)
