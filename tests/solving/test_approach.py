"""The BFGS steps that come before Newton's, from eleven variables on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from adagb2_jax.solving.dense import bfgs
from tests import support

SIZE = 12
UPPER = np.resize([0.8, 2.0, 2.0], SIZE)
STARTS = np.random.default_rng(0).uniform(0.1, 0.7, (4, SIZE))


def in_units(x, units):
    return support.rosenbrock(x / units)


def solve(x0, units=1.0, **options):
    units = units * np.ones(SIZE)
    return ab.minimize(in_units, x0 * units, lower=0, upper=UPPER * units, args=(units,), **options)


def test_the_update_is_that_of_the_textbook(x64):
    rng = np.random.default_rng(0)
    root, step = rng.normal(size=(4, 4)), rng.normal(size=4)
    inverse, change = root @ root.T / 100, step + rng.normal(size=4) / 4
    turn = np.eye(4) - np.outer(step, change) / (step @ change)
    for most, growth in (1, 1), (1e6, step @ change / (change @ inverse @ change)):
        expected = growth * turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
        np.testing.assert_allclose(bfgs.updated(inverse, step, change, True, most), expected)
    np.testing.assert_array_equal(bfgs.updated(inverse, step, -change, True, 10), inverse)


def test_it_is_cheap_and_exact_in_any_units(x64):
    options = {"jac": scipy.optimize.rosen_der, "options": {"ftol": 0, "gtol": 1e-10}}
    bounds = scipy.optimize.Bounds(0, UPPER)
    for x0 in STARTS:
        expected = scipy.optimize.minimize(scipy.optimize.rosen, x0, bounds=bounds, **options).x
        for units in 1.0, np.logspace(-9, 9, SIZE):
            result = solve(x0, units)
            assert result.success
            np.testing.assert_allclose(result.x / units, expected, atol=1e-7)
            assert result.num_evaluations < 10 * SIZE


def test_a_lane_is_as_a_solve_of_its_own(x64):
    # The last lane needs no step, and the first cannot begin.
    starts = np.vstack([np.full(SIZE, np.nan), STARTS, solve(STARTS[0]).x])
    batch = jax.vmap(lambda x0: solve(x0, tol=1e-6))(starts)
    assert (batch.status[0], batch.num_evaluations[-1]) == (ab.Status.NOT_FINITE, SIZE + 1)
    for lane, x0 in enumerate(starts[1:], 1):
        alone = solve(x0, tol=1e-6)
        assert (batch.success[lane], batch.num_steps[lane]) == (True, alone.num_steps)
        np.testing.assert_allclose(batch.x[lane], alone.x, atol=1e-9)


def test_each_step_is_seen_and_every_limit_is_kept(x64):
    seen = []
    result = solve(STARTS[0], callback=seen.append)
    assert [int(r.num_steps) for r in seen] == list(range(1, int(result.num_steps) + 1))
    for r in seen:
        assert r.value == pytest.approx(scipy.optimize.rosen(np.asarray(r.x)), rel=1e-12)
    for most in 1, 5, 60:
        assert solve(STARTS[0], max_steps=most).num_steps <= most


def test_it_stays_in_the_box_and_leaves_a_saddle():
    points = []

    def loss(x):
        jax.debug.callback(points.append, x)
        return jnp.sum((x[1:] + 1) ** 2 + jnp.sqrt(x[1:] - 0.1)) + (x[0] ** 2 - 1) ** 2

    lower = np.float32([-2] + [0.1] * (SIZE - 1))
    result = ab.minimize(loss, np.arange(SIZE) / 7, lower=lower)
    jax.effects_barrier()
    assert result.success
    assert (np.array(points) >= lower).all()
    np.testing.assert_allclose(np.abs(result.x), [1, *lower[1:]], atol=1e-5)


def test_it_does_not_end_at_an_inflection():
    for x0 in STARTS + 0.5:
        result = ab.minimize(inflected, x0)
        assert result.success
        np.testing.assert_allclose(result.x, 0.2 - 0.75, atol=1e-4)


def inflected(x):
    return jnp.sum((x - 0.2) ** 3 + (x - 0.2) ** 4)


def test_a_bound_that_underflows_in_its_scale_is_kept():
    result = ab.minimize(
        lambda x: jnp.sum((x + 99) ** 2 + x * jnp.log(x)), STARTS[0] * 1e9, lower=1e-30
    )
    assert np.isfinite(result.value)
    assert np.float32(1e-30) <= result.x.min() <= result.x.max() < 1e-3
