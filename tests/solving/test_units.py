"""`minimize` gives the same answer in any units, and claims success only where it has earned it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import adagb2_jax as ab
from tests import support

NEWTON = functools.partial(
    ab.adagb2, curvature=ab.curvature.hessian(), step=ab.steps.newton_cg(check_values=True)
)
# The loss, the start, the bounds and the solution.
AWKWARD = {
    "ohms and farads": (
        lambda p: jnp.log(p[0] / 2e6) ** 2 + jnp.log(p[1] / 5e-11) ** 2,
        [1e6, 1e-10],
        {"lower": [1e3, 1e-13], "upper": [1e9, 1e-8]},
        [2e6, 5e-11],
    ),
    "a small loss": (lambda x: (1e-6 * (x - 3)) ** 2, 1.0, {"lower": 0}, 3),
    "a large variable": (lambda x: (x / 2e6 - 1) ** 2, 1e6, {"lower": 0}, 2e6),
    "a narrow box": (lambda d: (d / 1e-7 - 1) ** 2, 6e-8, {"lower": 5e-8, "upper": 1.5e-7}, 1e-7),
    "a maximum on the bound": (lambda s: jnp.log(1 + s**2) + 2 / (1 + s**2), 3.0, {"lower": 0}, 1),
}
both_precisions = pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])


@both_precisions
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_units(name, wide):
    loss, x0, bounds, solution = AWKWARD[name]
    with jax.enable_x64(wide):
        result = ab.minimize(loss, x0, **bounds)
    assert result.success
    np.testing.assert_allclose(result.x, solution, rtol=1e-9 if wide else 3e-5)


@pytest.mark.parametrize("name", ["ohms and farads", "a small loss", "a maximum on the bound"])
def test_awkward_units_with_a_key(name):
    loss, x0, bounds, solution = AWKWARD[name]

    def noisy(x, key):
        return loss(x * (1 + 1e-3 * jax.random.normal(key, x.shape)))

    result = ab.minimize(noisy, x0, key=jax.random.key(0), **bounds)
    assert result.success
    np.testing.assert_allclose(result.x, solution, rtol=2e-2)


@pytest.mark.lenient
@pytest.mark.parametrize("optimizer", [ab.adagb2, NEWTON], ids=["first order", "newton"])
@pytest.mark.parametrize("name", AWKWARD)
def test_the_users_optimizer_succeeds_only_at_the_solution(name, optimizer):
    loss, x0, bounds, solution = AWKWARD[name]
    result = ab.minimize(loss, x0, optimizer=optimizer, max_steps=300, **bounds)
    assert result.success == np.allclose(result.x, solution, rtol=1e-3, atol=0)
    assert result.success or name != "a maximum on the bound"


def coupled(z):
    """Convex, with some bounds active at the solution."""
    target = jnp.linspace(-1, 3, z.size, dtype=z.dtype)
    return jnp.sum(jnp.cosh(z - target)) + 2 * jnp.sum(jnp.diff(z) ** 2) + 0.1 * jnp.mean(z) ** 4


@pytest.mark.parametrize("size", [5, 70], ids=["dense", "newton-cg"])
def test_any_units_give_the_same_answer(x64, size):
    rng = np.random.default_rng(0)
    lower, upper = np.where(np.arange(size) % 3 == 1, -np.inf, 0), np.full(size, np.inf)
    upper[-2:] = 2
    start = np.where(np.arange(size) % 4 == 0, 0, rng.uniform(0.5, 1.5, size))
    expected = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(coupled)),
        start,
        jac=True,
        bounds=scipy.optimize.Bounds(lower, upper),
        options={"ftol": 0, "gtol": 1e-12},
    ).x

    def loss(x, units, factor, offset):
        return factor * (coupled(x / units) + offset)

    for case in range(24):
        units, factor = 10 ** rng.uniform(-9, 9, size), 10 ** rng.uniform(-14, 14)
        x0 = start * units * (case % 4 > 0)
        bounds = {"lower": lower * units, "upper": upper * units}
        result = ab.minimize(loss, x0, args=(units, factor, [0.0, 1e6, -1e3][case % 3]), **bounds)
        assert result.success, case
        np.testing.assert_allclose(result.x / units, expected, atol=5e-6, err_msg=str(case))


@pytest.mark.parametrize("factor", [1e-20, 1.0, 1e19])
def test_the_size_of_a_float32_loss_does_not_matter(factor):
    result = ab.minimize(lambda x, c: c * support.rosenbrock(x), [-1.2, 1], args=(factor,))
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-4)


def test_a_constant_that_drowns_the_loss_does_not_matter():
    result = ab.minimize(lambda x: 1e6 + support.rosenbrock(x), [-1.2, 1])
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-4)


def test_the_released_tolerance_is_met_where_precision_allows(x64):
    result = ab.minimize(lambda x: 1e7 * jnp.sum(jnp.cosh(x - 0.3) + x**4), [2.0, -3.0])
    assert result.success
    assert result.criticality <= 1e-6


def test_a_float32_likelihood_over_many_points():
    data = np.random.default_rng(0).normal(3.0, 2.0, 100_000).astype(np.float32)

    def loss(p, data):
        return jnp.sum(jnp.log(p["sigma"]) + ((data - p["mu"]) / p["sigma"]) ** 2 / 2)

    lower = {"mu": None, "sigma": 1e-3}
    result = ab.minimize(loss, {"mu": 0, "sigma": 1}, lower=lower, args=(data,))
    assert result.success
    expected = data.mean(dtype=float), data.std(dtype=float)
    np.testing.assert_allclose([result.x["mu"], result.x["sigma"]], expected, rtol=1e-5)


@pytest.mark.parametrize("noise", [0.1, 0.01])
def test_a_float32_gaussian_process(noise):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 10, 30))
    y = np.sin(t) + noise * rng.normal(size=30)

    def loss(p, t, y):
        kernel = p[0] ** 2 * jnp.exp(-(((t[:, None] - t[None]) / p[1]) ** 2) / 2)
        root = jnp.linalg.cholesky(kernel + p[2] ** 2 * jnp.eye(30))
        white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root)))

    result = ab.minimize(loss, [1, 1, 0.3], lower=1e-3, args=(t, y))
    with jax.enable_x64(True):
        exact = ab.minimize(loss, [1, 1, 0.3], lower=1e-3, args=(t, y))
    assert result.success
    assert exact.success
    np.testing.assert_allclose(result.x, exact.x, rtol=1e-5 / noise**2)


def test_scale_says_what_the_start_cannot():
    """A line at 1e6 that is 0.5 wide, beside a second and shallower one."""
    tried = []

    def loss(p):
        offset = p["centre"] - 1e6
        jax.debug.callback(tried.append, offset)
        lines = 2 / (1 + (offset / 0.5) ** 2) + 1 / (1 + (offset - 300) ** 2 / 1e4)
        return (p["gain"] - 2) ** 2 - lines

    start = {"centre": 1e6 + 0.75, "gain": 0.0}
    with jax.enable_x64(True):
        for scale in {"centre": 0.5, "gain": None}, ab.by_path({"centre": 0.5}), None:
            result = ab.minimize(loss, start, scale=scale)
            jax.effects_barrier()
            assert result.success
            assert float(result.x["centre"]) == pytest.approx(1e6, abs=1e-3)
            # The first step that moves the centre is within a third of its scale.
            first = next(offset for offset in tried if abs(offset - 0.75) > 1e-3)
            assert (abs(first - 0.75) < 0.5 / 3) == (scale is not None)
            assert scale is None or np.max(np.abs(tried)) < 1
            tried.clear()


@pytest.mark.parametrize("scale", [0, -1.0, [1, np.nan], [1, 2, 3], "big"])
def test_a_bad_scale_is_refused(scale):
    with pytest.raises((ValueError, TypeError), match="scale for params"):
        ab.minimize(support.rosenbrock, [0, 0], scale=scale)


def test_an_explicit_tolerance_is_absolute():
    result = ab.minimize(lambda x: (1e-6 * (x - 3)) ** 2, 1.0, tol=1e-6)
    assert (result.x, result.success, result.num_steps) == (1, True, 0)
    assert result.criticality == pytest.approx(4e-12, rel=1e-5, abs=0)


def test_the_users_optimizer_sees_the_users_units():
    result = ab.minimize(
        lambda p: 1e3 * p["a"], {"a": 1e5}, optimizer=optax.sgd(2.0), scale=7.0, max_steps=1
    )
    assert result.x["a"] == 1e5 - 2e3


@pytest.mark.parametrize("size", [2, 70], ids=["dense", "newton-cg"])
def test_a_tiny_start_is_as_good_as_zero(size):
    target = np.linspace(1, 2, size)

    def loss(x):
        return jnp.sum((x - target) ** 2)

    for lower in 1e-10, 1e-18, 1e-30, float(np.finfo(np.float32).tiny):
        for start in np.zeros(size), np.arange(size) % 2:
            result = ab.minimize(loss, start, lower=lower)
            assert result.success, lower
            assert result.num_steps < 25
            np.testing.assert_allclose(result.x, target, rtol=1e-4)


@pytest.mark.parametrize("size", [2, 70], ids=["dense", "newton-cg"])
def test_variables_with_a_large_offset(size):
    centres = np.float32(2e4 + np.arange(size) / size)

    def loss(x, factor):
        return factor * jnp.sum(1 - jnp.exp(-((x - centres) ** 2)))

    for factor in 1.0, 1e-6:
        result = ab.minimize(loss, np.full(size, 2e4), args=(factor,))
        assert result.success
        np.testing.assert_allclose(result.x, centres, atol=2e-2, rtol=0)


def test_a_direction_that_rounding_hides_from_the_hessian():
    result = ab.minimize(lambda x: 1e8 * (x[0] - x[1]) ** 2 + (x.sum() - 2) ** 2, [3, 3])
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=2e-3)


def test_a_start_where_the_curvature_is_next_to_nothing(x64):
    def loss(p):
        return jnp.logaddexp(p[0] - 50, 50 - p[0]) + jnp.logaddexp(p[1], -p[1])

    for start in [0, 1], [0, 0], [1000, -300]:
        result = ab.minimize(loss, start)
        assert result.success
        np.testing.assert_allclose(result.x, [50, 0], atol=1e-6)


@pytest.mark.parametrize("loss", [lambda x: jnp.exp(x) - x - 1, lambda x: jnp.cosh(x) - 1])
def test_a_loss_that_cancels_to_zero_at_zero(x64, loss):
    for start in 2.0, 1.0, -1.0:
        result = ab.minimize(loss, start)
        assert result.success
        assert abs(result.x) < 1e-6


def test_a_small_budget_is_not_spent_on_a_dense_hessian():
    def loss(x):
        return jnp.sum((x - jnp.arange(20.0)) ** 2)

    assert ab.minimize(loss, np.ones(20), max_evaluations=50).success
    assert ab.minimize(loss, np.ones(20), max_evaluations=5).num_evaluations <= 5
