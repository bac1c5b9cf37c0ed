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


def test_a_pause_leaves_the_radius_alone(x64):
    """Each of Newton's steps on a quartic goes a third of the way, and 35 of them reach 1e-6."""
    result = ab.minimize(lambda x: jnp.sum((x - TARGET.astype(float)) ** 4), np.zeros(SIZE))
    assert result.success
    assert result.num_steps <= 38


def test_products_do_not_overflow_in_float16():
    def loss(x):
        return np.logspace(2, 5, SIZE, dtype="float32") @ (x.astype("float32") - TARGET) ** 2

    result = ab.minimize(loss, np.float16(TARGET + np.cos(np.arange(SIZE)) / 100))
    assert result.value < 2 * loss(np.float16(TARGET))


def test_a_random_loss_keeps_a_tiny_budget():
    noisy, key = ab.oracles.noisy(support.rosenbrock), jax.random.key(0)
    budgets = np.arange(1, 12)
    found = jax.vmap(lambda n: ab.minimize(noisy, np.zeros(3), key=key, max_evaluations=n))(budgets)
    np.testing.assert_array_less(found.num_evaluations, budgets + 1)
    assert found.num_steps[-1] > 0


@pytest.mark.parametrize(
    "options",
    [{}, {"key": jax.random.key(0)}, {"optimizer": ab.adagb2}],
    ids=["exact", "random", "a user's optimizer"],
)
def test_each_device_solves_a_batch_of_its_own(options):
    def loss(x, *rest):
        return jnp.sum((x - rest[-1] * TARGET) ** 2)

    def solve(factor):
        return ab.minimize(loss, np.zeros(SIZE), upper=1.5, args=(factor,), tol=1e-3, **options).x

    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    solves = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    factors = np.float32([0, 0.5, 1, 2])
    expected = np.minimum(np.outer(factors, TARGET), 1.5)
    np.testing.assert_allclose(jax.jit(solves)(factors), expected, atol=1e-3)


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
