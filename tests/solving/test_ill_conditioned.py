"""Nearly parallel columns, more unknowns than data, and one very stiff direction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from experiments.benchmarks.generated import problems


def line(p, t, y):
    return p[0] + p[1] * t - y


def linear(x, matrix, targets):
    return matrix @ x - targets


def fit_by(solver, residuals):
    if solver is ab.least_squares:
        return lambda *args, **options: solver(residuals, *args, **options)

    def loss(*inputs):
        return jnp.sum(residuals(*inputs) ** 2) / 2

    return lambda *args, **options: solver(loss, *args, **options)


both = pytest.mark.parametrize("solver", [ab.minimize, ab.least_squares])


@both
def test_a_line_against_unix_time_is_right_or_says_what_to_do(solver):
    fit, statuses = fit_by(solver, line), []
    for span in 600, 1800, 7200, 3e4, 5e4, 6e4, 1e5, 1e6:
        t = 1.75e9 + np.linspace(0, span, 50)
        y = 20 + 3 * (t - t[0]) / span + 0.05 * np.sin(np.arange(50.0) ** 2)
        exact = np.polyfit(t - t[0], y, 1)[0]
        slope = pytest.approx(exact, rel=1e-2)
        # These two spans are at the edge of what float32 resolves.
        near = pytest.approx(exact, rel=2e-2) if span in (5e4, 6e4) else slope
        result = fit([0, 0], args=(t, y))
        statuses.append(int(result.status))
        assert result.x[1] == near if result.success else "Centre the data" in result.message
        centred = fit([0, 0], args=(t - t.mean(), y))
        with jax.enable_x64(True):
            wide = fit([0, 0], args=(t, y))
        assert (centred.success, centred.x[1], wide.success, wide.x[1]) == (True, slope) * 2
    assert (statuses[0], statuses[-1]) == (ab.Status.ILL_CONDITIONED, ab.Status.CONVERGED)


def short_series(count, points):
    """Noisy lines against Unix time, each over ten to fifteen minutes."""
    rng, share = np.random.default_rng(0), np.linspace(0, 1, points)
    t = rng.uniform(1.2e9, 2e9, (count, 1)) + rng.uniform(600, 900, (count, 1)) * share
    y = rng.uniform(-30, 30, (count, 1)) + 3 * share + 0.05 * rng.normal(size=t.shape)
    return t, y


@pytest.mark.parametrize(
    ("solver", "count", "points"),
    [
        (ab.minimize, 2000, 50),
        # The rounding error of a long sum can make a singular J'J look regular.
        pytest.param(ab.least_squares, 100, 2048, marks=pytest.mark.optimized),
        pytest.param(ab.least_squares, 100, 40_000, marks=pytest.mark.optimized),
    ],
    ids=["few points", "in one kernel", "too many for one kernel"],
)
def test_a_slope_that_rounding_cancels_is_not_taken_for_redundancy(solver, count, points):
    t, y = short_series(count, points)
    fit = fit_by(solver, line)
    statuses = jax.lax.map(lambda data: fit([0, 0], args=data).status, (t, y))
    np.testing.assert_array_equal(statuses, ab.Status.ILL_CONDITIONED.value)


def test_a_valley_is_found_though_the_terms_of_a_sum_are_added_in_turn():
    """Such a sum is far less accurate than a pairwise one, and some back ends have no other."""
    t, y = short_series(60, 1000)

    def loss(p, *data):
        terms = jax.lax.map(lambda point: line(p, *point) ** 2, data)
        return jnp.sum(terms) / 2

    statuses = jax.lax.map(lambda data: ab.minimize(loss, [0, 0], args=data).status, (t, y))
    np.testing.assert_array_equal(statuses, ab.Status.ILL_CONDITIONED.value)


def test_a_column_that_is_the_rounded_sum_of_two_is_redundant():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        matrix, targets = rng.normal(size=(30, 2)) @ [[1, 0, 0.3], [0, 1, 0.7]], rng.normal(size=30)
        fit = ab.least_squares(linear, np.zeros(3), args=(matrix, targets))
        assert fit.success
        assert np.isinf(fit.standard_errors).all()
        assert np.abs(fit.x).max() < 10


@both
def test_more_unknowns_than_data_in_any_units(x64, solver):
    matrix = (1 + ((np.linspace(0, 1, 40)[:, None] - np.linspace(0, 1, 60)) / 0.08) ** 2) ** -1.5
    targets = matrix[:, [12, 30, 47]] @ [1, 2, 0.5] + 0.02 * np.sin(np.arange(40) ** 2)
    expected, fit = scipy.optimize.nnls(matrix, targets)[0], fit_by(solver, linear)
    for a, b in (1, 1), (1e-21, 1e-8), (1e12, 1e-6), (1e-3, 1e14):
        result = fit(np.zeros(60), lower=0, args=(a * matrix, b * targets))
        assert result.success
        np.testing.assert_allclose(result.x * a / b, expected, atol=1e-5)
        assert result.num_evaluations < 1500


def test_one_very_stiff_direction(x64):
    weights = np.arange(1.0, 101)
    x0 = 1 - weights / 100
    lower, upper = x0 - 1, x0 + np.where(weights % 2, 0.5, 2)

    def loss(x):
        total = jnp.sum(weights * (x - 1))
        return jnp.sum((x - 1) ** 2) + total**2 + total**4

    def at(pull):
        return np.clip(1 - pull * weights / 2, lower, upper)

    def balance(pull):
        total = weights @ (at(pull) - 1)
        return 2 * total + 4 * total**3 - pull

    result = ab.minimize(loss, x0, lower=lower, upper=upper)
    assert result.success
    assert result.num_evaluations < 600
    np.testing.assert_allclose(result.x, at(scipy.optimize.brentq(balance, -1, 1)), atol=1e-6)


@pytest.mark.parametrize(
    ("solver", "seed", "size"),
    [
        pytest.param(ab.least_squares, 20568, 10, id="redundant, with a stiff direction"),
        pytest.param(ab.least_squares, 13193, 3, id="a negligible step releases a bound"),
        pytest.param(ab.minimize, 9243, 5, id="rounding inflates CG's direction"),
    ],
)
def test_a_hidden_valley_is_not_taken_for_a_minimum(x64, solver, seed, size):
    problem = problems.generate(seed, size, "float64")
    box = {"lower": problem.lower, "upper": problem.upper}
    result = fit_by(solver, problems.residuals)(problem.x0, args=problem.args, **box)
    assert not result.success or problem.excess(result.x) < problems.FAR_OFF


@pytest.mark.parametrize(
    ("solver", "size", "dtype"),
    [(ab.least_squares, 5, "float32"), (ab.minimize, 5, "float64"), (ab.minimize, 40, "float64")],
)
def test_generated_problems_have_no_false_success(solver, size, dtype):
    fit, outcomes = fit_by(solver, problems.residuals), []
    for seed in [*range(200, 250), 1097]:
        problem = problems.generate(seed, size, dtype)
        box = {"lower": problem.lower, "upper": problem.upper}
        with jax.enable_x64(dtype == "float64"):
            result = fit(problem.x0, args=problem.args, max_evaluations=10_000, **box)
        outcomes.append((problem.excess(result.x), result.success))
    excess, success = np.array(outcomes).T
    assert not success[excess > problems.FAR_OFF].any()
    assert np.mean(success * (excess <= 1)) >= 0.85
