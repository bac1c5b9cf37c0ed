"""Running a sweep. What is done with its results is in test_analysis.py."""

import contextlib
import functools
import math
import pathlib
import shutil
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import tqdm

import adagb2_jax as ab
from adagb2_jax.seeds import ensemble, jaxprs
from adagb2_jax.seeds.checkpoint import fingerprint
from tests.seeds import study
from tests.seeds.study import GRID, SGD_GRID, SIZES, TARGET, arrays, run, setup

ROOT = pathlib.Path(__file__).parents[2]
FIXTURE = ROOT / "tests" / "fixtures" / "sweep_v4.npz"


@contextlib.contextmanager
def counting_loops(monkeypatch):
    """Lists each loop that is traced for compiling, by the shape of its chunk."""
    loops, batched = [], ensemble._batched

    def counted(kernel, values):
        start, advance, record = batched(kernel, values)
        return start, lambda runs: (loops.append(runs.status.shape), advance(runs))[1], record

    with monkeypatch.context() as patch:
        patch.setattr(ensemble, "_batched", counted)
        yield loops


def assert_same(found, expected, **tolerances):
    check = chex.assert_trees_all_close if tolerances else chex.assert_trees_all_equal
    check(list(map(arrays, found)), list(map(arrays, expected)), **tolerances)


def plain(rate, **changes):
    """SGD on x^2 / 2 from 1, which has no random numbers to compile. Step k is (1 - rate)^k."""
    return {"fun": lambda x, key: x**2 / 2, "x0": 1.0, "optimizer": optax.sgd(rate), **changes}


@pytest.mark.core
def test_a_cell_is_the_monte_carlo_call_and_one_that_diverges_harms_no_other():
    found = run()
    assert found.grid == {"rate": (0.1, 0.5, 1e12), "method": ("adagb2", "sgd"), "noise": (0, 0.3)}
    settings = {"rate": 0.5, "method": "adagb2", "noise": 0.3}
    expected = ab.monte_carlo(**setup(**settings), key=jax.random.key(0), **SIZES)
    assert_same([found.sel(**settings)], [expected], rtol=1e-5, atol=1e-6)
    assert len(np.unique(expected.x[:, 0])) == 4
    for rate in 0.1, 0.5:
        exact = TARGET + (1 - rate) ** 12 * (np.array([1, 3]) - TARGET)
        np.testing.assert_allclose(found.sel(rate=rate, method="sgd", noise=0).x[3], exact, 1e-5)
    for runs in found.sel(method="sgd"):
        assert (runs.diverged == (runs.settings["rate"] == 1e12)).all()


def test_seeds_have_the_same_noise_in_every_cell():
    # The first gradient is (-1, 4 - noise) + noise xi, whatever the method and the rate.
    first = np.array([runs.history["criticality"][:, 0] for runs in run().sel(noise=0.3)])
    np.testing.assert_allclose(first[1::2], np.tile(first[1], (3, 1)), rtol=1e-6)
    assert first[1].std() > 0.05
    # SGD's error is linear in the noise, so equal streams make that of 0.6 twice that of 0.3.
    found = run(grid={**SGD_GRID, "noise": [0.3, 0.6]}).sel(method="sgd", rate=0.5)
    single, double = (runs.x - TARGET - runs.settings["noise"] for runs in found)
    np.testing.assert_allclose(double, 2 * single, atol=2e-3)


@pytest.mark.core
def test_floats_compile_nothing_yet_a_redefined_global_is_seen(monkeypatch):
    run()
    monkeypatch.setattr(study, "TARGET", TARGET + 1)
    with counting_loops(monkeypatch) as loops:
        grid = {**GRID, "rate": np.array([1.0, 0.2, 0.3]), "noise": jnp.array([0.0, 0.1])}
        moved = run(lambda **settings: setup(**settings), grid).sel(method="sgd", rate=1, noise=0)
        assert not loops
        np.testing.assert_allclose(moved.x[0], TARGET + 1)
        monkeypatch.setattr(study, "loss", lambda x, target: jnp.sum((x + target) ** 2) / 2)
        mirrored = run(grid={**grid, "method": ["sgd"]}).sel(method="sgd", rate=1, noise=0)
    np.testing.assert_allclose(mirrored.x[0], -TARGET - 1)
    assert loops == [(4, 6)]


def test_only_the_same_programs_have_the_same_identity():
    def identity(function):
        closed = jax.make_jaxpr(function)(np.ones(2, "f"), np.ones(2, "f"))
        return jaxprs.identity([jaxprs.opened(closed)]), str(closed.consts)

    def functions():
        return [
            lambda a, b: a - b,
            lambda a, b: b - a,
            lambda a, b: a * 0.0,
            lambda a, b: a * -0.0,
            lambda a, b: a**2,
            lambda a, b: a**3,
            lambda a, b: jax.nn.relu(a),
            lambda a, b: jax.lax.cond(a[0] > 0, lambda: a, lambda: b + 1),
            lambda a, b: jax.lax.cond(a[0] > 0, lambda: a, lambda: b + 2),
        ]

    assert len(set(map(identity, functions()))) == len(functions())
    assert list(map(identity, functions())) == list(map(identity, functions()))
    for make in (
        lambda v: lambda a, b: jax.jit(lambda a: a + np.full(2, v, "f"))(a),
        lambda v: lambda a, b: jax.pure_callback(lambda a: a + v, a, a),
    ):
        assert identity(make(1)) != identity(make(2))


def test_each_other_value_has_one_loop_and_an_unused_float_has_no_runs(monkeypatch):
    def mixed(rate, unused):
        return plain(0.25 if rate is None else rate, metrics={"twice": lambda x: 2 * x})

    with counting_loops(monkeypatch) as loops:
        found = run(mixed, {"rate": [0.5, None, 1], "unused": [1.0, 2.0, 3.0]}, num_steps=3)
    assert loops == [(4, 2), (4, 1)]
    expected = np.repeat([0.5**3, 0.75**3, 0], 3)
    np.testing.assert_allclose([runs.mean("twice")[-1] for runs in found], 2 * expected)


def test_a_float_that_is_needed_in_python_works_apart_and_says_why(monkeypatch):
    def needy(rate, start):
        return plain(rate, x0=math.sqrt(start))

    message = r"needs 'start' as a Python number.*ConcretizationTypeError"
    with (
        counting_loops(monkeypatch) as loops,
        pytest.warns(RuntimeWarning, match=message) as caught,
    ):
        found = run(needy, {"rate": [0.25, 0.5], "start": [4.0, 9.0]})
    assert [warning.filename for warning in caught] == [study.__file__]
    assert loops == [(4, 2)]
    expected = np.outer([0.75**12, 0.5**12], [2, 3]).ravel()
    np.testing.assert_allclose([runs.x[0] for runs in found], expected, rtol=1e-5)


def test_chunks_on_a_mesh_agree_and_show_one_bar(capsys, monkeypatch):
    expected, real = run(grid=SGD_GRID), tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **settings: real(**{**settings, "delay": 0}))
    with counting_loops(monkeypatch) as loops:
        mesh = jax.make_mesh((2,), ("seeds",))
        found = run(grid={**SGD_GRID, "noise": [0.3]}, mesh=mesh, chunk_size=5, num_seeds=3)
    assert loops == [(2, 2)]
    for ours, theirs in zip(found, expected.sel(noise=0.3), strict=True):
        first = jax.tree.map(lambda leaf: leaf[:3], (theirs.x, theirs.history))
        chex.assert_trees_all_close((ours.x, ours.history), first, rtol=1e-5)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert "12/12" in shown


def test_an_oracle_whose_keys_follow_a_setting_is_not_shared():
    class Skipping(ab.oracles.Oracle):
        def sample(self, draw, params, key, skip, **bounds):
            draw = draw._replace(count=draw.count + skip.astype(jnp.int32))
            return draw.count.astype(params.dtype), params, draw

        def value_fn(self, draw, params, skip):
            return jnp.sum

    found = run(lambda skip: plain(0.5, fun=Skipping(), args=(skip,)), {"skip": [1.0, 2.0]})
    assert [runs.mean("loss")[-1] for runs in found] == [13, 26]


def test_a_killed_study_resumes_to_the_same_arrays_and_no_other_study_does(tmp_path):
    path, expected = tmp_path / "study.npz", run(grid=SGD_GRID)
    cache = jax.config.jax_compilation_cache_dir
    command = [sys.executable, "-m", "tests.seeds.study", path, cache]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "saved\n"
        finally:
            process.kill()
    so_far, before = ab.Sweep.load(path), path.read_bytes()
    assert so_far.grid == expected.grid
    assert so_far.sel(rate=0.1, method="sgd", noise=0).steps.tolist() == [0, 3]

    def only_at_high_rates(rate, method, noise):
        return setup(jnp.where(rate > 7, 7.5, rate), method, noise)

    for names, changes in {
        r"grid\['rate'\]": {"grid": {**SGD_GRID, "rate": [0.1, 0.5, 2.0]}},
        "order of the grid's names": {"grid": dict(reversed(SGD_GRID.items()))},
        "key": {"key": jax.random.key(1)},
        r"setup \(a number.*in the cell rate=0.5, method=sgd": {"setup": only_at_high_rates},
    }.items():
        with pytest.raises(ValueError, match=f"saved with different {names}"):
            run(checkpoint=path, **{"grid": SGD_GRID, **changes})
    assert path.read_bytes() == before
    assert_same(run(grid=SGD_GRID, checkpoint=path), expected)
    assert_same(ab.Sweep.load(path), expected)


@pytest.mark.core
def test_a_stored_study_continues_and_is_not_taken_for_another(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "_source_digest", lambda: "a later release")
    path = shutil.copy(FIXTURE, tmp_path)
    assert ab.Sweep.load(path).sel(rate=0.1, method="sgd", noise=0).steps.tolist() == [0, 3]
    with pytest.raises(ValueError, match=r"different optimizer.learning_rate, in the cell"):
        run(lambda rate, **rest: setup(2 * rate, **rest), checkpoint=path)
    with pytest.raises(ValueError, match="it is a file of sweep"):
        ab.monte_carlo(**plain(0.5), key=jax.random.key(0), checkpoint=path)
    with pytest.raises(ValueError, match=r"Sweep\.load"):
        ab.Runs.load(path)
    sound = [0.1, 0.5]
    assert_same(run(checkpoint=path).sel(rate=sound), run().sel(rate=sound), rtol=1e-4, atol=1e-6)


def returning(keywords):
    return {"setup": lambda rate: keywords, "grid": {"rate": [0.1]}}


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"grid": {}}, ValueError, "The grid is empty"),
        ({"grid": {**GRID, "rate": []}}, ValueError, "'rate' is empty"),
        ({"grid": {**GRID, "rate": [1, 0.1, 1.0]}}, ValueError, "'rate' has the value 1 twice"),
        ({"grid": {**GRID, "method": [min, min]}}, ValueError, "has the value min twice"),
        ({"grid": {**GRID, "noise": np.ones((2, 2))}}, ValueError, r"\[1. 1.\] twice"),
        ({"grid": {**GRID, "rate": [np.nan]}}, ValueError, "holds NaN"),
        ({"grid": {**GRID, "method": "sgd"}}, TypeError, r"Write \[value\]"),
        ({"grid": {**GRID, "rate": {0.1, 0.2}}}, TypeError, "but is a set"),
        ({"grid": [0.1]}, TypeError, "grid must be a dict"),
        ({"grid": {**GRID, "size": [1]}}, TypeError, "unexpected keyword argument 'size'"),
        ({"grid": {"rate": [0.1]}}, TypeError, "missing a required argument: 'method'"),
        ({"grid": {**GRID, "method": ["adam"]}}, KeyError, "in the sweep's cell rate=0.1, method"),
        (
            {"grid": dict.fromkeys(GRID, range(10**4))},
            ValueError,
            r"1,000,000,000,000 cells.*240 TB",
        ),
        (returning(plain(0.1, lowr=0)), TypeError, "keyword 'lowr'.*Did you mean 'lower'"),
        (returning(plain(0.1, num_steps=5)), TypeError, "'num_steps'.*Give it to sweep"),
        (returning({"x0": 1.0}), TypeError, "left out fun"),
        (returning(None), TypeError, "must return a dict"),
        (returning(plain(0.1, lower=1, upper=0)), ValueError, "lower is greater"),
        ({"num_seeds": 0}, ValueError, "num_seeds must be at least 1"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        run(**changes)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="sweep compiles and batches by itself"):
        jax.jit(run)()


def test_cells_that_are_invalid_do_not_prevent_a_checkpoint(tmp_path):
    def setup(lower, rate):
        bounds = {"lower": lower, "upper": 0.25, "optimizer": functools.partial(ab.adagb2, rate)}
        return {"fun": lambda x, _: jnp.sum(x**2), "x0": np.ones(2), **bounds}

    grid = {"lower": [0.0, 0.5], "rate": [-2.0, 1.0]}
    sizes = {"key": jax.random.key(0), "num_seeds": 2, "num_steps": 1}
    study = ab.sweep(setup, grid, checkpoint=tmp_path / "study.npz", **sizes)
    assert [runs.diverged.all() for runs in study] == [True, False, True, True]
