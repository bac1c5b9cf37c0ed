"""One kernel rests on a mark that is internal to XLA, so all that it may hold is tried in it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import adagb2_jax as ab
from adagb2_jax.problem import lanes, strong_zeros
from adagb2_jax.problem.lanes import kernel
from adagb2_jax.vectors import control, jaxprs

pytestmark = [
    pytest.mark.core,
    pytest.mark.lenient,
    pytest.mark.skipif(not kernel.IS_AVAILABLE, reason="This jaxlib takes blocks instead."),
]

# XLA gives arrays of 4,096 entries or more to its libraries.
LANES = np.random.default_rng(0).uniform(0.1, 0.9, (3, 4096))
UNARY = """
    abs cbrt ceil exp exp2 expm1 floor log log1p log2 negative round sign sqrt square isfinite acos
    asin asinh atan atanh cos cosh sin sinh tan tanh argmax argmin copy
"""


@jax.custom_vjp
def _doubled(x):
    return 2 * x


_doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def elementwise(x):
    y, z, whole = jnp.roll(x, 1), lax.complex(x, x), (100 * x).astype(jnp.uint32)
    key = jax.random.fold_in(jax.random.wrap_key_data(whole[:2]), whole[2])
    return [
        *(getattr(jnp, name)(x) for name in UNARY.split()),
        *(
            f(x)
            for f in (
                special.erf,
                special.erfc,
                special.digamma,
                special.erfinv,
                special.gammaln,
                lax.rsqrt,
            )
        ),
        *(
            jax.grad(lambda v, f=f: f(v).sum())(x[:99])
            for f in (special.digamma, jnp.tanh, jnp.asin)
        ),
        *(f(x, y) for f in (jnp.power, jnp.atan2, jnp.fmod, jnp.minimum, jnp.maximum, jnp.divide)),
        *(special.expit(x), jnp.acosh(1 + x), x**3, lax.clamp(0.2, x, y + 0.2), jax.nn.relu(x - y)),
        *((x < y) ^ (x >= 0.5), ~(x <= y) | (x > 0.3), (x == y) & (x != 0.5), jnp.any(x > 0.8)),
        *(whole << 2, whole >> 1, whole.astype(jnp.int32) >> 1, x.view(jnp.int32), jnp.all(x > 0)),
        *(
            jnp.exp(z.conj()).real,
            jnp.abs(z / (1 + z)),
            z[:99].sum().imag,
            jax.random.key_data(key),
        ),
        *(x.astype(jnp.bfloat16) * 2, _doubled(lax.stop_gradient(x))),
        jax.grad(lambda v: strong_zeros.with_strong_zeros(lambda u: (u * u / 3).sum(), v))(x[:9]),
    ]


def rearranged(x):
    index, knots = (4000 * x).astype(jnp.int32), jnp.linspace(0, 1, 50)
    return [
        *(x[index], x[index[0]], lax.dynamic_update_slice(x, x[:9], [index[1]]), jnp.pad(x, 2)),
        *(jnp.stack(jnp.split(x, 2)).T, jnp.concatenate([x, x]), jnp.unstack(x.reshape(2, -1))),
        *(jnp.tile(x, 2), jnp.interp(x, knots, knots**2), jnp.searchsorted(knots, x)),
        lax.cond(control.in_any_lane(x[0] > 0), lambda: x + 1, lambda: x),
        lax.switch(index[0] % 3, [lambda: x, lambda: 2 * x, lambda: jnp.ones_like(x)]),
        lax.while_loop(lambda v: v[0] < 9, lambda v: 2 * v, x),
        jnp.polyval(x[:40], x),
    ]


def reduced(x):
    a, cube, x = x.reshape(32, 128), x.reshape(8, 16, 32), x[:2048]
    whole = (100 * x).astype(jnp.int32)
    return [
        *(f(cube, axis) for f in (jnp.sum, jnp.max, jnp.min) for axis in (0, 2, (0, 2))),
        *(jnp.prod(a + 0.5, 0), whole.sum(), whole.max(), whole.min(), jnp.max(-x), jnp.sum(x[:0])),
        *(x @ x, a @ a[0], a[:, 0] @ a, a[:4] @ a[:5].T, a[:9] @ a[:9].T, a[:3, :2] @ a[:2, :3]),
        *((a[:4] @ a[:4].T)[1, 2], whole @ whole, (1j * x) @ (1j * x), a[:2, :0] @ a[:0, :3]),
        jnp.einsum("abc,dbc->ad", cube[:2], cube[:3]),
        jnp.einsum("bac,cbd->bad", cube[:2, :3, :4], cube[:4, :2, :5]),
        lax.dot_general(x[:5], x[:7], (((), ()), ((), ()))),
    ]


def in_lanes(function, inputs):
    """The results of a program that is one kernel, and whether it is."""
    lowered = jax.jit(jax.vmap(lambda x: lanes.run(lambda: function(x)))).lower(inputs)
    return lowered.compile()(inputs), "xla_cpu_small_call" in lowered.as_text()


@pytest.mark.parametrize("function", [elementwise, rearranged, reduced])
@pytest.mark.parametrize(
    "is_wide", [pytest.param(False, marks=pytest.mark.optimized), True], ids=["float32", "float64"]
)
def test_a_kernel_computes_what_vmap_does(function, is_wide):
    with jax.enable_x64(is_wide):
        inputs = jnp.asarray(LANES)
        found, is_one_kernel = in_lanes(function, inputs)
        expected = jax.jit(jax.vmap(function))(inputs)
    assert is_one_kernel
    for index, pair in enumerate(zip(*map(jax.tree.leaves, (found, expected)), strict=True)):
        assert pair[0].dtype == pair[1].dtype
        tolerance = 1e-12 if is_wide else 2e-5
        np.testing.assert_allclose(*np.complex128(pair), tolerance, tolerance, err_msg=f"{index}")


@pytest.mark.optimized
def test_a_nan_passes_through_each_reduction():
    inputs = np.where(np.arange(2048) == 99, np.nan, LANES[:, :2048])
    found, is_one_kernel = in_lanes(lambda x: jnp.stack([x.sum(), x.max(), x.min()]), inputs)
    assert is_one_kernel
    assert np.isnan(found).all()


@pytest.mark.optimized
@pytest.mark.parametrize(("dtype", "limit"), [("float32", 2**10), ("float64", 2**20)])
def test_sines_keep_their_digits_at_any_size_and_beside_their_zeros(dtype, limit):
    rng, shape = np.random.default_rng(0), (64, 256)
    sizes = limit * np.logspace(-8, 0, 64)[:, None]
    zeros = np.pi / 2 * rng.integers(-limit // 2, limit // 2, shape)
    beyond = np.logspace(0, 30, 256) * np.ones((2, 1))
    beyond[1, :3] = np.nan, np.inf, -np.inf
    tiny = np.resize([0.0, -0.0, 1e-30, -1e-30], (1, 256))
    inputs = np.concatenate([sizes * rng.uniform(-1, 1, shape), zeros, beyond, tiny]).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        found, is_one_kernel = in_lanes(lambda x: (jnp.sin(x), jnp.cos(x)), inputs)
    assert is_one_kernel
    for values, function in zip(found, (np.sin, np.cos), strict=True):
        with np.errstate(invalid="ignore"):
            expected = function(inputs.astype(float))
        np.testing.assert_allclose(values, expected, rtol=2 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(np.signbit(found[0][-1]), np.signbit(tiny[0]))


def test_those_functions_take_every_primitive_that_a_kernel_may_hold():
    def every(x):
        return lanes.run(lambda: [f(x) for f in (elementwise, rearranged, reduced)])

    traced = jax.make_jaxpr(every)(LANES[0])
    used = {equation.primitive.name for equation in jaxprs.equations(traced.jaxpr)}
    in_some_versions = {"log2", "one_minus_square", "polynomial", "stack", "tile", "unstack"}
    under_transformations = {"closed_call", "pvary", "reshard"}
    assert kernel._PRIMITIVES - used <= in_some_versions | under_transformations


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        jnp.fft.fft,
        jnp.flip,
        lambda x: x.at[(9 * x).astype(jnp.int32)].add(x),
        lambda x: jnp.linalg.solve(x[:9].reshape(3, 3), x[:3]),
        lambda x: x.reshape(64, 64) @ x.reshape(64, 64),
        lambda x: x.astype(jnp.bfloat16) @ x.astype(jnp.bfloat16),
        jnp.sum,
        lambda x: x[:, None] * x[:100],
    ],
    ids=["sort", "fft", "flip", "scatter", "solve", "product", "half", "long sum", "large array"],
)
def test_what_needs_a_library_stays_outside(function):
    found, is_one_kernel = in_lanes(function, jnp.asarray(LANES))
    assert not is_one_kernel
    np.testing.assert_array_equal(found, jax.jit(jax.vmap(function))(LANES))


@pytest.mark.optimized
def test_operands_that_are_unused_constant_or_alike():
    @jax.jit
    def program(x, dead):
        constant, alike = jnp.ones(4) * 3, x + 0

        def function():
            carry = lax.fori_loop(0, 5, lambda _, c: (c[0] * constant, c[1] + 1), (x, dead))
            return carry[0] + alike, x

        return lanes.run(function)

    found, same = program(jnp.arange(4.0), jnp.ones(2))
    np.testing.assert_array_equal(found, np.arange(4) * (3**5 + 1))
    np.testing.assert_array_equal(same, np.arange(4))


@pytest.mark.optimized
def test_a_solve_of_constants_alone():
    found = jax.jit(lambda: ab.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), upper=1))()
    np.testing.assert_array_equal(found.x, [1, 1])


@pytest.mark.parametrize("extra", [jax.random.key(0), jnp.zeros(0)], ids=["a key", "empty"])
def test_an_operand_without_a_first_number(extra):
    first = jax.random.key_data if extra.size else jnp.copy
    found = jax.jit(lambda x, extra: lanes.run(lambda: (x + 1, first(extra))))(1.0, extra)
    assert found[0] == 2


def test_no_lanes():
    assert in_lanes(jnp.sum, jnp.zeros((0, 3)))[0].shape == (0,)
