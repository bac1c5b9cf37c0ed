import functools
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import adagb2_jax as ab
from tests import support

CAUCHY = functools.partial(ab.adagb2, curvature=ab.curvature.hessian())


def distance(x, target=2.0):
    return sum(jnp.sum((leaf - target) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.core
def test_it_agrees_with_scipy(x64):
    x0, lower, upper = [-1.2, 1.0, 3.0], [-2, None, 0.5], [0.6, 2, None]
    expected = scipy.optimize.minimize(
        scipy.optimize.rosen,
        x0,
        jac=scipy.optimize.rosen_der,
        bounds=list(zip(lower, upper, strict=True)),
        tol=1e-14,
    )
    result = ab.minimize(support.rosenbrock, x0, lower=lower, upper=upper)
    assert result.success
    assert result.status == ab.Status.CONVERGED
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    np.testing.assert_allclose(result.value, expected.fun)
    gradient = scipy.optimize.rosen_der(np.asarray(result.x))
    assert ab.criticality(result.x, gradient, lower, upper) <= 1e-6


@pytest.mark.parametrize(
    ("x0", "shapes"),
    [
        (0, ()),
        ([0, 0], (2,)),
        ((0.0, 7), (2,)),
        (np.zeros((2, 1), int), (2, 1)),
        ({"a": [[0, 1]], "b": 0.5}, {"a": (1, 2), "b": ()}),
        ([jnp.zeros(2, jnp.bfloat16)], [(2,)]),
    ],
)
def test_every_form_of_start(x0, shapes):
    result = ab.minimize(distance, x0, upper=1, optimizer=ab.adagb2)
    assert result.success
    assert jax.tree.map(jnp.shape, result.x) == shapes
    chex.assert_trees_all_close(result.x, optax.tree.ones_like(result.x), atol=1e-2)


@pytest.mark.core
def test_jit_and_vmap_over_starts_bounds_and_args():
    def solve(x0, upper, target):
        return ab.minimize(distance, x0, lower=-1.0, upper=upper, args=(target,))

    uppers, targets = jnp.array([0.5, 3.0, 3.0, -2.0]), jnp.array([1.0, 2.0, -4.0, 0.0])
    result = jax.jit(jax.vmap(solve))(jnp.arange(8.0).reshape(4, 2), uppers, targets)
    np.testing.assert_allclose(result.x[:3, 0], [0.5, 2, -1], atol=1e-5)
    assert result.success.tolist() == [True, True, True, False]
    assert result.status[3] == ab.Status.INVALID_BOUNDS
    assert "lower is greater than upper" in result.message


def test_evaluations_are_counted_as_they_happen():
    gradients, products = [], []

    def loss(x):
        jax.debug.callback(gradients.append, x)
        return support.rosenbrock(x)

    def product(x, v):
        jax.debug.callback(products.append, v)
        return jax.jvp(jax.grad(support.rosenbrock), (x,), (v,))[1]

    rule = ab.steps.newton_cg(check_values=True)
    optimizer = functools.partial(ab.adagb2, curvature=ab.curvature.operator(product), step=rule)
    for budget in 1, 2, 7, 20, 33, 1000:
        gradients.clear(), products.clear()
        result = ab.minimize(loss, [-1.2, 1, 1], optimizer=optimizer, max_evaluations=budget)
        jax.effects_barrier()
        # What a step costs is unknown until there has been one.
        assert result.num_evaluations == len(gradients) + len(products) <= max(budget, 3)
        assert result.status == (
            ab.Status.CONVERGED if budget == 1000 else ab.Status.MAX_EVALUATIONS
        )


def test_running_out_of_steps_is_no_success():
    result = ab.minimize(support.rosenbrock, [-1.2, 1], optimizer=CAUCHY, max_steps=5)
    assert (result.success, result.status, result.num_steps) == (False, ab.Status.MAX_STEPS, 5)
    assert result.num_evaluations == 1 + 5 * 3  # A gradient, a pass for B, and a product.
    assert "raise max_steps" in result.message
    np.testing.assert_allclose(result.value, support.rosenbrock(result.x), rtol=1e-6)


def test_a_tolerance_below_rounding_stalls():
    result = ab.minimize(lambda x: 1e-3 * (x - 1e6) ** 2 + 1e-5 * x, 1e6, optimizer=CAUCHY, tol=0)
    assert (result.success, result.status) == (False, ab.Status.STALLED)


def test_nan_stops_at_the_last_finite_point():
    def loss(x):
        return jnp.where(x > 2.5, jnp.nan, -x)

    result = ab.minimize(loss, 0.0, optimizer=lambda lower, upper: optax.sgd(1.0))
    assert (result.x, result.value, result.status) == (2, -2, ab.Status.NOT_FINITE)
    at_start = ab.minimize(loss, 3.0, optimizer=ab.adagb2)
    assert (at_start.x, at_start.success, at_start.status) == (3, False, ab.Status.NOT_FINITE)


@pytest.mark.lenient
def test_optax_line_searches_run_in_it():
    result = ab.minimize(support.rosenbrock, [-1.2, 1], optimizer=optax.lbfgs(), tol=1e-3)
    assert result.success
    assert result.num_evaluations > 2 * result.num_steps


def test_args_may_hold_anything_and_reach_the_model():
    def residuals(x, *args):
        return args[0] * x - 1

    def loss(x, scale, name):
        assert name == "least squares"
        return jnp.sum(residuals(x, scale) ** 2)

    model = ab.curvature.gauss_newton(residuals, lambda r: jnp.sum(r**2))
    optimizer = functools.partial(ab.adagb2, curvature=model)
    result = ab.minimize(loss, [0.24], args=(4.0, "least squares"), optimizer=optimizer)
    assert (result.success, result.num_steps) == (True, 1)


def test_a_changed_object_in_args_is_seen():
    settings = types.SimpleNamespace(target=1.0)

    def loss(x, settings):
        return distance(x, settings.target)

    for settings.target in 1.0, 5.0:
        result = ab.minimize(loss, 0.0, args=(settings,), optimizer=CAUCHY)
        assert result.x == pytest.approx(settings.target, abs=1e-3)


def test_a_small_budget_never_ends_uphill():
    def kink(x):
        return jnp.sqrt(1e-8 + (100 * x) ** 2)

    for budget in range(3, 12):
        assert ab.minimize(kink, 1e-3, max_evaluations=budget).value <= kink(1e-3)


def test_an_infinite_gradient_that_points_into_the_box():
    def loss(x):
        return 10 * x - jnp.sqrt(x)

    for x0 in 0.9, 0.0:
        result = ab.minimize(loss, x0, lower=0, upper=1, max_evaluations=150)
        assert result.success
        assert result.x == pytest.approx(1 / 400, rel=1e-3)


def test_an_optimizer_that_drops_a_bound_is_stopped_inside_the_box():
    def forgetful(lower, upper):
        return ab.adagb2(lower=lower, step=ab.steps.newton_cg(check_values=True, memory_size=0))

    result = ab.minimize(distance, 0.5, lower=0, upper=1, optimizer=forgetful)
    assert (result.x, result.status) == (0.5, ab.Status.INVALID_BOUNDS)


def test_a_second_call_does_not_trace_again():
    traces = []

    def loss(x, target):
        traces.append(1)
        return distance(x, target)

    def solve(value, steps):
        optimizer = functools.partial(ab.adagb2, 0.5)
        return ab.minimize(
            loss, [value], upper=value, args=(value,), optimizer=optimizer, max_steps=steps
        )

    solve(1.0, 10)
    traces.clear()
    solve(2.0, 20)
    assert not traces


def test_with_a_key_success_is_about_the_true_gradient():
    def loss(x, key):
        return distance(x, jnp.array([2.0, 0.5]) + 0.1 * jax.random.normal(key, (2,)))

    def solve(key, tol):
        return ab.minimize(loss, [0, 0], upper=1, key=key, tol=tol, max_steps=1500)

    solve_all, keys = jax.jit(jax.vmap(solve, (0, None))), jax.random.split(jax.random.key(0), 16)
    result = solve_all(keys, 0.05)
    true = jax.vmap(lambda x: ab.criticality(x, 2 * (x - jnp.array([2.0, 0.5])), upper=1))(result.x)
    assert result.success.all()
    assert jnp.all(true <= result.criticality)
    assert not solve_all(keys, 1e-3).success.any()


def test_a_gradient_that_is_mostly_zero_is_no_success():
    """As in section 4.1 of the paper: d_k is usually 0, yet the true slope is 0.05."""

    def loss(x, key):
        return jnp.where(jax.random.bernoulli(key, 0.05), x, 0 * x)

    def solve(key):
        slow = functools.partial(ab.adagb2, 1e-3)
        return ab.minimize(loss, 1.0, lower=0, key=key, optimizer=slow, tol=1e-2, max_steps=300)

    assert not jax.vmap(solve)(jax.random.split(jax.random.key(0), 64)).success.any()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"fun": lambda x: x}, ValueError, "scalar loss"),
        ({"fun": lambda x: (x.sum(), {})}, TypeError, "auxiliary"),
        ({"fun": lambda x: 1}, TypeError, "floating-point loss"),
        ({"fun": None}, TypeError, "fun must be a function"),
        ({"fun": ab.oracles.noisy(distance)}, ValueError, "key="),
        ({"x0": [1j]}, TypeError, "x0 has type complex"),
        ({"x0": {}}, ValueError, "no variable"),
        ({"lower": [0, 0, 0]}, ValueError, "does not broadcast"),
        ({"lower": 2, "upper": 1}, ValueError, "lower is greater"),
        ({"args": jnp.ones(2)}, TypeError, r"args=\(value,\)"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"max_steps": 0}, ValueError, "max_steps"),
        ({"max_evaluations": 1e3}, TypeError, "max_evaluations"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"optimizer": functools.partial(ab.adagb2, lower=0)}, ValueError, "bounds of its own"),
        ({"optimizer": ab.adagb2(0.1)}, TypeError, "functools.partial"),
        ({"optimizer": lambda lower, upper: None}, TypeError, "optax transformation"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        ab.minimize(**{"fun": distance, "x0": [0.0, 0.0], **changes})


def test_a_dense_step_ends_on_its_bound_exactly(x64):
    assert 0.02 + (0.001 - 0.02) > 0.001
    result = ab.minimize(lambda x: (x + 1) ** 2, 0.02, lower=0.001, scale=1.0, tol=1e-6)
    assert result.x == 0.001


def test_a_hessian_that_still_fits_is_kept(x64):
    matrix = np.diag(np.arange(1.0, 9)) + 0.5
    target = np.linspace(50, 90, 8)
    result = ab.minimize(
        lambda x: (x - target) @ matrix @ (x - target) + x[0] ** 4 / 1e6, np.ones(8)
    )
    assert result.success
    gradient = 2 * matrix @ (result.x - target) + np.eye(8)[0] * 4 * result.x[0] ** 3 / 1e6
    np.testing.assert_allclose(gradient, 0, atol=1e-6)
    # With a Hessian at each point, there would be more than nine evaluations for each step.
    assert result.num_evaluations < 9 * result.num_steps


def test_a_saddle_that_a_kept_hessian_does_not_show_is_left(x64):
    # Along x[1] = 0 the loss is quadratic, so the first Hessian predicts every gradient.
    def loss(x):
        return (x[0] - 9) ** 2 + (2 - x[0]) * x[1] ** 2 + x[1] ** 4

    for upper in 4.0, 20.0:
        result = ab.minimize(loss, [1.0, 0.0], upper=[upper, 9])
        first = min(upper, 17 / 1.5)
        np.testing.assert_allclose([result.x[0], result.x[1] ** 2], [first, first / 2 - 1])
