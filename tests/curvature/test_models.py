"""Each B_k against a matrix that is worked out independently."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint

import adagb2_jax as ab
from adagb2_jax.box import Box
from tests import support

RNG = np.random.default_rng(0)
FACTOR = RNG.normal(size=(6, 6))
MATRIX = FACTOR @ FACTOR.T + np.eye(6)


def quadratic(x):
    return x @ MATRIX @ x / 2


def dense(model, points, loss, lower=None, upper=None):
    """B_k at the last of `points`, after visiting them in order."""

    @jax.jit
    def visit(state, x, count):
        box = Box.around(x, lower, upper)
        point = ab.curvature.Point(x, jax.grad(loss)(x), box, count, {"value_fn": loss})
        operator, state = model.build(state, point)
        return state, jax.lax.map(lambda v: operator.product(v)[0], jnp.eye(x.size))

    state = model.init(points[0])
    for count, x in enumerate(points):
        state, matrix = visit(state, x, count)
    return np.asarray(matrix)


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        (ab.curvature.hessian(), 1e-12),
        (ab.curvature.hessian(mode="reverse"), 1e-12),
        (ab.curvature.finite_difference(), 1e-5),
        (ab.curvature.sketch(rank=6), 1e-9),
        (ab.curvature.sketch(rank=9), 1e-9),
    ],
)
def test_exact_models_give_the_hessian_even_on_the_bounds(x64, model, tolerance):
    def loss(x):
        outside = jnp.any((x < -1) | (x > 1))
        return (quadratic(x) + 9 * jnp.sum(jnp.cos(x)) + 99 * (x[1] + x[4] - x[0])) * jnp.where(
            outside, jnp.nan, 1
        )

    # On all three active bounds, the gradient points into the box.
    x = np.array([-1, 1, 0.3, -0.2, 1, 0])
    expected = MATRIX - np.diag(9 * np.cos(x))
    np.testing.assert_allclose(dense(model, [x], loss, -1, 1), expected, atol=tolerance)


def test_gauss_newton_is_jacobian_hessian_jacobian(x64):
    def model_fn(x):
        return jnp.sin(FACTOR @ x)

    x = RNG.normal(size=6)
    jacobian = np.cos(FACTOR @ x)[:, None] * FACTOR
    found = dense(ab.curvature.gauss_newton(model_fn, quadratic), [x], quadratic)
    np.testing.assert_allclose(found, jacobian.T @ MATRIX @ jacobian, atol=1e-11)


@pytest.mark.parametrize("same_batch", [False, True])
def test_quasi_newton_models_follow_their_textbook_formulas(x64, same_batch):
    points = RNG.normal(size=(6, 6))
    pairs = [(s, MATRIX @ s) for s in np.diff(points, axis=0)]
    s, y = pairs[-1]
    scalar = dense(ab.curvature.barzilai_borwein(same_batch=same_batch), points, quadratic)
    np.testing.assert_allclose(scalar, s @ y / (s @ s) * np.eye(6), atol=1e-12)

    expected = y @ y / (s @ y) * np.eye(6)
    for s, y in pairs[-3:]:
        image = expected @ s
        expected = expected + np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image)
    found = dense(ab.curvature.lbfgs(memory_size=3, same_batch=same_batch), points, quadratic)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_estimated_models_stay_bounded(x64):
    def norm(model, loss):
        return np.linalg.norm(dense(model, RNG.normal(size=(6, 6)), loss), 2)

    def steep(x):
        return 1e9 * quadratic(x)

    assert 1 < norm(ab.curvature.barzilai_borwein(max_curvature=5.0), steep) <= 5
    assert 1 < norm(ab.curvature.lbfgs(memory_size=3, max_curvature=5.0), steep) <= 4 * 5
    assert 1 < norm(ab.curvature.sketch(rank=2), quadratic) <= np.linalg.norm(MATRIX, 2)
    assert norm(ab.curvature.lbfgs(), lambda x: -quadratic(x)) == 0


def test_a_sketch_finds_the_stiff_directions_and_averages_the_rest(x64):
    curvatures = np.array([1e4, 3e3] + [1.0] * 28)
    found = dense(ab.curvature.sketch(rank=4), [np.ones(30)], lambda x: curvatures @ x**2 / 2)
    np.testing.assert_allclose(np.linalg.eigvalsh(found), np.sort(curvatures), rtol=0.05)


def decay_misfit(rates):
    path = odeint(lambda y, _, rates: -rates * y, jnp.ones(2), jnp.array([0.0, 1.0]), rates)
    return jnp.sum((path[-1] - jnp.exp(-jnp.array([0.5, -1.0]))) ** 2)


@pytest.mark.lenient
@pytest.mark.core
def test_a_loss_through_odeint_names_the_models_that_work():
    tx = ab.adagb2(lower=0.0, curvature=ab.curvature.hessian())
    with pytest.raises(TypeError, match=r"hessian\(mode='reverse'\).*finite_difference"):
        jax.jit(support.step_of(tx, decay_misfit)).lower(jnp.ones(2), tx.init(jnp.ones(2)))


@pytest.mark.lenient
@pytest.mark.parametrize(
    "name", ["hessian_reverse", "finite_difference", "lbfgs", "barzilai_borwein"]
)
def test_those_models_do_work_through_odeint(name):
    tx = ab.adagb2(4.0, lower=0.0, curvature=support.MODELS[name])
    np.testing.assert_allclose(
        support.train(tx, jnp.ones(2), 20, decay_misfit)[0], [0.5, 0], atol=1e-3
    )


def test_finite_differences_are_not_misled_by_an_earlier_member_of_a_chain():
    tx = optax.chain(optax.scale(0.5), ab.adagb2(curvature=ab.curvature.finite_difference()))
    state = support.train(tx, jnp.array([0.125, 0.25]), 1, lambda x: 2 * x @ x)[1]
    np.testing.assert_allclose(state[1].gamma, 1 / 2, rtol=1e-3)  # That of the halved loss.


@pytest.mark.parametrize(
    "build",
    [
        lambda: ab.curvature.hessian(mode="backward"),
        lambda: ab.curvature.finite_difference(relative_step=0.0),
        lambda: ab.curvature.lbfgs(memory_size=0),
        lambda: ab.curvature.barzilai_borwein(max_curvature=np.inf),
        lambda: ab.curvature.sketch(rank=2.5),
        lambda: ab.curvature.sketch(model="hessian"),
        lambda: ab.curvature.operator(np.eye(2)),
        lambda: ab.curvature.gauss_newton(jnp.sin, None),
    ],
)
def test_bad_settings_are_refused(build):
    with pytest.raises((TypeError, ValueError), match="must be"):
        build()


def test_a_product_of_the_wrong_shape_is_refused():
    tx = ab.adagb2(curvature=ab.curvature.operator(lambda x, v: v[:1]))
    with pytest.raises(ValueError, match="product_fn's result does not fit"):
        support.train(tx, jnp.ones(2), 1, jnp.sum)
