"""Accelerators multiply matrices with fewer digits than their dtype has, unless told otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from adagb2_jax.problem import compilation

MATRIX = np.random.default_rng(0).normal(size=(90, 70)).astype(np.float32)


def products(solve, size):
    def residuals(x, y):
        return jnp.tanh(MATRIX[:, :size] @ x) - y

    def loss(x, y):
        return residuals(x, y) @ residuals(x, y)

    fun = residuals if solve is ab.least_squares else loss
    solution = jax.jit(lambda y: solve(fun, np.zeros(size), args=(y,)).x.sum())
    exported = jax.export.export(jax.jit(jax.grad(solution)), platforms=["cuda", "tpu"])
    return [line for line in exported(MATRIX[:, 0]).mlir_module().splitlines() if "dot_gen" in line]


@pytest.mark.parametrize(("solve", "size"), [(ab.minimize, 70), (ab.least_squares, 3)])
def test_the_loss_is_traced_at_the_highest_precision(solve, size):
    lines = [line for line in products(solve, size) if "stablehlo" in line]
    assert lines
    assert all("HIGHEST" in line for line in lines)


def test_a_precision_that_the_user_has_chosen_stands():
    seen = []

    def loss(x):
        seen.append(jax.config.jax_default_matmul_precision)
        return x @ x

    with jax.default_matmul_precision("bfloat16"):
        jax.eval_shape(lambda: ab.minimize(loss, np.ones(2)))
    assert set(seen) == {"bfloat16"}


def test_no_option_for_a_cpu_reaches_another_backend(monkeypatch):
    assert compilation.options(jnp.ones(1), level=0)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert not compilation.options(jnp.ones(1), level=0)
    with jax.default_device(jax.devices("cpu")[0]):
        assert compilation.options(jnp.ones(1), level=0)


@pytest.mark.parametrize("bits", [10, 7], ids=["TF32", "bfloat16"])
@pytest.mark.parametrize("size", [4, 70], ids=["dense", "newton-cg"])
def test_a_loss_that_is_coarser_than_its_dtype_succeeds(bits, size):
    def residuals(x, matrix, y, bits):
        matrix, x = (jax.lax.reduce_precision(v, 8, bits) for v in (matrix, x))
        return jnp.tanh(matrix @ x) - y

    def fit(matrix, y, bits):
        return ab.least_squares(lambda x: residuals(x, matrix, y, bits), np.zeros(size))

    rng = np.random.default_rng(size)
    matrices = rng.normal(size=(16, 200, size)) / size**0.5 / 2
    ys = np.tanh(matrices @ rng.normal(size=size)) + 0.05 * rng.normal(size=(16, 200))
    fits = jax.vmap(lambda *data: fit(*data, bits))(matrices, ys)
    assert fits.success.all()
    for matrix, y, x, errors in zip(matrices, ys, fits.x, fits.standard_errors, strict=True):
        exact = scipy.optimize.least_squares(lambda x, a=matrix, y=y: np.tanh(a @ x) - y, x).x
        np.testing.assert_allclose(x, exact, atol=2.0**-bits * 4 * np.abs(exact).max())
        assert np.isfinite(errors).all()
