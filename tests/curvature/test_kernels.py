"""Losses that lack a second derivative: each entry point falls back, or names the cure."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import pallas

import adagb2_jax as ab
from adagb2_jax.problem.forward_mode import in_forward_mode
from tests import support

pytestmark = pytest.mark.lenient  # Pallas's interpreter promotes implicitly.
START = np.ones(2, np.float32)


def kernel(formula, *inputs, has_grid=False):
    def body(*refs):
        at = pallas.program_id(0) if has_grid else ...
        refs[-1][at] = formula(*(ref[at] for ref in refs[:-1]))

    shape = jax.ShapeDtypeStruct(inputs[0].shape, inputs[0].dtype)
    grid = inputs[0].shape if has_grid else ()
    return pallas.pallas_call(body, shape, grid=grid, interpret=True)(*inputs)


def fused_cube(has_grid):
    """With a grid it has no second derivative. Without, it has one that cannot be linearized."""
    cube = jax.custom_vjp(lambda x: kernel(lambda x: x**3, x, has_grid=has_grid))
    cube.defvjp(
        lambda x: (cube.fun(x), x),
        lambda x, bar: (kernel(lambda x, bar: 3 * x * x * bar, x, bar, has_grid=has_grid),),
    )
    return cube


def residuals_of(function):
    return lambda x: function(x) - jnp.array([8.0, 0.125])


def loss_of(function):
    return lambda x: jnp.sum(residuals_of(function)(x) ** 2)


def trace_update(tx, loss):
    return jax.eval_shape(lambda x: tx.update(x, tx.init(x), x, value_fn=loss), START)


def fallback(solve, function):
    return jax.eval_shape(lambda x: solve(function, x, lower=0.1), START).fallback


@pytest.mark.core
@pytest.mark.parametrize("name", ["hessian", "hessian_reverse", "sketch", "gauss_newton"])
def test_a_model_that_needs_the_missing_derivative_names_the_cure(name):
    cube = fused_cube(has_grid=True)
    models = support.MODELS | {"gauss_newton": ab.curvature.gauss_newton(cube, jnp.sum)}
    tx = ab.adagb2(curvature=models[name], step=ab.steps.newton_cg())
    with pytest.raises(TypeError, match=r"Pallas kernel.*lbfgs.*finite_difference.*ab\.steer"):
        trace_update(tx, loss_of(cube))


def test_fused_attention_takes_the_cures_that_its_error_names():
    attention = pytest.importorskip("jax.experimental.pallas.ops.gpu.attention")

    def loss(x):
        q, blocks = jnp.resize(x, (1, 16, 1, 16)), attention.BlockSizes(*[16] * 6)
        return attention.mha(q, q, q, None, block_sizes=blocks, interpret=True).sum()

    with pytest.raises(TypeError, match="Pallas kernel"):
        trace_update(ab.autotune(), loss)
    trace_update(ab.autotune(curvature=ab.curvature.finite_difference()), loss)
    trace_update(ab.steer(), loss)


@pytest.mark.parametrize("name", ["hessian", "finite_difference", "lbfgs_same_batch"])
def test_a_kernel_with_no_derivative_at_all_names_the_cure(name):
    loss = loss_of(lambda x: kernel(jnp.sin, x, has_grid=True))
    with pytest.raises(TypeError, match=r"jax\.grad cannot pass.*custom_vjp"):
        trace_update(ab.adagb2(curvature=support.MODELS[name]), loss)


def test_a_fault_of_the_loss_itself_is_not_taken_for_a_missing_derivative():
    def loss(x):
        raise AssertionError("the user's own")

    with pytest.raises(AssertionError, match="the user's own"):
        trace_update(ab.autotune(), loss)


def test_a_fit_falls_back_where_a_kernel_cannot_be_linearized():
    assert fallback(ab.least_squares, residuals_of(fused_cube(has_grid=False))) == "reverse mode"


@pytest.mark.parametrize(
    "function",
    [fused_cube(has_grid=True), lambda x: jax.scipy.special.gammainc(x, 1.0)],
    ids=["kernel", "special function"],
)
def test_minimize_falls_back_to_gradients(function):
    assert fallback(ab.minimize, loss_of(function)) == "lbfgs"


def test_forward_mode_passes_through_a_bare_kernel():
    loss = in_forward_mode(lambda x: jnp.sum(kernel(lambda x: x**3, x["a"]) * x["b"]))
    found = jax.jit(jax.grad(loss))({"a": 2 * START, "b": 3.0})
    np.testing.assert_allclose([*found["a"], found["b"]], [36, 36, 16])


@pytest.mark.core
def test_a_custom_vjp_is_recognized_in_jaxs_newer_implementation():
    is_there = hasattr(jax.config, "jax_custom_vjp3")
    with contextlib.ExitStack() as stack:
        if is_there:
            stack.callback(jax.config.update, "jax_custom_vjp3", jax.config.jax_custom_vjp3)
            jax.config.update("jax_custom_vjp3", True)
        cube = jax.custom_vjp(lambda x: x**3)
        cube.defvjp(lambda x: (cube(x), x), lambda x, bar: (3 * x**2 * bar,))
        with pytest.raises(TypeError, match=r"hessian\(mode='reverse'\)"):
            trace_update(ab.autotune(), loss_of(cube))
        assert fallback(ab.minimize, loss_of(cube)) == "reverse mode"
