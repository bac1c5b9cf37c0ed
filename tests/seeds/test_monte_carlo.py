import functools
import os

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.seeds import memory
from tests import reference


def fun(x, key):
    return jnp.sum((x - jnp.array([-1.0, 0.5]) + jax.random.normal(key, (2,))) ** 2)


def random_start(key):
    return jax.random.uniform(key, (2,))


def position(x, *args):
    return x


def run(**changes):
    settings = {"fun": fun, "x0": random_start, "key": jax.random.key(0), "lower": 0.0}
    settings |= {"num_seeds": 6, "num_steps": 20, "metrics": {"x": position}}
    return ab.monte_carlo(**settings | changes)


@pytest.mark.core
def test_curves_follow_the_paper(x64):
    matrix = np.array([[3.0, 1.0], [1.0, 2.0]])
    runs = run(
        fun=lambda x, _: x @ matrix @ x / 2 + x[0] - x[1],
        x0=[2, 2],
        optimizer=functools.partial(ab.adagb2, curvature=ab.curvature.hessian()),
        record_every=3,
    )
    path = reference.iterates(
        lambda x, _: matrix @ x + [1, -1], lambda _: matrix, np.full(2, 2.0), 0, np.inf, 0.1, 20
    )
    recorded = np.vstack([[2, 2], path])[::3]
    assert runs.steps.tolist() == [0, 3, 6, 9, 12, 15, 18]
    np.testing.assert_allclose(runs.x, np.tile(path[-1], (6, 1)), atol=1e-12)
    np.testing.assert_allclose(runs.mean("x"), recorded, atol=1e-12)
    directions = np.maximum(recorded - recorded @ matrix - [1, -1], 0) - recorded
    np.testing.assert_allclose(
        runs.mean("criticality"), np.linalg.norm(directions, axis=1), atol=1e-12
    )
    np.testing.assert_array_equal(runs.mean("evaluations"), 1 + 3 * runs.steps)
    assert np.all((runs.status == ab.Status.MAX_STEPS) & (runs.num_steps == 20))


def test_samples_differ_between_seeds_and_steps():
    draws = run(
        fun=lambda x, key: jax.random.normal(key) + 0 * x.sum(), num_seeds=50, num_steps=300
    )
    losses = draws.history["loss"]
    assert len(np.unique(losses)) > 0.99 * losses.size
    np.testing.assert_allclose([losses.mean(), losses.std()], [0, 1], atol=0.03)
    np.testing.assert_allclose(
        draws.quantile("loss", [0.1, 0.9]), np.quantile(losses, [0.1, 0.9], 0)
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"num_seeds": 11},
        {"chunk_size": 4},
        {"record_every": 5},
        {"key": jax.random.PRNGKey(0)},
        {"mesh": (4,)},
        {"mesh": (2,), "chunk_size": 3},
    ],
    ids=str,
)
def test_a_seed_does_not_depend_on_its_company(changes):
    if "mesh" in changes:
        changes = {**changes, "mesh": jax.make_mesh(changes["mesh"], ("seeds",))}
    expected, found = run(), run(**changes)
    np.testing.assert_allclose(found.x[:6], expected.x, atol=1e-6)
    np.testing.assert_allclose(
        found.history["loss"][:6], expected.history["loss"][:, found.steps], rtol=1e-5
    )


def test_a_seed_that_turns_nan_stops_and_harms_no_other():
    def fragile(x, key):
        breaks = jax.random.bernoulli(jax.random.fold_in(key, 1), 0.03)
        return fun(x, key) * jnp.where(breaks, jnp.nan, 1)

    sound, runs = run(num_seeds=16), run(fun=fragile, num_seeds=16)
    broken = runs.status == ab.Status.NOT_FINITE
    assert 2 < broken.sum() < 14
    np.testing.assert_allclose(runs.x, sound.history["x"][np.arange(16), runs.num_steps], atol=1e-6)
    assert np.all(runs.num_steps[~broken] == 20)
    assert np.isnan(runs.history["loss"][broken, -1]).all()
    np.testing.assert_array_equal(runs.diverged, broken)
    with pytest.warns(RuntimeWarning, match=f"{broken.sum()} of 16 seeds diverged") as caught:
        mean = runs.mean("loss")
    assert caught[0].filename == __file__
    np.testing.assert_allclose(mean[-1], sound.history["loss"][~broken, -1].mean(), 1e-5)


def test_when_every_seed_stops_the_summaries_are_nan():
    runs = run(fun=lambda x, key: jnp.nan * x.sum())
    for summary in runs.mean, functools.partial(runs.quantile, q=[0.5]):
        with pytest.warns(RuntimeWarning, match="6 of 6 seeds"):
            assert np.isnan(summary("loss")).all()
    with pytest.raises(KeyError, match="criticality"):
        runs.mean("los")


@pytest.mark.lenient
def test_a_plain_optax_optimizer_is_projected():
    noisy_sgd = optax.chain(optax.add_noise(0.0, 0.0, jax.random.key(0)), optax.sgd(0.25))
    runs = run(fun=lambda x, _: x[0] - x[1], x0=[1.0, 0.0], optimizer=noisy_sgd, chunk_size=4)
    np.testing.assert_array_equal(runs.x, [[0, 5]] * 6)


def test_a_second_call_does_not_trace_again():
    traces = []

    def counted(x, key, shift):
        traces.append(1)
        return fun(x + shift, key)

    def call(value, **changes):
        optimizer = functools.partial(ab.adagb2, 0.5)
        run(fun=counted, args=(value,), lower=value, optimizer=optimizer, **changes)

    call(0.0, num_steps=200)
    traces.clear()
    call(1.0, num_steps=300, key=jax.random.key(1))
    assert not traces


@pytest.mark.core
def test_parameters_and_data_may_be_sharded_beside_the_seeds(x64):
    def loss(params, batch):
        return jnp.mean((batch @ params["w"] - 1) ** 2)

    def sharded(mesh):
        x0, data = {"w": jnp.zeros(4)}, jax.random.normal(jax.random.key(1), (32, 4))
        if mesh is not None:
            x0, data = jax.device_put((x0, data), jax.NamedSharding(mesh, jax.P("model")))
        oracle, rule = ab.oracles.minibatch(loss, 8), ab.steps.newton_cg(memory_size=0)
        optimizer = functools.partial(ab.adagb2, curvature=ab.curvature.hessian(), step=rule)
        return run(fun=oracle, x0=x0, args=(data,), mesh=mesh, optimizer=optimizer, metrics=None)

    mesh = jax.make_mesh((2, 2), ("seeds", "model"))
    chex.assert_trees_all_close(sharded(mesh).x, sharded(None).x, atol=1e-9)


def test_the_progress_bar_can_be_seen_and_switched_off(capsys, monkeypatch):
    import tqdm

    real = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **settings: real(**{**settings, "delay": 0}))
    run(progress=False)
    assert not capsys.readouterr().err
    run()
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"num_seeds": 0}, ValueError, "num_seeds must be at least 1"),
        ({"num_steps": -1}, ValueError, "num_steps"),
        ({"record_every": 0}, ValueError, "record_every"),
        ({"chunk_size": 2.5}, TypeError, "chunk_size"),
        ({"fun": lambda x, key: x}, ValueError, "scalar loss"),
        ({"key": jax.random.split(jax.random.key(0))}, TypeError, "one JAX key"),
        ({"metrics": position}, TypeError, "dict"),
        ({"metrics": {"loss": position}}, ValueError, "Rename"),
        ({"mesh": 4}, TypeError, "make_mesh"),
        ({"upper": -1.0}, ValueError, "lower is greater"),
        ({"checkpoint": True}, TypeError, "path of a file"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        run(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        # A record is 5 float32, and a seed ends with x, a status and a count: 4 more.
        ({"num_seeds": 10**9}, "1,000,000,000 seeds with 21 records each need at least 436 GB"),
        ({"num_seeds": 10**9, "chunk_size": 1}, "436 GB of memory, and only 16 GB is free"),
        ({"num_steps": 10**9}, "6 seeds with 1,000,000,001 records each need at least 128 GB"),
        ({"num_seeds": 10**8, "record_every": 20}, "100,000,000 runs at once.*Give a chunk_size"),
    ],
)
def test_what_cannot_fit_is_refused_at_once_with_its_size(monkeypatch, tmp_path, changes, message):
    monkeypatch.setattr(memory, "free_on_host", lambda: 16e9)
    with pytest.raises(ValueError, match=message):
        run(**changes)
    with pytest.raises(ValueError, match="need at least"):
        run(**changes, checkpoint=tmp_path / "run.npz")
    assert not list(tmp_path.iterdir())


def test_the_free_memory_heeds_a_container_and_a_limit_of_the_process(monkeypatch):
    resource = pytest.importorskip("resource")
    assert 0 < memory.free_on_host() < 2**50
    files = {"/proc/meminfo": "MemTotal: 99 kB\nMemAvailable: 8 kB\nSwapFree: 2 kB\n"}
    limits = dict.fromkeys([resource.RLIMIT_AS, resource.RLIMIT_DATA], (resource.RLIM_INFINITY, 0))
    monkeypatch.setattr(memory, "_text", lambda file: files.get(os.path.normpath(file), ""))
    monkeypatch.setattr(resource, "getrlimit", limits.get)
    assert memory.free_on_host() == 10240
    files["/proc/self/cgroup"] = "0::/job/step\n"
    files |= {"/sys/fs/cgroup/job/step/memory.max": "max", "/sys/fs/cgroup/job/memory.max": "9000"}
    assert memory.free_on_host() == 9000
    files["/proc/self/status"], limits[resource.RLIMIT_AS] = "VmSize:\t 1 kB\n", (5024, 0)
    assert memory.free_on_host() == 4000


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(run)()


@pytest.mark.parametrize("is_drawn", [False, True])
def test_every_leaf_of_a_start_of_numbers_is_trained(is_drawn):
    start = {"w": np.array([1, 2]), "mask": np.array([True, False])}

    def loss(p, _):
        return jnp.sum(p["w"] * p["mask"])

    settings = {"optimizer": optax.sgd(0.25), "num_steps": 1, "lower": None, "metrics": None}
    with pytest.warns(RuntimeWarning, match="trained as a float.*mask"):
        runs = run(fun=loss, x0=(lambda _: start) if is_drawn else start, **settings)
    np.testing.assert_array_equal(runs.x["w"][0], [0.75, 2])
    np.testing.assert_array_equal(runs.x["mask"][0], [0.75, -0.5])


def test_a_mask_that_cannot_be_a_float_is_carried():
    start = {"w": np.array([1, 2]), "mask": np.array([True, False])}

    def loss(p, _):
        return jnp.sum(jnp.where(~p["mask"], p["w"], 0))

    runs = run(fun=loss, x0=start, optimizer=optax.sgd(0.25), num_steps=1, metrics=None)
    np.testing.assert_array_equal(runs.x["w"][0], [1, 1.75])
    assert runs.x["mask"].dtype == bool
