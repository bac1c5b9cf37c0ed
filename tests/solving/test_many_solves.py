"""Many solves under `vmap`, which a CPU takes in turn inside one kernel, or else in blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adagb2_jax as ab
from adagb2_jax.problem.lanes import kernel
from tests import support

COUNT = 300
RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(8, 3)).astype(np.float32)
TARGETS = RNG.normal(size=(COUNT, 8)).astype(np.float32)
EXPECTED = np.array([scipy.optimize.nnls(MATRIX, y)[0] for y in TARGETS])


def fit(y, upper=None):  # The data reach the loss by closure, and so through no argument.
    return ab.least_squares(lambda p: MATRIX @ p - y, jnp.ones(3), lower=0, upper=upper)


@pytest.fixture(params=["in one kernel", "in blocks"])
def each_order(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(kernel, "IS_AVAILABLE", False)


@pytest.mark.core
def test_each_result_is_in_its_own_place_and_has_its_derivative(each_order):
    targets = TARGETS.copy()
    targets[[0, 70, -1], 0] = np.nan
    fits, changes = jax.jvp(jax.vmap(lambda y: fit(y)[:5]), (targets,), (TARGETS,))
    is_sound = ~np.isnan(targets[:, 0])
    np.testing.assert_array_equal(fits[4], np.where(is_sound, 0, ab.Status.NOT_FINITE))
    # The solution is in proportion to the data, so it is its own derivative along them.
    for found in fits[0], changes[0]:
        np.testing.assert_allclose(found[is_sound], EXPECTED[is_sound], atol=1e-4)


def test_nested_vmaps_map_different_inputs(each_order):
    uppers, targets = np.float32([0.05, 0.2, 9]), TARGETS[:100].reshape(2, 50, 8)
    over_uppers = jax.vmap(jax.vmap(fit, (0, None)), (None, 0))
    found = jax.vmap(over_uppers, (0, None))(targets, uppers).x
    for a, b, c in np.ndindex(2, 3, 50):
        bounds = 0, uppers[b]
        expected = scipy.optimize.lsq_linear(MATRIX, targets[a, c], bounds, method="bvls").x
        np.testing.assert_allclose(found[a, b, c], expected, atol=1e-4)


@pytest.mark.parametrize("size", [2, 12])
def test_lanes_in_every_phase_end_as_they_would_alone(x64, size):
    def solve(x0):
        return ab.minimize(_double_wells, x0, lower=-2, upper=2)

    # Every fifth start leads to a saddle, which only a verification leaves.
    starts = np.random.default_rng(size).uniform(-2, 2, (COUNT, size))
    starts[::5, 0] = 0
    batch = jax.vmap(solve)(starts)
    assert batch.success.all()
    np.testing.assert_allclose(np.abs(batch.x), 1, rtol=1e-8)
    for lane in 0, 1, 99, 100, COUNT - 1:
        np.testing.assert_allclose(batch.x[lane], solve(starts[lane]).x, rtol=1e-8)


def _double_wells(x):
    return jnp.sum((x**2 - 1) ** 2)


def test_slow_solves_hold_up_only_their_block(x64):
    points = []

    def count(x):
        points.append(len(x))
        return np.zeros(len(x), np.float32)

    def loss(x):
        nothing = jax.ShapeDtypeStruct((), np.float32)
        zero = jax.pure_callback(
            count, nothing, jax.lax.stop_gradient(x), vmap_method="expand_dims"
        )
        return support.rosenbrock(x) + zero.astype(x.dtype)

    starts = np.full((1280, 2), 1 + 1e-4)
    starts[::640] = -8, 8
    batch = jax.vmap(lambda x0: ab.minimize(loss, x0))(starts)
    assert batch.success.all()
    assert batch.num_steps[0] > 10 * batch.num_steps[1]
    # One vmap would evaluate every lane in each step of the slowest.
    assert sum(points) < len(starts) * batch.num_steps[0] / 2


@pytest.mark.core
def test_a_loss_may_name_the_axis():
    def solve(x0):
        return ab.minimize(lambda x: (x - jnp.float32(jax.lax.axis_index("lanes"))) ** 2, x0).x

    found = jax.vmap(solve, axis_name="lanes")(jnp.full(COUNT, 0.5))
    np.testing.assert_allclose(found, np.arange(COUNT), atol=1e-3)


@pytest.mark.core
@pytest.mark.parametrize("is_placed", [True, False], ids=["device_put", "in_shardings"])
def test_sharded_lanes_are_not_gathered(is_placed):
    mesh = jax.make_mesh((2,), ("fits",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2])
    split = jax.NamedSharding(mesh, jax.P("fits"))
    targets = jax.device_put(TARGETS, split) if is_placed else TARGETS
    program = jax.jit(jax.vmap(lambda y: fit(y).x), in_shardings=split).lower(targets).compile()
    assert "all-gather" not in program.as_text()
    np.testing.assert_allclose(program(targets), EXPECTED, atol=1e-4)


@pytest.mark.core
@pytest.mark.parametrize("count", [1, 3])
def test_each_device_of_a_shard_map_has_its_kernel(count):
    devices = jax.devices()[:count]
    mesh = jax.make_mesh((count,), ("fits",), (jax.sharding.AxisType.Auto,), devices=devices)
    specs = {"in_specs": jax.P("fits"), "out_specs": jax.P("fits")}
    solve = jax.jit(jax.shard_map(jax.vmap(lambda y: fit(y).x), mesh=mesh, **specs)).lower(TARGETS)
    assert ("xla_cpu_small_call" in solve.as_text()) == kernel.IS_AVAILABLE
    np.testing.assert_allclose(solve.compile()(TARGETS), EXPECTED, atol=1e-4)


def test_an_accelerator_takes_all_lanes_at_once():
    solve = jax.jit(jax.vmap(lambda y: fit(y).x)).trace(TARGETS)
    for platform in "cpu", "cuda", "tpu":
        text = solve.lower(lowering_platforms=(platform,)).as_text()
        # Each lane has its own 3 by 3 matrix.
        assert (f"tensor<{COUNT}x3x3xf32>" in text) == (platform != "cpu")


@pytest.mark.core
def test_an_exported_batch_may_be_split_later():
    exported = jax.export.export(jax.jit(jax.vmap(lambda y: fit(y).x)))(TARGETS)
    assert "xla_cpu_small_call" not in exported.mlir_module()
    mesh = jax.make_mesh((2,), ("fits",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2])
    targets = jax.device_put(TARGETS, jax.NamedSharding(mesh, jax.P("fits")))
    np.testing.assert_allclose(jax.jit(exported.call)(targets), EXPECTED, atol=1e-4)


def test_an_exported_batch_may_have_any_length():
    def solve(y):
        return ab.minimize(lambda x: jnp.sum((x - y) ** 2), jnp.zeros(8), quasi_newton=True).x

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count, 8"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(batch)
    np.testing.assert_allclose(exported.call(TARGETS[:5]), TARGETS[:5], atol=1e-4)


def test_an_exported_solve_may_have_any_number_of_data():
    def mean(y):
        return ab.minimize(lambda x, y: jnp.sum((x - y) ** 2), 0.0, args=(y,)).x

    data = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count"), np.float32)
    exported = jax.export.export(jax.jit(mean))(data)
    np.testing.assert_allclose(exported.call(TARGETS[0]), TARGETS[0].mean(), atol=1e-5)


@pytest.mark.core
def test_float64_may_be_enabled_inside_jit(each_order):
    matrix, expected = np.float64(MATRIX), np.linalg.lstsq(np.float64(MATRIX), TARGETS.T)[0].T

    def solve(y):
        return ab.least_squares(lambda p, a: a @ p - y, np.ones(3), args=(matrix,)).x

    @jax.jit
    def in_float64(targets):
        with jax.enable_x64(True):
            return jax.vmap(solve)(targets.astype(np.float64))

    np.testing.assert_allclose(np.asarray(in_float64(TARGETS)), expected, atol=1e-12)
