import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from adagb2_jax.fitting import covariance, gauss_newton
from tests.fitting.decay import NOISE, START, TIGHT, T, Y, curve, curve_fit, residuals


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_it_agrees_with_curve_fit(wide):
    expected, expected_covariance = curve_fit(Y[0])
    with jax.enable_x64(wide):
        fit = ab.least_squares(residuals, START, lower=0, args=(Y[0],))
    rtol = 1e-7 if wide else 2e-4
    assert fit.success
    np.testing.assert_allclose(fit.x, expected, rtol=rtol)
    np.testing.assert_allclose(fit.value, np.sum((curve(T, *expected) - Y[0]) ** 2) / 2, rtol=rtol)
    np.testing.assert_allclose(fit.covariance, expected_covariance, rtol=rtol)
    np.testing.assert_allclose(fit.standard_errors, np.diag(expected_covariance) ** 0.5, rtol=rtol)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_losses_mean_what_they_do_in_scipy(x64, loss):
    y = Y[0] + 2e3 * (np.arange(T.size) % 7 == 3)
    expected, expected_covariance = curve_fit(y, loss=loss, f_scale=25.0)
    cost = scipy.optimize.least_squares(
        lambda p: curve(T, *p) - y, expected, loss=loss, f_scale=25.0, **TIGHT
    ).cost
    fit = ab.least_squares(residuals, START, lower=0, args=(y,), loss=loss, f_scale=25.0)
    assert fit.success
    np.testing.assert_allclose(fit.x, expected, rtol=1e-6)
    np.testing.assert_allclose(fit.value, cost, rtol=1e-10)
    np.testing.assert_allclose(fit.covariance, expected_covariance, rtol=1e-5)


def test_trees_of_parameters_and_of_residuals(x64):
    def named(p, y):
        r = residuals(jnp.array([*p["decay"], p["floor"]]), y)
        return {"first": r[0], "rest": (r[1:].reshape(4, 6), None)}

    start = {"decay": START[:2], "floor": 0}
    fit = ab.least_squares(named, start, lower={"decay": 0, "floor": None}, args=(Y[0],))
    expected, expected_covariance = curve_fit(Y[0])
    np.testing.assert_allclose([*fit.x["decay"], fit.x["floor"]], expected, rtol=1e-7)
    np.testing.assert_allclose(
        fit.standard_errors["floor"] ** 2, expected_covariance[2, 2], rtol=1e-6
    )
    chex.assert_trees_all_equal_shapes(fit.standard_errors, fit.x)


def test_a_product_of_zeros_is_no_solution():
    fit = ab.least_squares(
        lambda p: (
            p[0] * (1 - jnp.exp(-p[1] * jnp.arange(5.0))) - jnp.array([0, 3, 4.5, 5.25, 5.625])
        ),
        [0, 0],
        lower=0,
    )
    assert fit.success
    np.testing.assert_allclose(fit.x, [6, np.log(2)], rtol=1e-4)


def test_a_maximum_that_j_does_not_show_is_left():
    fit = ab.least_squares(lambda x: jnp.array([x, 2 - x**2]), 0.0)
    assert fit.success
    assert abs(fit.x) == pytest.approx(1.5**0.5, rel=1e-4)


def test_a_nan_fails_its_own_fit_and_holds_up_no_other():
    passes = []

    def counted(p, y):
        jax.debug.callback(lambda: passes.append(1))
        return residuals(p, y)

    fit_all = jax.jit(jax.vmap(lambda y: ab.least_squares(counted, START, lower=0, args=(y,))))
    spoiled = Y.copy()
    spoiled[3, 5] = np.nan
    counts, fits = [], []
    for data in Y, spoiled:
        passes.clear()
        fits.append(jax.block_until_ready(fit_all(data)))
        jax.effects_barrier()
        counts.append(len(passes))
    others = np.arange(len(Y)) != 3
    assert 0 < counts[1] <= counts[0]
    assert fits[1].success.tolist() == others.tolist()
    assert fits[1].status[3] == ab.Status.NOT_FINITE
    assert np.isnan(fits[1].standard_errors[3]).all()
    chex.assert_trees_all_equal(*(jax.tree.map(lambda v: v[others], fit) for fit in fits))
    np.testing.assert_allclose(fits[1].x[7], curve_fit(Y[7])[0], rtol=2e-4)


def test_a_fit_is_a_result_of_seven_values():
    fit = ab.least_squares(residuals, START, lower=0, args=(Y[0],))
    x, _value, _criticality, success, _status, _num_steps, _num_evaluations = fit
    assert isinstance(fit, ab.Result)
    assert success
    for copy in pickle.loads(pickle.dumps(fit)), fit._replace(x=x), jax.device_get(fit):
        np.testing.assert_array_equal(copy.covariance, fit.covariance)


@pytest.mark.parametrize("size", [100, 1100])
def test_many_parameters_need_no_jacobian(x64, size):
    rng = np.random.default_rng(0)
    units, y = 10 ** rng.uniform(-6, 6, size), rng.normal(size=size)

    def smoothing(x):
        return x / units - y, 2 * jnp.diff(x / units)

    fit = ab.least_squares(smoothing, np.zeros(size), lower=0)
    matrix = np.vstack([np.eye(size), 2 * np.diff(np.eye(size), axis=0)])
    expected, distance = scipy.optimize.nnls(matrix, np.append(y, np.zeros(size - 1)))
    assert fit.success
    assert fit.num_evaluations < 1000
    np.testing.assert_allclose(fit.x / units, expected, atol=1e-6)
    if size > 1024:
        with pytest.raises(ValueError, match="at most 1024 parameters"):
            _ = fit.standard_errors
        return
    free = matrix[:, expected > 0]
    variances = np.diag(np.linalg.inv(free.T @ free)) * distance**2 / np.subtract(*free.shape)
    np.testing.assert_allclose(
        (fit.standard_errors / units)[expected > 0], variances**0.5, rtol=1e-6
    )


def test_many_residuals_need_no_jacobian(x64, monkeypatch):
    for module in gauss_newton, covariance:
        monkeypatch.setattr(module, "LARGEST_JACOBIAN", 10)
    fit = ab.least_squares(lambda p: residuals(p, Y[0]), START, lower=0)
    for found, expected in zip((fit.x, fit.covariance), curve_fit(Y[0]), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_blocks_of_fits_on_a_mesh():
    def fit(y):  # The data reach the loss by closure, and so through no argument.
        return ab.least_squares(lambda p: residuals(p, y), START, lower=0)

    def fit_blocks(data):
        return jax.lax.map(fit, data, batch_size=2)

    mesh = jax.make_mesh((4,), ("fits",), axis_types=(jax.sharding.AxisType.Auto,))
    fits = jax.jit(
        jax.shard_map(fit_blocks, mesh=mesh, in_specs=jax.P("fits"), out_specs=jax.P("fits"))
    )(Y)
    np.testing.assert_allclose(fits.x, [curve_fit(y)[0] for y in Y], rtol=3e-4)
    assert np.isfinite(fits.standard_errors).all()


@pytest.mark.parametrize("fun", [ab.minimize, ab.least_squares])
def test_the_dense_search_lowers_for_cuda_and_tpu(fun):
    loss = (
        residuals if fun is ab.least_squares else lambda *inputs: jnp.sum(residuals(*inputs) ** 2)
    )
    solve = jax.jit(jax.vmap(lambda y: fun(loss, START, lower=0, args=(y,)).x))
    program = jax.export.export(solve, platforms=["cuda", "tpu"])(Y).mlir_module()
    assert "callback" not in program
    assert all(
        "HIGHEST" in line for line in program.splitlines() if "stablehlo.dot_general" in line
    )


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"residuals": lambda p: ()}, ValueError, "returned 0 residuals"),
        ({"residuals": lambda p: None}, ValueError, "returned 0 residuals"),
        ({"residuals": lambda p: jnp.sum(p**2)}, ValueError, "1 residuals.*2 free.*not their sum"),
        ({"residuals": lambda p: {"z": jnp.ones(2, complex)}}, TypeError, r"\['z'\].*r.imag"),
        ({"residuals": 1.0}, TypeError, "residuals must be a function"),
        ({"where": np.ones(2)}, TypeError, "where must hold booleans"),
        ({"where": np.ones(3, bool)}, ValueError, r"where has the shapes \(3,\)"),
        ({"where": {"a": True}}, ValueError, "do not fit"),
        ({"loss": "l1"}, ValueError, "'soft_l1'"),
        ({"f_scale": 0}, ValueError, "f_scale"),
        ({"args": np.ones(2)}, TypeError, "args must be a tuple"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        ab.least_squares(**{"residuals": jnp.sin, "x0": [1.0, 2.0], **changes})


def test_fixed_parameters_need_no_residuals():
    fit = ab.least_squares(lambda p: p[0] * p[1] - 6, [1, 2], lower=[0, 2], upper=[9, 2])
    np.testing.assert_allclose(fit.x, [3, 2], rtol=1e-6)


@pytest.mark.parametrize(("degree", "offset"), [(2, 1975), (1, 6e4)])
def test_columns_that_are_nearly_parallel_in_float32(degree, offset):
    k = np.arange(25.0)
    matrix, y = np.vander(k + offset, degree + 1), 3 + 0.5 * k + 0.01 * k**degree + NOISE[0] / 10
    fit = ab.least_squares(lambda p: matrix @ p - y, np.zeros(degree + 1))
    assert fit.success
    assert 2 * fit.value < 1.1 * np.linalg.lstsq(np.vander(k, degree + 1), y)[1][0]


def test_a_start_at_a_solution_with_zeros():
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(200, 70)), np.maximum(rng.normal(size=70), 0)
    assert ab.least_squares(lambda p: matrix @ p - matrix @ truth, truth).success


def test_squares_that_underflow_are_no_success():
    fit = ab.least_squares(lambda p: p[0] + p[1] * jnp.arange(25.0) - 1e-26 * Y[0], [0, 0])
    expected = np.polyfit(np.arange(25), 1e-26 * Y[0], 1)[::-1]
    assert fit.success == np.allclose(fit.x, expected, rtol=1e-3, atol=0)


def test_data_and_parameters_that_are_split_explicitly():
    y = np.linspace(1, 2, 8, dtype=np.float32)
    line, expected = np.polyfit(y, y**2, 1, cov=True)
    with jax.set_mesh(jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Explicit,))):
        split = jax.device_put(y, jax.P("rows"))
        fit = ab.least_squares(lambda p, y: p[0] * y + p[1] - y**2, np.ones(2), args=(split,))
        each = ab.least_squares(lambda p, y: p - y, 0 * split, args=(split,), absolute_sigma=True)
    np.testing.assert_allclose(fit.x, line, rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-3)
    np.testing.assert_allclose([each.x, each.standard_errors], [y, np.ones(8)], rtol=1e-4)
