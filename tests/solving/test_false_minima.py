"""Maxima, saddles, plateaus and kinks, where a small or a stubborn gradient misleads."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from tests import support

CAUCHY = functools.partial(ab.adagb2, curvature=ab.curvature.hessian())
# The loss, the start, the bounds, and the least value.
TRAPS = {
    "a maximum": (lambda x: jnp.cos(x), 0.0, {}, -1),
    "a maximum at a loss of 0": (lambda x: x**4 - 2 * x**2, 0.0, {"upper": 0}, -1),
    "a saddle on the way": (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, [3, 0], {}, 0),
    "an inflection": (lambda x: x**3, 0.0, {"lower": -2}, -8),
    "an inflection on the way": (lambda x: x**4 - x**3, -1.0, {}, -27 / 256),
    "a flat maximum": (lambda x: (x[0] - 1) ** 2 - x[1] ** 4 + 4 * x[1] ** 6, [0, 0], {}, -1 / 108),
    "a tiny start by a maximum": (lambda x: jnp.sum((x**2 - 1) ** 2) + 1, [1e-9, 1], {}, 1),
    "a flat minimum by a bound": (lambda x: 1 + x**4, 1.0, {"lower": 0}, 1),
    "a product of three": (lambda x: (jnp.prod(x) - 8) ** 2, [0, 0, 0], {"lower": 0}, 0),
    "a way down along an edge": (
        lambda x: 4 * x[0] * x[1] - 0.1 * x[0] ** 2 + x[1] ** 2,
        [0, 0],
        {"lower": 0, "upper": 1},
        -0.1,
    ),
    "a saddle beside an infinite slope": (
        lambda x: (x[0] ** 2 - 1) ** 2 + jnp.sqrt(x[1] - 1) + 1,
        [0, 1],
        {"lower": [-2, 1]},
        1,
    ),
    "a way down outside the box": (lambda x: 4 * x[0] * x[1] + x @ x, [0, 0], {"lower": 0}, 0),
    "a flat minimum": (lambda x: 1 + jnp.sum((x - 1) ** 4), [1, 3], {}, 1),
    "a valley of minima": (lambda x: (x[0] * x[1] - 2) ** 2, [1, 5], {}, 0),
    "an unused variable": (lambda x: (x[0] - 2) ** 2, [1, 5], {}, 0),
    "hinges that are all met": (lambda x: jnp.sum(jnp.maximum(2 - x, 0) ** 2), [1, 0], {}, 0),
}


@pytest.mark.parametrize("name", TRAPS)
def test_it_ends_at_a_minimum(name):
    loss, x0, bounds, least = TRAPS[name]
    result = ab.minimize(loss, x0, **bounds)
    assert result.success
    assert result.value == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize(
    "options", [{"tol": 1e-4}, {"optimizer": CAUCHY}], ids=["a tolerance", "an optimizer"]
)
def test_a_saddle_is_left_whatever_the_options(options):
    loss, x0, *_ = TRAPS["a saddle on the way"]
    result = ab.minimize(loss, x0, **options)
    assert result.success
    assert result.value < 1e-6


def test_each_lane_leaves_its_own_saddle():
    def solve(x0, depth):
        return ab.minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** 4 - 2 * depth * x[1] ** 2, x0)

    starts, depths = jnp.array([[3.0, 0], [1, 0], [0, 2], [0, 0]]), jnp.array([1.0, 4, 1, -1])
    result = jax.vmap(solve)(starts, depths)
    assert result.success.all()
    np.testing.assert_allclose(abs(result.x[:, 1]), [1, 2, 1, 0], atol=1e-4)


@pytest.mark.parametrize(("rows", "factor"), [(4, 1e-9), (30, 1e6)], ids=["dense", "newton-cg"])
def test_a_factorization_from_zeros(x64, rows, factor):
    rng = np.random.default_rng(0)
    data = factor * rng.uniform(size=(rows, 2)) @ rng.uniform(size=(2, 5))
    start = {"left": np.zeros((rows, 2)), "right": np.zeros((2, 5))}
    result = ab.minimize(lambda p: jnp.sum((p["left"] @ p["right"] - data) ** 2), start, lower=0)
    assert result.success
    np.testing.assert_allclose(result.x["left"] @ result.x["right"], data, atol=1e-5 * factor)


def saturation(p, y):
    return jnp.sum((p[0] * (1 - jnp.exp(-p[1] * jnp.arange(1.0, 6))) - y) ** 2)


def test_a_plateau_is_named():
    falling = np.array([5.2, 5.1, 5.0, 4.9, 4.8])  # No finite rate is best.
    for start in [1, 1], [1, 30]:
        result = ab.minimize(saturation, start, lower=0, args=(falling,))
        assert (result.success, result.status) == (False, ab.Status.PLATEAU)
        assert result.x[0] == pytest.approx(5)
        assert "does not determine" in result.message
    assert ab.minimize(lambda x: -jnp.exp(-((x - 100) ** 2)), 1.0).status == ab.Status.PLATEAU


def test_a_variable_that_a_huge_loss_dwarfs_is_no_plateau(x64):
    result = ab.minimize(lambda x: -1e18 * x[0] - x[1] ** 2, [0.5, 0.5], lower=-1, upper=1)
    assert (result.success, *result.x) == (True, 1, 1)


def test_a_plateau_with_any_slope_is_left():
    rising = 5 * (1 - np.exp(-0.7 * np.arange(1.0, 6)))
    result = ab.minimize(saturation, [1, 30], lower=0, args=(rising,))
    assert result.success
    np.testing.assert_allclose(result.x, [5, 0.7], rtol=1e-4)


@pytest.mark.parametrize(("rows", "size"), [(101, 2), (201, 70)], ids=["dense", "newton-cg"])
def test_a_kink_ends_the_solve_soon(x64, rows, size):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(rows, size))
    y = matrix @ np.ones(size) + rng.normal(size=rows)
    result = ab.minimize(lambda x: jnp.sum(jnp.abs(matrix @ x - y)), np.zeros(size))
    best = scipy.optimize.linprog(-y, A_eq=matrix.T, b_eq=np.zeros(size), bounds=(-1, 1))
    assert result.status == ab.Status.STALLED
    assert "kink" in result.message
    assert result.num_evaluations < (600 if size == 2 else 3000)
    # Among many kinks, a smooth method stops short.
    assert result.value == pytest.approx(-best.fun, rel=1e-3 if size == 2 else 0.25)


def test_an_optimizer_needs_no_second_derivative():
    @jax.custom_vjp
    def opaque(x):
        return jax.pure_callback(lambda x: np.sum((x - 3) ** 2), jnp.zeros(()), x)

    def backward(x, cotangent):
        return (cotangent * jax.pure_callback(lambda x: 2 * (x - 3), x, x),)

    opaque.defvjp(lambda x: (opaque(x), x), backward)
    for factor in 1.0, 1e-9:
        result = ab.minimize(
            lambda x, c: c * opaque(x), [1, 2], args=(factor,), optimizer=ab.adagb2, max_steps=200
        )
        assert result.success == (factor == 1) == np.allclose(result.x, 3, rtol=1e-3)


@pytest.mark.parametrize(("size", "start"), [(2, -1.25), (2, 0.0), (70, 0.0)])
def test_the_default_counts_every_evaluation_and_stays_in_the_box(x64, size, start):
    """A tap on x sees each pass through the loss, and a tap on its tangent each product."""
    points, products = [], []

    @jax.custom_jvp
    def tap(x):
        jax.debug.callback(points.append, x)
        return x

    @jax.custom_jvp
    def tap_products(x):
        return x

    @tap.defjvp
    def first_derivative(primals, tangents):
        jax.debug.callback(points.append, primals[0])
        return tap_products(primals[0]), tangents[0]

    @tap_products.defjvp
    def second_derivative(primals, tangents):
        jax.debug.callback(products.append, tangents[0])
        return primals[0], tangents[0]

    def loss(x):
        x = tap(x)
        return support.rosenbrock(x**2) if start == 0 else support.rosenbrock(x)

    result = ab.minimize(loss, np.full(size, start), lower=-1.25, upper=0.75)
    jax.effects_barrier()
    assert result.success
    assert result.num_steps > 0
    assert np.all((np.array(points) >= -1.25) & (np.array(points) <= 0.75))
    assert result.num_evaluations == len(points) + len(products)


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_a_line_by_absolute_residuals_follows_the_kinks_to_its_minimum(wide):
    t = np.linspace(0, 5, 50)
    matrix = np.stack([t, np.ones(50)], axis=1)

    def loss(p, y):
        return jnp.sum(jnp.abs(matrix @ p - y))

    for seed in range(8):
        y = 2 * t + 1 + np.random.default_rng(seed).normal(size=50)
        with jax.enable_x64(wide):
            result = ab.minimize(loss, [0, 0], args=(y,))
        best = scipy.optimize.linprog(-y, A_eq=matrix.T, b_eq=[0, 0], bounds=(-1, 1))
        assert result.status == ab.Status.STALLED
        assert result.num_evaluations < 1500
        assert float(result.value) == pytest.approx(-best.fun, rel=1e-4)


def test_a_ridge_is_followed():
    result = ab.minimize(lambda x: jnp.abs(x[0] - x[1]) + 0.1 * (x.sum() - 2) ** 2, [5, 4])
    assert result.num_evaluations < 1500
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.parametrize("size", [1, 100])
def test_a_start_on_a_sharply_smoothed_kink(size):
    def loss(x, weight, smoothing):
        return jnp.sum(weight * jnp.sqrt((x - 1) ** 2 + smoothing) + (x - 3) ** 2)

    # The kink holds x only if its weight is above the other term's slope, which is 4.
    for weight, expected in (1.0, 2.5), (9.0, 1.0):
        for smoothing in 1e-14, 1e-16, 1e-20:
            result = ab.minimize(loss, jnp.ones(size), args=(weight, smoothing))
            assert result.success
            np.testing.assert_allclose(result.x, expected, rtol=1e-4)


@pytest.mark.parametrize("last_dtype", ["float32", "float64"])
def test_a_flat_edge_does_not_hide_a_way_down_along_another(x64, last_dtype):
    def loss(leaves, order):
        x, y, z = p = jnp.concatenate([leaf.astype(last_dtype) for leaf in leaves])[order]
        return (x - y) ** 2 / 2 + 2 * z * (x + y) - z**2 / 8 + jnp.sum(p**4)

    start = [np.zeros(2, "float32"), np.zeros(1, last_dtype)]
    for order in itertools.permutations(range(3)):
        result = ab.minimize(loss, start, lower=0, args=(np.array(order),))
        np.testing.assert_allclose(result.value, -1 / 256, rtol=1e-4)
