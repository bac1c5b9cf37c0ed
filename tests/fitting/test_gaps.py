"""Gaps in the data, and curves of unequal length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from tests.fitting.decay import START, TIGHT, TRUTH, T, Y, curve, jacobian, residuals


def with_times(p, t, y):
    return curve(t, *p, jnp) - y


def by_scipy(t, y):
    return scipy.optimize.curve_fit(curve, t, y, TRUTH, jac=jacobian, method="trf", **TIGHT)


def padded(values, where):
    return np.where(where, values, np.nan)


def test_each_padded_curve_equals_curve_fit_on_its_own_points(x64):
    def fit(t, y, where):
        return ab.least_squares(with_times, START, args=(t, y), where=where)

    where = np.arange(T.size) < np.array([[8], [25], [13], [3], [0]])
    where[2, [1, 5]] = False
    fits = jax.vmap(fit)(padded(T, where), padded(Y[:5], where), where)
    for lane in range(3):
        expected, covariance = by_scipy(T[where[lane]], Y[lane, where[lane]])
        np.testing.assert_allclose(fits.x[lane], expected, rtol=1e-6)
        np.testing.assert_allclose(fits.covariance[lane], covariance, rtol=1e-5)
    assert fits.success.tolist() == [True, True, True, True, False]
    assert fits.value[3] < 1e-15
    assert np.isinf(fits.standard_errors[3:]).all()


def test_a_gap_takes_no_part_in_derivatives(x64):
    """There are enough points that JAX itself takes the derivative by each."""
    t, where = np.linspace(0, 1, 80), np.arange(80) % 3 > 0

    def slope(y, stretch):
        def line(p, t, y, stretch):
            return p[0] + p[1] * t * stretch - y

        return ab.least_squares(line, [0, 0], args=(padded(t, where), y, stretch), where=where).x[1]

    y, centred = np.sin(t), where * (t - t[where].mean())
    by_y, by_stretch = jax.grad(slope, (0, 1))(padded(y, where), 1.0)
    np.testing.assert_allclose(by_y, centred / np.sum(centred**2), atol=1e-10)
    assert by_stretch == pytest.approx(-centred @ y / np.sum(centred**2))


def test_where_may_be_a_list_or_cover_whole_parts_of_a_tree():
    def parts(x):
        return {"kept": x - jnp.array([1.0, np.nan, 3]), "dropped": (x * np.nan, x - 50)}

    fit = ab.least_squares(parts, 0.0, where={"kept": [True, False, True], "dropped": False})
    np.testing.assert_allclose([fit.x, fit.standard_errors], [2, 1], rtol=1e-5)


def test_a_list_of_flags_follows_a_list_of_residuals():
    def parts(x):
        return [x - jnp.array([1.0, 2]), x - jnp.array([10.0, 20])]

    assert ab.least_squares(parts, 0.0, where=[True, False]).x == pytest.approx(1.5)


def test_gaps_among_many_parameters():
    y = np.where(np.arange(70) % 2, np.nan, np.arange(70.0))
    where = ~np.isnan(y), True
    fit = ab.least_squares(lambda x: (x - y, 1e-2 * jnp.diff(x)), np.zeros(70), where=where)
    assert fit.success
    np.testing.assert_allclose(fit.x[:-1], np.arange(69), atol=1e-2)


@pytest.mark.parametrize("solve", [ab.minimize, ab.least_squares])
def test_a_nan_in_args_is_named(solve):
    def fun(p, t, data):
        r = residuals(p, data["y"])
        return r if solve is ab.least_squares else jnp.sum(r**2)

    good, bad = (solve(fun, START, args=(T, {"y": y})) for y in (Y[0], padded(Y[0], T > 0)))
    assert "args[1]['y'] holds a NaN" in bad.message
    assert "where=" in bad.message
    assert "bounds" not in bad.message
    assert jax.tree.structure(good) == jax.tree.structure(bad)
