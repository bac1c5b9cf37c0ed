"""The trust-region loop for many variables, where its steps are rejected or its model fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adagb2_jax as ab
from experiments.benchmarks.generated import problems
from tests import support

SIZE = 70
TARGET = np.linspace(1, 2, SIZE, dtype="float32")


def test_each_trial_point_takes_one_pass_through_the_loss(x64):
    points = []

    def loss(x):
        jax.debug.callback(lambda x: points.append(x.tobytes()), x)
        return support.rosenbrock(x)

    result = ab.minimize(loss, np.zeros(SIZE), max_steps=40)
    jax.effects_barrier()
    assert (result.status, result.num_steps) == (ab.Status.MAX_STEPS, 40)
    # The start is also evaluated for its own sake, and for the scales.
    assert len(points) == len(set(points)) + 2
    assert len(set(points)) > 1 + 40, "No step was rejected."


@pytest.mark.parametrize("quasi_newton", [False, True])
def test_no_budget_is_overrun_and_the_loss_never_rises(quasi_newton):
    def solve(budget):
        options = {"max_evaluations": budget, "quasi_newton": quasi_newton}
        return ab.minimize(support.rosenbrock, np.zeros(SIZE), upper=0.9, **options)

    budgets = np.arange(1, 130)
    found = jax.vmap(solve)(budgets)
    np.testing.assert_array_equal(found.status, ab.Status.MAX_EVALUATIONS)
    np.testing.assert_array_less(found.num_evaluations, budgets + 1)
    assert found.value.max() == support.rosenbrock(jnp.zeros(SIZE)) > found.value[10:].max()


def test_a_step_into_nan_is_shortened_and_an_edge_of_nan_is_no_success():
    def loss(x, edge):
        return jnp.sum(jnp.sqrt(1 + (x - TARGET) ** 2)) + jnp.where(x.max() > edge, jnp.nan, 0)

    edges = np.float32([2.01, 1.5, -3])
    found = jax.vmap(lambda edge: ab.minimize(loss, np.full(SIZE, -3.0), args=(edge,)))(edges)
    np.testing.assert_allclose(found.x[0], TARGET, atol=1e-3)
    np.testing.assert_array_equal(found.success, [True, False, False])
    assert found.status[2] == ab.Status.NOT_FINITE
    assert np.isfinite(found.value).all()
    assert found.num_evaluations.max() < 500


@pytest.mark.parametrize(
    ("solve", "fun", "size", "seed"),
    [(ab.least_squares, problems.residuals, 100, 1015), (ab.minimize, problems.loss, 70, 3227)],
    ids=["a loss that tends to 0", "stuck in a narrow valley"],
)
def test_no_success_while_newtons_steps_still_gain(x64, solve, fun, size, seed):
    made = problems.generate(seed, size, "float64")
    box = {"lower": made.lower, "upper": made.upper}
    result = solve(fun, made.x0, args=made.args, max_evaluations=20_000, **box)
    assert not result.success or made.excess(result.x) < problems.FAR_OFF


def test_a_hessian_that_is_nan_leaves_steepest_descent():
    @jax.custom_jvp
    def slope(x):
        return 2 * (x - TARGET)

    @jax.custom_jvp
    def loss(x):
        return jnp.sum((x - TARGET) ** 2)

    slope.defjvps(lambda tangent, _, x: jnp.nan * tangent)
    loss.defjvps(lambda tangent, _, x: slope(x) @ tangent)
    result = ab.minimize(loss, np.zeros(SIZE), upper=1.5, tol=1e-3)
    assert result.success
    np.testing.assert_allclose(result.x, np.minimum(TARGET, 1.5), atol=1e-3)
