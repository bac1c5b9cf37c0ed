"""Derivatives of a solution, against closed forms, central differences and other libraries."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab


def logarithm_loss(x, a):
    return jnp.exp(x) - a * x


def logarithm(a, x0=0.6931472, **options):
    return ab.minimize(logarithm_loss, x0, args=(a,), **options)


@pytest.mark.core
def test_both_modes_and_the_second_order_from_a_start_at_the_solution():
    def both(a):
        return jnp.stack(logarithm(a)[:2])

    np.testing.assert_allclose(jax.jacfwd(both)(2.0), [0.5, -np.log(2)], rtol=1e-5)
    np.testing.assert_allclose(jax.jacrev(jax.jacrev(both))(2.0), [-0.25, -0.5], rtol=1e-4)


def test_a_failed_lane_is_nan_and_can_be_masked_under_jit_and_vmap():
    def total(shared, factors):
        fits = jax.vmap(lambda f: ab.minimize(lambda x: logarithm_loss(x, shared * f), 0.0))(
            factors
        )
        return jnp.sum(jnp.where(fits.success, fits.x, 0)), fits.x[2]

    solve = jax.jit(total)  # So the rule runs after the trace in which the loss closed over f.
    masked, failed = jax.jacrev(solve)(2.0, jnp.array([1.0, 3.0, -1.0]))
    assert masked == pytest.approx(2 / 2.0, rel=1e-4)
    assert np.isnan(failed)


def misfit(p, matrix, targets, weight):
    x = jnp.concatenate([p["head"][None], p["tail"]]) * np.logspace(-3, 3, len(matrix.T))
    return {"data": jnp.sinh(matrix @ x - targets), "prior": weight * x}


def sum_of_squares(p, *args):
    return sum(jnp.sum(r**2) for r in jax.tree.leaves(misfit(p, *args))) / 2


@pytest.mark.parametrize(
    ("size", "solver"),
    [
        (6, functools.partial(ab.least_squares, misfit)),
        (70, functools.partial(ab.minimize, sum_of_squares)),
    ],
    ids=["least_squares", "matrix-free"],
)
def test_central_differences_with_active_bounds_in_awkward_units(x64, size, solver):
    rng, units = np.random.default_rng(size), np.logspace(3, -3, size)
    matrix, targets = rng.normal(size=(2 * size, size)) / size**0.5, rng.normal(size=2 * size)

    def tree(vector):
        return {"head": (vector * units)[0], "tail": (vector * units)[1:]}

    def solve(inputs):
        box = {"lower": tree(inputs["lower"]), "upper": tree(inputs["upper"])}
        args = matrix, inputs["targets"], inputs["weight"]
        result = solver(tree(np.full(size, 0.1)), args=args, tol=1e-9, **box)
        return jnp.append(jnp.append(result.x["head"], result.x["tail"]) / units, result.value)

    inputs = {"lower": np.full(size, -0.2), "upper": 0.15, "targets": targets, "weight": 0.3}
    way = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), inputs)
    found, pull_back = jax.vjp(solve, inputs)
    is_held = [np.isclose(found[:-1], end, atol=1e-9) for end in (-0.2, 0.15)]
    assert all(map(np.any, [*is_held, ~is_held[0] & ~is_held[1]]))

    ends = [solve(jax.tree.map(lambda a, b, h=h: a + h * b, inputs, way)) for h in (1e-4, -1e-4)]
    expected, weights = (ends[0] - ends[1]) / 2e-4, rng.normal(size=size + 1)
    np.testing.assert_allclose(jax.jvp(solve, (inputs,), (way,))[1], expected, atol=1e-5)
    backward = sum(map(np.vdot, *map(jax.tree.leaves, (pull_back(weights)[0], way))))
    assert backward == pytest.approx(float(weights @ expected), rel=1e-5)


@pytest.mark.lenient
def test_it_agrees_with_optimistix_to_second_order(x64):
    optimistix = pytest.importorskip("optimistix")

    def loss(x, a):
        return jnp.sum(jnp.cosh(x - a)) + (x[0] * x[1] - 1) ** 2

    def theirs(a):
        return optimistix.minimise(loss, optimistix.BFGS(1e-11, 1e-11), jnp.ones(2), a).value

    def ours(a):
        return ab.minimize(loss, [1, 1], args=(a,)).x

    a = jnp.array([0.5, 1.5])
    chex.assert_trees_all_close(jax.hessian(ours)(a), jax.hessian(theirs)(a), atol=1e-6)


def undefined(x, a, case):
    """Each has a minimum at a = 0, but no derivative of x there."""
    losses = [x[0] ** 4 - a * x[0] + x[1] ** 2, (x[0] * x[1] - 2 - a) ** 2, jnp.sum((x - a) ** 2)]
    return jnp.sum(jnp.stack(losses) * case) + a


@pytest.mark.parametrize(
    ("case", "lower"),
    [(0, -9.0), (1, -9.0), (2, 0.0)],
    ids=["flat minimum", "valley of minima", "degenerate bound"],
)
def test_only_the_value_has_a_derivative_at_an_irregular_minimum(x64, case, lower):
    def solve(a):
        result = ab.minimize(undefined, [1, 0.7], lower=lower, args=(a, np.eye(3)[case]), tol=1e-9)
        return (result.x[0], result.value), result.success

    (of_x, of_value), success = jax.jacrev(solve, has_aux=True)(0.0)
    assert success
    assert np.isnan(of_x)
    assert of_value == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_degenerate_bound_spoils_only_the_derivatives_that_it_touches(x64, jacobian):
    def loss(x, a):  # At the solution x[0] is on its bound with no push, and is tied to x[1].
        return jnp.sum((x - a) ** 2) + (x[0] - x[1] + 1) ** 2

    a = jnp.array([0.0, 1, 2, -3])
    found = jacobian(lambda a: ab.minimize(loss, np.ones(4), lower=0, args=(a,)).x)(a)
    expected = np.diag([0.0, 0, 1, 0])
    expected[:2, :2] = np.nan
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_column_of_zeros_in_a_non_negative_ridge_fit(x64):
    rng = np.random.default_rng(0)
    matrix, targets = rng.uniform(size=(9, 3)) * [1, 0, 1], rng.uniform(1, 2, 9)

    def total(weight):
        def residuals(x, weight):
            return matrix @ x - targets, weight**0.5 * x

        return ab.least_squares(residuals, np.ones(3), lower=0, args=(weight,)).x.sum()

    inverse = np.linalg.inv(matrix.T @ matrix + 0.5 * np.eye(3))
    assert jax.grad(total)(0.5) == pytest.approx(-np.sum(inverse @ inverse @ matrix.T @ targets))


def test_the_start_counts_only_in_a_solve_that_failed():
    def slope(max_steps):
        return jax.jacfwd(lambda x0: logarithm(2.0, x0, max_steps=max_steps).x)(5.0)

    assert slope(100) == 0
    assert np.isnan(slope(1))


def test_a_random_solve_refuses():
    def solve(a):
        noisy = ab.oracles.noisy(logarithm_loss, scale=0.1)
        return ab.minimize(noisy, 0.0, args=(a,), key=jax.random.key(0), optimizer=ab.adagb2).x

    with pytest.raises(TypeError, match="key= has no derivative"):
        jax.eval_shape(jax.grad(solve), 2.0)


def test_a_non_negative_fit_its_aux_and_its_errors(x64):
    rng = np.random.default_rng(1)
    matrix, targets = rng.normal(size=(9, 4)), rng.normal(size=9)

    def residuals(x, targets):
        return matrix @ x - targets, jnp.sum(x)

    def fit(targets):
        fit = ab.least_squares(residuals, np.ones(4), lower=0, args=(targets,), has_aux=True)
        return fit.x, fit.aux, jnp.nansum(fit.standard_errors)

    of_x, of_aux, of_errors = jax.jacrev(fit)(targets)
    is_free = scipy.optimize.nnls(matrix, targets)[0] > 0
    assert 0 < is_free.sum() < 4
    np.testing.assert_allclose(of_x, np.linalg.pinv(matrix * is_free), atol=1e-9)
    np.testing.assert_allclose(of_aux, of_x.sum(axis=0), atol=1e-9)
    assert np.isnan(of_errors).all()


def test_no_step_is_stored_for_the_way_back():
    def stored(max_steps):
        def pull_back(a):
            return jax.vjp(lambda a: logarithm(a, max_steps=max_steps).x, a)[1]

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(pull_back, 2.0)))

    assert 0 < stored(10) == stored(10**6) < 100


def test_a_line_against_years_in_float32():
    years = np.linspace(2010, 2020, 21, dtype=np.float32)

    def slope(y):
        return ab.least_squares(lambda p, y: p[0] + p[1] * years - y, [1, 1], args=(y,)).x[1]

    centred = years - years.mean()
    found = jax.grad(slope)(jnp.sin(years) + centred)
    np.testing.assert_allclose(found, centred / np.sum(centred**2), atol=1e-4)


def test_a_tiny_solution_and_an_infinite_slope_at_a_bound_do_no_harm():
    def loss(x, a):
        return jnp.sum((x - a * jnp.array([1e-7, 1, -1])) ** 2) + a * jnp.sqrt(x[2])

    slopes = jax.jacrev(lambda a: ab.minimize(loss, [1, 1, 1], lower=0, args=(a,)).x)(2.0)
    np.testing.assert_allclose(slopes, [1e-7, 1, 0], rtol=1e-4)
