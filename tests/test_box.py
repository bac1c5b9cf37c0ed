"""Never outside the box, and every form of bounds."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.box import rounding
from tests import support

pytestmark = pytest.mark.core
DTYPES = [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64]


def one_step(x, grads, lower, upper, rate=1.0):
    tx = ab.adagb2(rate, lower=lower, upper=upper)
    updates, _ = tx.update(grads, tx.init(x), x)
    assert updates.dtype == grads.dtype
    return optax.apply_updates(x, updates)


@pytest.mark.lenient
@pytest.mark.optimized
@pytest.mark.parametrize("compile_", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.parametrize(
    ("dtype", "grad_dtype"),
    [(d, d) for d in DTYPES]
    + [(jnp.bfloat16, jnp.float32), (jnp.float32, jnp.bfloat16), (jnp.float32, jnp.float64)],
)
def test_no_entry_leaves_the_box(x64, dtype, grad_dtype, compile_):
    rng = np.random.default_rng(1)

    def scattered(least, most):
        return rng.choice([-1, 1], 100_000) * 10 ** rng.uniform(least, most, 100_000)

    lower = scattered(-7, 1)
    upper = lower + np.abs(lower) * 0.02 + np.abs(scattered(-4, 1))
    starts = np.stack([rng.uniform(lower, upper), np.full_like(lower, -100)]).astype(dtype)
    x, floor = (compile_(ab.project)(start, lower, upper) for start in jax.device_put(list(starts)))
    floor = np.asarray(floor)
    naive_misses = 0
    for rate in 1.0, 37.0, 0.3:
        grads = jax.device_put(scattered(-3, 4).astype(grad_dtype))
        naive_misses += np.sum(np.asarray(x) + (floor - np.asarray(x)) < floor)
        x = compile_(one_step)(x, grads, lower, upper, rate)
        exact = np.asarray(x).astype(np.float64)
        assert x.dtype == dtype
        assert np.all((lower <= exact) & (exact <= upper))
    assert naive_misses > 1000, "the cases must be ones where rounding matters"


@pytest.mark.parametrize("dtype", DTYPES[:2])
def test_a_step_is_rounded_by_more_than_a_cast(dtype):
    """XLA may drop a cast down and up again. It keeps it on a CPU, so no value can show this."""
    x = np.ones(2, dtype)
    assert "reduce_precision" in jax.jit(lambda x: one_step(x, x, 0.1, None)).lower(x).as_text()


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_a_compiler_may_drop_the_cast_that_ends_a_rounding(dtype):
    sizes = np.exp2(np.arange(-28, 18, 1 / 16, dtype=np.float32))
    values = np.concatenate([sizes, -1.5 * sizes, np.float32([0, 65519, 65520, np.inf, np.nan])])
    traced = jax.make_jaxpr(lambda values: rounding.narrow(values, dtype))(values)
    *before, cast = traced.eqns
    uncast = traced.jaxpr.replace(eqns=before, outvars=cast.invars)
    (found,) = jax.jit(lambda values: jax.core.eval_jaxpr(uncast, traced.consts, values))(values)
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, rounding.narrow(values, dtype).astype(np.float32))


def test_two_steps_in_one_program_stay_inside():
    """XLA shows the second update its bfloat16 start unrounded, and adds to the rounded one."""
    tx, x = ab.adagb2(1e3, lower=1e-3), np.linspace(1, 9, 256).astype(jnp.bfloat16)

    def steps(x, *gradients):
        state = tx.init(x)
        for grads in gradients:
            updates, state = tx.update(grads, state, x)
            x = optax.apply_updates(x, updates)
        return x

    end = np.asarray(jax.jit(steps)(x, (x / 9000).astype(x.dtype), x), np.float64)
    assert 1e-3 <= end.min() <= end.max() < 0.2


@pytest.mark.optimized
def test_a_tiny_bound_is_respected_and_then_reached():
    path = [jnp.float32(1)]
    step = jax.jit(lambda x: one_step(x, jnp.float32(10), 1e-10, None, rate=100.0))
    for _ in range(4):
        path.append(step(path[-1]))
    assert all(x >= 1e-10 for x in path)
    assert path[-1] == 1e-10


@pytest.mark.optimized
@pytest.mark.parametrize("upper", [0.1, jnp.float32(0.1), np.float64(0.1), np.full(1, 0.1)])
@pytest.mark.parametrize("traced", [False, True])
def test_a_wider_bound_rounds_inward(upper, traced):
    x = jnp.ones(1, jnp.bfloat16)
    projected = (jax.jit(ab.project) if traced else ab.project)(x, None, upper)
    assert float(projected[0]) == 0.099609375


@pytest.mark.optimized
def test_bounds_that_underflow_or_overflow_round_inward(x64):
    assert float(ab.project(jnp.float32(0), np.float64(1e-50))) >= 1e-50
    assert float(ab.project(jnp.float16(-np.inf), -1e6)) == -65504


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_python_number_pins_any_dtype(x64, dtype):
    step = jax.jit(lambda x, grads: one_step(ab.project(x, 0.1, 0.1), grads, 0.1, 0.1))
    x = step(np.ones(2, dtype), np.array([1, -1], dtype))
    assert np.all(np.asarray(x) == np.asarray(0.1, dtype))


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_outside_is_inside_after_one_update_or_two(x64, dtype):
    rng = np.random.default_rng(2)
    lower, x, grads = ((scale * rng.normal(size=5000)).astype(dtype) for scale in (1, 30, 1))
    upper, step = (lower + 4).astype(dtype), jax.jit(one_step)
    x1 = np.asarray(step(x, grads, lower, upper))
    assert np.all((lower <= x1) & (x1 <= upper))
    assert np.all(np.asarray(step(step(x, grads, lower, lower), grads, lower, lower)) == lower)


def test_the_way_back_into_the_box_does_not_fill_the_accumulator():
    tx, x = ab.adagb2(lower=0.0), jnp.array([-1000.0])
    assert tx.update(jnp.ones(1), tx.init(x), x)[1].sum_of_squares == 0.1


def three_steps(lower):
    return support.train(ab.adagb2(lower=lower), support.start(), 3)[0]


@functools.cache
def three_steps_above_zero():
    return three_steps(0.0)


@pytest.mark.parametrize(
    "lower",
    [
        0,
        np.float64(0),
        np.zeros(()),
        jnp.zeros((), jnp.int32),
        {"bias": 0, "kernel": 0.0},
        {"bias": [0, 0, 0, 0], "kernel": [[0, 0]] * 4},
        {"bias": np.zeros(4, int), "kernel": np.zeros(2)},
        {"bias": (0.0,) * 4, "kernel": jnp.zeros((4, 1))},
        ab.by_path({"*": 0}),
    ],
)
def test_every_form_of_a_bound_gives_the_same_iterates(lower):
    expected = three_steps_above_zero()
    assert expected["kernel"].min() < 1e-3, "the bound must matter"
    # An array of bounds makes another program, in which XLA may fuse another multiply and add.
    for found in three_steps(lower), jax.jit(three_steps)(lower):
        chex.assert_trees_all_close(found, expected, rtol=2e-7, atol=1e-7)


def test_none_frees_a_subtree_or_an_entry_and_a_list_may_be_a_tree():
    params = {"layers": [-jnp.ones(2), -jnp.ones(2)], "head": -jnp.ones(2), "filtered": None}
    projected = ab.project(params, {"layers": [0, None], "head": [None, 0], "filtered": 0})
    expected = {"layers": [[0, 0], [-1, -1]], "head": [-1, 0], "filtered": None}
    assert jax.tree.map(lambda x: x.tolist(), projected) == expected


def test_by_path_matches_whole_parts_and_the_first_pattern_wins():
    layer = {"kernel": -9.0, "kernel_scale": -9.0}
    bound = ab.by_path({"layers/0/kernel": None, "layers/*/kernel": 0.0, "head": -1.0})
    projected = ab.project({"layers": [layer, layer], "head": layer}, bound)
    assert jax.tree.map(float, projected) == {
        "layers": [layer, {"kernel": 0, "kernel_scale": -9}],
        "head": {"kernel": -1, "kernel_scale": -1},
    }


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ({"bias": 1, "kernel": 0}, 0.5, r"params\['bias'\].*lower is greater"),
        (0, {"bias": jnp.array([1.0, 1, -1, 1]), "kernel": 1}, r"\['bias'\] at index \(2,\)"),
        (None, {"bias": 1, "kernel": np.nan}, r"params\['kernel'\].*NaN"),
        (np.inf, None, "No finite float32"),
        ({"bias": np.zeros(3), "kernel": 0}, None, r"params\['bias'\] has shape \(3,\)"),
        ({"bias": np.zeros((4, 4)), "kernel": 0}, None, r"params\['bias'\] has shape"),
        ({"bias": 0}, None, r"no entry for params\['kernel'\]"),
        ({"bias": 0, "kernel": 0, "gain": 0}, None, "'gain'"),
        ({"bias": {"deep": 0}, "kernel": 0}, None, r"does not fit params\['bias'\]"),
        ({"bias": 0, "kernel": [[0], [0, 0]]}, None, r"params\['kernel'\] is not a rectangular"),
        (ab.by_path({"kernal": 0}), None, "'kernal'.*bias, kernel"),
    ],
)
def test_bad_bounds_name_the_leaf_even_inside_jit(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(ab.adagb2(lower=lower, upper=upper).init)(support.start())


@pytest.mark.parametrize("lower", ["0", 1j, True, lambda params: 0])
def test_bounds_of_the_wrong_kind_are_refused(lower):
    with pytest.raises(TypeError, match="lower for params"):
        ab.project(jnp.ones(2), lower)


def test_a_box_between_two_floats_is_refused():
    with pytest.raises(ValueError, match="No finite bfloat16 number"):
        ab.project(jnp.ones(1, jnp.bfloat16), jnp.float32(0.1), jnp.float32(0.1))


@pytest.mark.optimized
@pytest.mark.parametrize("lower", [2.0, np.nan])
def test_bad_traced_bounds_show_as_nan(lower):
    x = jnp.ones(2)
    assert jnp.isnan(jax.jit(one_step)(x, x, lower, 1.0)).all()
    assert jnp.isnan(jax.jit(ab.project)(x, lower, 1.0)).all()
    assert jnp.isnan(jax.jit(ab.criticality)(x, x, lower, 1.0))


def test_criticality_is_the_projected_gradient_norm(x64):
    x, g = np.random.default_rng(3).normal(size=(2, 50))
    x = x.clip(-1, 0.5)
    expected = np.linalg.norm((x - g).clip(-1, 0.5) - x)
    np.testing.assert_allclose(
        ab.criticality([x[:20], x[20:]], [g[:20], g[20:]], -1, 0.5), expected
    )


@pytest.mark.optimized
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("dtype", DTYPES[1:])
def test_subnormal_bounds_round_inward(x64, dtype, traced):
    tiny = float(jnp.finfo(dtype).tiny)
    bound = np.array([tiny / 4, -tiny / 4, 0.0, -0.0, 2 * tiny]).astype(dtype)
    project, ones = jax.jit(ab.project) if traced else ab.project, jnp.ones(5, dtype)
    assert np.float64(project(-ones, bound)).tolist() == [tiny, 0, 0, 0, 2 * tiny]
    assert np.float64(project(ones, None, bound)).tolist() == [0, -tiny, 0, 0, 2 * tiny]


@pytest.mark.optimized
def test_a_python_number_that_underflows_still_bounds_and_pins():
    assert float(ab.project(jnp.float32(-1), 1e-50)) >= 1e-50
    assert float(ab.project(jnp.float16(1), None, -1e-50)) <= -1e-50
    assert ab.project(jnp.float32(1), 1e-50, 1e-50) == 0
    assert jax.grad(lambda lower: ab.project(jnp.float32(-1), lower))(0.0) == 1


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", DTYPES[1:])
def test_iterates_that_run_into_a_subnormal_bound_stay_inside(x64, dtype):
    tiny = float(jnp.finfo(dtype).tiny)
    sizes = np.append(tiny * 2 ** np.linspace(0, 70, 499), 1.0)
    sign = np.repeat([1.0, -1.0], 500)
    lower, upper = np.where(sign > 0, tiny / 4, -np.inf), np.where(sign > 0, np.inf, -tiny / 4)
    x, step = jnp.asarray(sign * np.tile(sizes, 2), dtype), jax.jit(one_step)
    for _ in range(12):
        x = step(x, jnp.asarray(10 * sign, dtype), lower, upper, 100.0)
        assert np.all(sign * np.float64(x) >= tiny)
    assert np.all(np.abs(np.float64(x)[:499]) < 2 * tiny), "they must have reached the bound"


def test_minimize_stays_above_a_subnormal_bound():
    x = ab.minimize(lambda x: jnp.sum((x + 1) ** 2), jnp.ones(2), lower=1e-38).x
    assert np.all((np.float64(x) >= 1e-38) & (np.float64(x) < 1e-6))
