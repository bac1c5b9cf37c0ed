"""A decay in seconds and counts, and SciPy's fit of it, for the tests of `least_squares`."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 4e-6, 25)
NOISE = np.random.default_rng(0).normal(size=(8, T.size))
TRUTH, START = np.array([3e3, 1e-6, 40.0]), np.array([1e3, 3e-6, 0.0])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": TRUTH}


def curve(t, height, lifetime, floor, xp=np):
    return height * xp.exp(-t / lifetime) + floor


Y = curve(T, *TRUTH) + 10 * NOISE


def residuals(p, y):
    return curve(jnp.asarray(T, p.dtype), *p, jnp) - y


def jacobian(t, height, lifetime, floor):
    fall = np.exp(-t / lifetime)
    return np.stack([fall, height * fall * t / lifetime**2, np.ones_like(t)], axis=1)


def curve_fit(y, **options):
    return scipy.optimize.curve_fit(
        curve, T, y, TRUTH, jac=jacobian, method="trf", **TIGHT, **options
    )
