"""Fits with no bounds, from guesses that are well off, to data that show little of the curve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adagb2_jax as ab
from tests.fitting.decay import curve


def fits_from(starts, t, data):
    """The fits of a decay, and their losses in float64."""

    def fit(start, y):
        return ab.least_squares(lambda p: curve(jnp.asarray(t), *p, jnp) - y, start)

    fits = jax.jit(jax.vmap(fit))(starts, data)
    return fits, np.sum((curve(t, *np.float64(fits.x).T[..., None]) - data) ** 2, axis=1)


def test_a_lifetime_is_not_thrown_across_its_pole(x64):
    rng, t = np.random.default_rng(0), np.linspace(0, 0.4, 24)
    noise = 10 * rng.normal(size=(64, 24))
    starts = np.array([1e3, 3, 0]) * rng.uniform(0.75, 1.25, (64, 3))
    fits, losses = fits_from(starts, t, curve(t, 3e3, 1, 40) + noise)
    assert fits.success.all()
    assert (losses <= np.sum(noise**2, axis=1)).all()


@pytest.mark.parametrize("lifetime", [30, 1000])
def test_a_lifetime_that_has_run_off_is_no_success(lifetime):
    """The curve is then flat, and fits falling data no better than their mean does."""
    rng, t = np.random.default_rng(0), np.linspace(0, 0.1, 24)
    data = curve(t, 3e3, 1, 40) + 10 * rng.normal(size=(64, 24))
    starts = np.array([1e3, lifetime, 0]) * rng.uniform(0.75, 1.25, (64, 3))
    fits, losses = fits_from(starts, t, data)
    is_flat = losses > 0.9 * t.size * np.var(data, axis=1)
    assert is_flat.any()
    assert not fits.success[is_flat].any()
