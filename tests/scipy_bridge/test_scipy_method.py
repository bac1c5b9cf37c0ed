"""SciPy's protocol for a custom method. All problems have three variables, and so compile once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der

import adagb2_jax as ab
from adagb2_jax.scipy_bridge import method

minimize = functools.partial(scipy.optimize.minimize, method=ab.scipy_method)
START, PAIRS = [-1.2, 1, 0], [(None, 0.8), (0, 2), (0.25, 0.25)]
LOWER, UPPER = np.array([-np.inf, 0, 0.25]), np.array([0.8, 2, 0.25])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": rosen_der, "bounds": scipy.optimize.Bounds(LOWER, UPPER)},
        {"jac": True},
        pytest.param(
            {"jac": rosen_der, "hessp": scipy.optimize.rosen_hess_prod}, marks=pytest.mark.core
        ),
        {"jac": rosen_der, "hess": scipy.optimize.rosen_hess},
    ],
    ids=["differences", "jac", "jac=True", "hessp", "hess"],
)
def test_it_agrees_with_lbfgsb_in_float64_and_inside_the_box(options):
    seen = []

    def fun(x):
        assert (type(x), x.dtype, jnp.ones(()).dtype) == (np.ndarray, np.float64, jnp.float32)
        seen.append(x.copy())
        value, gradient = rosen(x), rosen_der(x)
        x[:] = np.nan  # Some functions work in place.
        return (value, gradient) if options.get("jac") is True else value

    result = minimize(fun, [0.5, 1, 0], **{"bounds": PAIRS, **options})
    expected = minimize(
        rosen, [0.5, 1, 0], method="L-BFGS-B", jac=rosen_der, bounds=PAIRS, tol=1e-15
    )
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    np.testing.assert_allclose(result.jac[:2], rosen_der(result.x)[:2], atol=1e-6)
    assert result.fun == rosen(result.x)
    assert np.all((seen >= LOWER) & (seen <= UPPER))
    assert result.nfev == len(seen) or options.get("jac") is True  # SciPy wraps that function.
    assert (result.nhev > 0) == ("hess" in options or "hessp" in options)


def test_args_tol_and_maxiter():
    def fun(x, shift):
        return np.array([rosen(x - shift)])

    rough, fine = (minimize(fun, START, args=(2.0,), tol=tol) for tol in (1.0, 1e-5))
    assert rough.nit < fine.nit
    np.testing.assert_allclose(fine.x, 3, atol=1e-4)
    short = minimize(rosen, START, options={"maxiter": 4})
    assert (short.nit, short.success, short.status) == (4, False, ab.Status.MAX_STEPS)


def test_both_forms_of_callback():
    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    points = []
    result = minimize(rosen, START, jac=rosen_der, callback=points.append)
    assert len(points) == result.nit
    np.testing.assert_array_equal(points[-1], result.x)
    stopped = minimize(rosen, START, jac=rosen_der, callback=stop)
    assert stopped.status == ab.Status.STOPPED
    assert stopped.fun == next(value for value in map(rosen, points) if value < 1)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_the_function_comes_out_as_it_is(error):
    def fun(x):
        if rosen(x) < 3:
            raise error
        return rosen(x)

    with pytest.raises(error) as caught:
        minimize(fun, START)
    assert error is ZeroDivisionError or 3 <= caught.value.result.fun < rosen(START)


def test_the_function_may_use_jax_and_solve_again():
    def inner(x):
        return minimize(lambda y: np.sum((y - x) ** 2), START, jac=lambda y: 2 * (y - x)).x

    gradient = jax.jit(jax.grad(lambda x: jnp.sum((x - 2) ** 2)))
    result = minimize(lambda x: np.sum((inner(x) - 2) ** 2), START, jac=gradient, tol=1e-4)
    np.testing.assert_allclose(result.x, 2, atol=1e-4)


def test_it_runs_inside_basinhopping():
    def wells(x):
        return np.sum((x**2 - 1) ** 2 + 0.3 * x)

    options = {"method": ab.scipy_method, "bounds": [(-0.9, 2)] * 3}
    hop = functools.partial(scipy.optimize.basinhopping, niter=12, stepsize=2.0, seed=1)
    assert minimize(wells, [1, 1, 1], **options).fun > 0
    np.testing.assert_allclose(hop(wells, [1, 1, 1], minimizer_kwargs=options).x, -0.9)


def test_what_it_cannot_do_is_said():
    with pytest.raises(ValueError, match="no constraints"):
        minimize(rosen, START, constraints={"type": "eq", "fun": np.sum})
    with pytest.raises(ValueError, match="for 3 variables"):
        minimize(rosen, START, bounds=[(0, 1)] * 2)
    with pytest.raises(ValueError, match="lower is greater"):
        minimize(rosen, START, bounds=[(1, 0)] * 3)
    with pytest.raises(ValueError, match="jac must give one number for each"):
        minimize(rosen, START, jac=lambda x: x[:2])
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxcor"):
        minimize(rosen, START, options={"maxcor": 3, "maxiter": 1})


def test_it_runs_on_the_cpu_whatever_the_default_device(monkeypatch):
    devices, solve = [], method.minimize

    def noting_the_device(*args, **options):
        devices.append(jax.config.jax_default_device)
        return solve(*args, **options)

    monkeypatch.setattr(method, "minimize", noting_the_device)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert minimize(rosen, START, jac=rosen_der).success
    assert devices == jax.local_devices(backend="cpu")[:1]


def test_dual_annealing_gives_its_bounds_through_minimizer_kwargs():
    points, bounds = [], [(0, 0.8)] * 3

    def fun(x):
        points.append(x.copy())
        return rosen(x)

    local = {"method": ab.scipy_method, "bounds": bounds, "jac": rosen_der}
    found = scipy.optimize.dual_annealing(fun, bounds, maxiter=1, minimizer_kwargs=local, seed=0)
    assert found.x[0] == pytest.approx(0.8)
    assert 0 <= np.min(points) <= np.max(points) <= 0.8


NOISE = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("fun", "start", "solution"),
    [
        (lambda x: (x - 1) ** 2 + 1000, 0, 1),
        (lambda x: x / 1e-3 - np.log(x), 100, 1e-3),
        (lambda x: -1 / (1 + (x - 1e5) ** 2) + (x - 1e5) ** 3 / 100, 1e5 + 0.5, 1e5),
        (lambda x: np.log(x / 5e-9) ** 2, 1e-9, 5e-9),
        (lambda x: np.cosh(x - 3) + 1e-11 * NOISE.normal(), 1, 3),
    ],
    ids=["a tiny start", "a large start", "an offset", "farads", "noise"],
)
def test_differences_find_their_own_steps(fun, start, solution):
    def loss(x):
        return fun(x[0]) + np.sum((x[1:] - 2) ** 2)

    result = minimize(loss, [start, 1, 1], bounds=[(1e-10, None)] * 3, options={"maxiter": np.inf})
    is_noisy = fun(1) != fun(1)
    assert result.success or is_noisy
    assert abs(result.x[0] - solution) < 1e-4 * min(solution, 1)
    assert result.nfev < 5000
