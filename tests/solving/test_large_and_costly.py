"""A preconditioner, and the quasi-Newton mode."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import adagb2_jax as ab
from experiments.benchmarks.obstacles import problems as obstacles
from tests import support

SIZE = 120
LAPLACIAN = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
FLOOR = 1 - np.linspace(-6, 6, SIZE) ** 2
UNITS = {"left": 1e-6, "right": 1e3}


def joined(tree, power):
    return jnp.concatenate([tree[name] * unit**power for name, unit in UNITS.items()])


def split(vector):
    halves = zip(UNITS.items(), jnp.split(jnp.asarray(vector), 2), strict=True)
    return {name: half * unit for (name, unit), half in halves}


def rope(tree, _inverse):
    u = joined(tree, -1)
    return u @ (LAPLACIAN @ u) / 2 + 1e-3 * jnp.sum(u)


def by_matrix(_params, vector, *args):
    return split(args[0] @ joined(vector, 1))


@pytest.fixture(scope="module")
def hanging():
    root = np.linalg.cholesky(LAPLACIAN).T
    targets = -np.linalg.solve(root.T, np.full(SIZE, 1e-3))
    return scipy.optimize.lsq_linear(root, targets, (FLOOR, np.inf), method="bvls").x


def test_a_preconditioner_changes_the_speed_alone(x64, hanging):
    def evaluations(inverse, preconditioner=by_matrix):
        start, lower = split(np.ones(SIZE)), split(FLOOR)
        result = ab.minimize(
            rope, start, lower=lower, args=(inverse,), preconditioner=preconditioner
        )
        assert result.success
        np.testing.assert_allclose(joined(result.x, -1), hanging, atol=1e-5)
        return int(result.num_evaluations)

    plain, inverse = evaluations(None, None), np.linalg.inv(LAPLACIAN)
    assert evaluations(inverse) < 0.3 * plain
    signs = np.diag(np.resize([1.0, -1.0], SIZE))
    for bad in -inverse, np.nan * inverse, 0 * inverse, signs, np.diag(np.arange(SIZE) < 9) * 1.0:
        assert evaluations(bad) < 1.6 * plain


def is_lowest_membrane(u, lower, load, tol):
    """The conditions of optimality, by the five-point stencil."""
    p = np.pad(u, 1)
    force = 4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2] - load
    return (u >= lower).all() and np.linalg.norm(np.minimum(force, u - lower)) <= tol


@pytest.mark.parametrize("name", obstacles.OBSTACLES)
def test_a_poisson_solve_speeds_up_any_obstacle_from_a_cold_start(x64, name):
    lower, load = obstacles.fields(name, 127)
    options = {"lower": lower, "args": (load,), "tol": 1e-7, "preconditioner": obstacles.poisson}
    result = ab.minimize(obstacles.energy, np.maximum(lower, 0), **options)
    assert is_lowest_membrane(np.asarray(result.x), lower, load, 1e-7)
    assert result.num_evaluations < 250


def test_many_barely_active_bounds_do_not_make_cg_restart_at_every_step(x64):
    rng, pixels = np.random.default_rng(0), np.arange(64)
    blur = np.exp(-((pixels[:, None] - pixels) ** 2) / 8) / 5
    seen = blur @ (rng.random((64, 64)) < 0.1) @ blur + 0.002 * rng.normal(size=(64, 64))

    def misfit(image):
        return jnp.sum((blur @ image @ blur - seen) ** 2) + 1e-4 * jnp.sum(image**2)

    result = ab.minimize(misfit, np.zeros((64, 64)), lower=0, tol=1e-6)
    assert result.success
    assert result.num_evaluations < 1050


def test_the_rule_with_a_poisson_solve_takes_few_products(x64):
    lower, load = obstacles.fields("two hills, pressed", 63)
    loss = functools.partial(obstacles.energy, load=load)

    def products(**options):
        rule = ab.steps.newton_cg(check_values=True, **options)
        tx = ab.adagb2(lower=lower, curvature=ab.curvature.hessian(), step=rule)
        update, u = jax.jit(functools.partial(tx.update, value_fn=loss)), np.maximum(lower, 0)
        state = tx.init(u)
        while not is_lowest_membrane(u, lower, load, 1e-7):
            updates, state = update(jax.grad(loss)(u), state, u)
            u = u + np.asarray(updates)
            assert state.count < 50
        return state.num_products

    assert products(preconditioner=obstacles.poisson) < products() // 2


def test_the_rule_preconditions_the_users_tree_on_the_free_entries(x64):
    stiffness = {"a": np.logspace(0, 8, 30), "b": np.float64(1e-4)}

    def loss(x):
        return sum(jnp.sum(k * (x[name] - 0.5) ** 2) / 2 for name, k in stiffness.items())

    def jacobi(params, vector, diagonal):
        return jax.tree.map(jnp.divide, vector, diagonal)

    rule = ab.steps.newton_cg(check_values=True, preconditioner=jacobi)
    upper = {"a": np.resize([0.0, 1.0], 30), "b": None}
    tx = ab.adagb2(upper=upper, curvature=ab.curvature.hessian(), step=rule)
    x = optax.tree.zeros_like(stiffness)
    update = jax.jit(functools.partial(tx.update, value_fn=loss, diagonal=stiffness))
    updates, state = update(jax.grad(loss)(x), tx.init(x), x)
    np.testing.assert_allclose(updates["a"][1::2][-3:], 0.5, rtol=0.1)
    assert np.all(updates["a"][::2] == 0)
    assert state.num_products <= 4


def test_leaves_of_two_dtypes(x64):
    x0 = {"a": np.ones(3, np.float32), "b": np.ones(2)}

    def loss(x):
        return jnp.sum((x["a"] + 1) ** 2).astype(float) + jnp.sum((x["b"] - 2) ** 2)

    result = ab.minimize(loss, x0, lower=0.0)
    assert result.success
    np.testing.assert_allclose([*result.x["a"], *result.x["b"]], [0, 0, 0, 2, 2], atol=1e-5)


def test_quasi_newton_counts_truly_and_keeps_up_with_lbfgsb(x64):
    points = []

    def loss(x, offset):
        jax.debug.callback(points.append, x)
        return support.rosenbrock(x) + offset

    ours = theirs = 0
    for x0 in np.random.default_rng(0).uniform(-2, 0.5, (6, 8)):
        points.clear()
        result = ab.minimize(loss, x0, upper=0.9, args=(0.0,), tol=1e-5, quasi_newton=True)
        jax.effects_barrier()
        assert (result.success, result.fallback) == (True, None)
        assert result.num_evaluations == len(points)
        assert np.max(points) <= 0.9
        ours += len(points)
        options = {"jac": scipy.optimize.rosen_der, "options": {"ftol": 0, "gtol": 1e-5}}
        theirs += scipy.optimize.minimize(
            scipy.optimize.rosen, x0, bounds=[(None, 0.9)] * 8, **options
        ).nfev
    assert ours < 1.3 * theirs


def test_quasi_newton_leaves_a_saddle_and_needs_no_units(x64):
    def loss(x, units):
        return (jnp.prod(x / units) - 1) ** 2 + jnp.diff(x / units)[0] ** 2

    for x0, units, tol in ([0, 0], [1, 1], 1e-6), ([3e6, 2e-10], [1e6, 1e-10], None):
        args = (np.array(units, float),)
        result = ab.minimize(loss, x0, lower=0, args=args, tol=tol, quasi_newton=True)
        assert result.success
        np.testing.assert_allclose(result.x, units, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"preconditioner": np.eye(2)}, TypeError, "must be a function"),
        ({"preconditioner": lambda x, v: v[:1]}, ValueError, "preconditioner's result"),
        ({"preconditioner": lambda x, v, data: v}, TypeError, r"given for: data\..*write \*args"),
        ({"quasi_newton": True, "optimizer": ab.adagb2}, ValueError, "default optimizer"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        ab.minimize(support.rosenbrock, np.zeros(70), **options)
