"""Losses, starts and arguments as people bring them from other libraries."""

import functools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import adagb2_jax as ab


def minimize_squares(residuals, *args, **options):
    def loss(*inputs):
        return jnp.sum(residuals(*inputs) ** 2) / 2

    return ab.minimize(loss, *args, **options)


both = pytest.mark.parametrize("solve", [minimize_squares, ab.least_squares])


def square_root(a):
    def is_rough(s):
        return jnp.abs(s * s - a) > 1e-6 * a

    return jax.lax.while_loop(is_rough, lambda s: (s + a / s) / 2, a + 1)


@both
def test_a_while_loop_is_solved_and_differentiated_in_forward_mode(solve):
    def square(root):
        result = solve(lambda x, root: square_root(x) - root, 1.0, lower=0.1, args=(root,))
        assert result.fallback == "forward mode"
        return result.x

    assert jax.value_and_grad(square)(3.0) == pytest.approx((9, 6), rel=1e-4)


@both
def test_a_while_loop_of_many_variables_is_refused(solve):
    with pytest.raises(ValueError, match=r"at most 64 variables.*lax\.scan"):
        solve(lambda x: x + square_root(jnp.sum(x)), np.ones(65))


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))


@both
def test_a_custom_vjp_is_solved_and_differentiated_in_reverse_mode(solve):
    def root(a):
        result = solve(lambda x, a: cube(x) - a, 1.0, args=(a,))
        assert result.fallback == "reverse mode"
        return result.x

    assert jax.value_and_grad(root)(8.0) == pytest.approx((2, 1 / 12), rel=1e-4)


@pytest.fixture(scope="module")
def decay():
    diffrax, times = pytest.importorskip("diffrax"), np.linspace(0, 2, 5)

    def residuals(p):
        term, saved = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=times)
        path = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 2, 0.01, p[1], p[0], saveat=saved)
        return path.ys - 2 * np.exp(-0.7 * times)

    return residuals


@pytest.mark.lenient
@pytest.mark.parametrize(
    ("solve", "fallback"), [(minimize_squares, "lbfgs"), (ab.least_squares, "reverse mode")]
)
def test_diffrax_needs_no_settings(decay, solve, fallback):
    result = solve(decay, [1, 1], lower=0)
    assert (result.success, result.fallback) == (True, fallback)
    assert fallback in result.message
    np.testing.assert_allclose(result.x, [100 * (1 - np.exp(-0.007)), 2], rtol=1e-3)


@pytest.mark.lenient
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_named_model_that_diffrax_lacks_raises_with_advice(decay, mode):
    def loss(p):
        return jnp.sum(decay(p) ** 2)

    tx, x = ab.adagb2(curvature=ab.curvature.hessian(mode=mode)), jnp.ones(2)
    with pytest.raises(TypeError, match=r"curvature\.lbfgs\(\)") as caught:
        jax.eval_shape(lambda: tx.update(x, tx.init(x), x, value_fn=loss))
    assert "mode='reverse'" not in str(caught.value)


@pytest.mark.parametrize("solve", [ab.minimize, ab.least_squares])
def test_aux_is_that_at_the_solution(solve):
    def fun(x):
        first = (x - 3) ** 2 if solve is ab.minimize else x - 3
        return first, {"double": 2 * x, "unit": "metres"}

    result = solve(fun, 0.0, upper=2, has_aux=True)
    assert len(result) == 7
    for copy in result, pickle.loads(pickle.dumps(result)), jax.tree.map(lambda v: v, result):
        assert copy._replace(num_steps=0).aux == {"double": 4, "unit": "metres"}


def test_aux_under_vmap_and_with_a_key():
    def loss(x, key, target):
        return jnp.sum((x - target) ** 2), {"noise": jax.random.normal(key, (3,))}

    def solve(target):
        key = jax.random.key(0)
        return ab.minimize(loss, 0.0, args=(target,), key=key, has_aux=True, optimizer=ab.adagb2)

    assert jax.eval_shape(jax.vmap(solve), jnp.ones(5)).aux["noise"].shape == (5, 3)


@pytest.mark.lenient
@both
def test_an_equinox_model_is_carried_through(solve):
    equinox = pytest.importorskip("equinox")

    class Model(equinox.Module):
        layer: equinox.nn.Linear
        dropout: equinox.nn.Dropout
        order: jax.Array
        repeats: int
        activation: object

        def __call__(self, inputs):
            return jnp.tile(
                self.activation(self.dropout(self.layer(inputs[self.order]))), self.repeats
            )

    layer = equinox.nn.Linear(2, 1, key=jax.random.key(0))
    model = Model(layer, equinox.nn.Dropout(inference=True), jnp.array([1, 0]), 2, jnp.sinh)
    inputs = jax.random.normal(jax.random.key(1), (8, 2))

    def residuals(model):
        return jax.vmap(model)(inputs) - jnp.sinh(inputs @ jnp.array([[0.5], [0.25]]) + 0.1)

    result = solve(residuals, model, lower=ab.by_path({"weight": 0}))
    assert (type(result.x), result.x.repeats, result.x.dropout.p) == (Model, 2, 0.5)
    assert result.x.order is model.order
    np.testing.assert_allclose(result.x.layer.weight, [[0.25, 0.5]], atol=1e-4)


def test_integers_still_vary_beside_leaves_that_do_not():
    start = {"x": 0, "name": "well", "shape": jnp.square, "mask": np.array(True)}
    result = ab.minimize(lambda p: p["shape"](p["x"] - jnp.where(p["mask"], 2.5, 0)), start)
    assert result.x == {**start, "x": pytest.approx(2.5)}


@pytest.mark.lenient
@pytest.mark.parametrize(
    ("solve", "residuals", "select"),
    [
        (minimize_squares, lambda p, t, y: p * jnp.exp(t) - y, lambda f: (f.t, f.y)),
        (ab.least_squares, lambda p, f: p * jnp.exp(f["t"]) - f.y, lambda f: (f,)),
        # These mean pandas' own methods, and its deviation is not NumPy's.
        (ab.least_squares, lambda p, t: p - 3 * t.std(), lambda f: (f.t,)),
    ],
)
def test_pandas_in_args(solve, residuals, select):
    pandas, t = pytest.importorskip("pandas"), np.arange(3)
    frame = pandas.DataFrame({"t": t, "y": 3 * np.exp(t), "site": list("abc")}, index=[7, 8, 9])
    result = solve(residuals, 1.0, args=select(frame.astype({"y": "Float64"})))
    assert result.x == pytest.approx(3)


@pytest.mark.lenient
@both
def test_a_scipy_sparse_matrix_is_answered_with_bcoo(solve):
    def residuals(x, data):
        return data["matrix"] @ x - 1

    matrix = scipy.sparse.diags([1.0, 2, 4]).tocsr()
    with pytest.raises(TypeError, match=r"args\[0\]\['matrix'\].*BCOO.from_scipy_sparse"):
        solve(residuals, np.zeros(3), args=({"matrix": matrix},))
    result = solve(residuals, np.zeros(3), args=({"matrix": BCOO.from_scipy_sparse(matrix)},))
    np.testing.assert_allclose(result.x, [1, 0.5, 0.25], rtol=1e-5)


def test_no_optional_library_is_imported():
    code = (
        "import sys, adagb2_jax; print({'pandas', 'equinox', 'scipy.optimize'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def on_host(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.core
@pytest.mark.parametrize("solve", [ab.minimize, ab.least_squares])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [(0, 1)]}, r"write lower=\[0, None\]"),
        ({"options": {"maxiter": 3}}, "max_steps="),
        ({"fun": lambda x: np.exp(x).sum()}, r"jnp\.exp for np\.exp"),
        ({"fun": lambda x, n: np.exp(x).sum(), "args": (2,)}, "scipy_method"),
        ({"fun": lambda x: x if x > 0 else -x}, r"jnp\.where for `if`"),
        ({"fun": lambda x, n: x + jnp.zeros(n).sum(), "args": (2,)}, r"functools\.partial"),
        ({"fun": lambda x, n: sum(x for _ in range(n)), "args": (2,)}, r"functools\.partial"),
        ({"fun": lambda x, n: x + jnp.ones(4)[:n].sum(), "args": (2,)}, r"functools\.partial"),
        ({"fun": on_host}, "cannot differentiate"),
        ({"has_aux": True}, "must return a pair"),
        ({"callback": 3}, "callback must be a function"),
    ],
)
def test_a_message_says_what_to_write(solve, changes, message):
    options = {"fun": functools.partial(jnp.square), **changes}
    with pytest.raises(TypeError, match=message):
        solve(options.pop("fun"), 1.0, **options)


def test_an_integer_array_of_a_flax_module_is_a_variable():
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.List([nnx.Param(jnp.ones(1)), nnx.Param(jnp.array([1]))])
    result = ab.minimize(lambda m: jnp.sum((m[0][...] - 2) ** 2 + (m[1][...] - 2.5) ** 2), model)
    np.testing.assert_allclose(jax.tree.leaves(result.x), [[2], [2.5]], rtol=1e-4)
