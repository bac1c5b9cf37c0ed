"""Files that a released version wrote must open in every later one.

The fixtures are never regenerated. `python -m tests.test_stored_formats` only adds missing ones, as
for a new model or rule. A change of layout needs a migration, and these tests must still pass.
"""

import functools
import json
import pathlib
import pickle
import shutil
import subprocess
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.seeds.checkpoint import archive
from tests import support
from tests.seeds import study

FOLDER = pathlib.Path(__file__).parent / "fixtures"
BOX = {"lower": support.LOWER, "upper": support.UPPER}
OPTIMIZERS = {
    **{
        pair: ab.adagb2(0.2, **support.settings(pair))
        for pair in [*support.PAIRS, "lbfgs_same_batch-newton"]
    },
    "autotune": ab.autotune(schedule=support.HURRIED, **BOX),
    "steer": ab.steer(schedule=support.HURRIED, **BOX),
    "hessian-preconditioned": ab.adagb2(
        curvature=ab.curvature.hessian(),
        step=ab.steps.newton_cg(preconditioner=lambda _, v: optax.tree.scale(0.5, v)),
        **BOX,
    ),
}


def by_name(tree):
    paths = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in paths}


def noisy_loss(x, key):
    return jnp.sum((x - jnp.array([-1.0, 0.5]) + jax.random.normal(key, (2,))) ** 2)


def monte_carlo(**options):
    key = jax.random.key(0)
    settings = {"x0": [1, 1], "key": key, "num_seeds": 3, "lower": 0, "record_every": 2}
    return ab.monte_carlo(noisy_loss, **settings | options)


def row_loss(x, rows):
    return jnp.mean((rows @ x - 1) ** 2)


def random_start(key):
    return jax.random.uniform(key, (2,))


WARMING_ADAM = optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.1, 2, 100))
SAFEGUARDED = functools.partial(ab.adagb2, step=ab.steps.safeguard(WARMING_ADAM))


def with_every_part(optimizer=SAFEGUARDED, **options):
    """A file holds what probes found, so this one pins their sites and formulas too."""
    return ab.monte_carlo(
        ab.oracles.minibatch(row_loss, 2),
        random_start,
        key=jax.random.key(0),
        num_seeds=3,
        lower=[0.0, 0.25],
        args=(np.arange(10.0).reshape(5, 2) / 8,),
        optimizer=optimizer,
        metrics={"whole": row_loss},
        **options,
    )


def clipped(factory, **box):
    return optax.chain(optax.clip_by_global_norm(0.01), factory(**box))


FREEZING = optax.selective_transform(optax.adam(0.1), freeze_mask={"bias": True, "kernel": False})
# Release 0.2 took other steps with these.
CORRECTED = {
    "clipped_autotune": functools.partial(clipped, ab.autotune),
    "clipped_hessian": functools.partial(
        clipped, functools.partial(ab.adagb2, curvature=ab.curvature.hessian())
    ),
    "frozen": functools.partial(ab.adagb2, step=ab.steps.safeguard(FREEZING)),
    "preconditioned": functools.partial(
        ab.adagb2,
        curvature=ab.curvature.hessian(),
        step=ab.steps.newton_cg(check_values=True, preconditioner=lambda _, v: v),
    ),
}


OTHER_STEPS = "saved by an earlier adagb2_jax, with other steps"


def in_the_box(optimizer, **options):
    oracle = ab.oracles.noisy(support.loss, scale=0.1)
    settings = {"key": jax.random.key(0), "num_seeds": 2, "optimizer": optimizer}
    return ab.monte_carlo(oracle, support.start(), **BOX, **settings, **options)


@pytest.mark.parametrize("pair", OPTIMIZERS)
def test_a_saved_state_opens_whole_and_continues(pair):
    with np.load(FOLDER / f"{pair}.npz") as file:
        saved = dict(file)
    params = support.start()
    fresh = {"params": params, "state": OPTIMIZERS[pair].init(params), "next": params}
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, by_name(fresh))
    loaded = jax.tree.unflatten(jax.tree.structure(fresh), [saved[name] for name in by_name(fresh)])
    params, state = jax.jit(support.step_of(OPTIMIZERS[pair]))(loaded["params"], loaded["state"])
    if "steer" in pair:  # Its steps have changed since, so the stored state only has to go on.
        assert support.loss(params) <= support.loss(loaded["params"])
    else:
        chex.assert_trees_all_close(params, loaded["next"], atol=2e-3 if "finite" in pair else 1e-5)
    assert state.count == 3


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def pickled_states():
    return {k: v for file in FOLDER.glob("states_*") for k, v in unpickled(file.stem).items()}


def test_pickled_states_find_their_classes():
    saved = pickled_states()
    assert saved.keys() == OPTIMIZERS.keys()
    for pair in saved:
        fresh = OPTIMIZERS[pair].init(support.start())
        assert jax.tree.structure(saved[pair]) == jax.tree.structure(fresh)


def results_with_extras():
    return {
        "result": ab.minimize(lambda x: ((x - 3) ** 2, 2 * x), 0.0, upper=2, has_aux=True),
        "fit": ab.least_squares(lambda x: x - jnp.array([1.0, 3.0]), 0.0),
    }


def test_pickled_results_of_release_0_1_open_whole():
    saved = unpickled("results_release_0_1")
    kinds = [ab.Result, ab.Runs, ab.oracles.Draw, ab.oracles.Diagnosis]
    assert [type(saved[name]) for name in ("result", "runs", "draw", "diagnosis")] == kinds
    result = saved["result"]
    assert (result.x, result.value, result.aux, result.fallback) == (2, 1, None, None)
    assert result.message == ab.Status.CONVERGED.message
    assert saved["runs"].mean("loss").shape == (3,)


def test_pickled_results_of_release_0_2_open_whole():
    saved = unpickled("results_release_0_2")
    assert saved["result"].aux == 4
    fit = saved["fit"]
    assert isinstance(fit, ab.Fit)
    np.testing.assert_allclose([fit.x, fit.standard_errors, fit.covariance[0, 0]], [2, 1, 1], 1e-5)


def test_pickled_runs_statuses_and_functions_of_release_0_2_open_whole():
    saved = unpickled("drivers_release_0_2")
    assert (type(saved["runs"]), saved["runs"].mean("loss").shape) == (ab.Runs, (5,))
    assert (type(saved["plain"]), saved["plain"].x) == (ab.Result, 2)
    assert saved["status"] is ab.Status.PLATEAU
    assert saved["functions"] == [ab.minimize, ab.least_squares, ab.monte_carlo, ab.scipy_method]


def test_a_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['status'].name)"
    content = (FOLDER / "drivers_release_0_2.pickle").read_bytes()
    output = subprocess.check_output(
        [sys.executable, "-c", code], input=content, cwd=FOLDER.parents[1]
    )
    assert output.strip() == b"PLATEAU"


@pytest.mark.core
def test_a_saved_monte_carlo_run_continues(tmp_path):
    path = shutil.copy(FOLDER / "monte_carlo_v1.npz", tmp_path)
    with np.load(path) as saved:
        assert saved["history/loss"].shape == (3, 3)
    found, expected = monte_carlo(num_steps=10, checkpoint=path), monte_carlo(num_steps=10)
    chex.assert_trees_all_close(vars(found), vars(expected), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"), [({"lower": -9}, "bounds"), ({"x0": [1, 2]}, "first steps")]
)
def test_a_version_1_run_keeps_its_checks(tmp_path, changes, message):
    path = shutil.copy(FOLDER / "monte_carlo_v1.npz", tmp_path)
    with pytest.raises(ValueError, match=message):
        monte_carlo(num_steps=10, checkpoint=path, **changes)


@pytest.mark.lenient
def test_a_version_1_run_continues_though_its_line_search_and_bound_have_changed(tmp_path):
    path = shutil.copy(FOLDER / "monte_carlo_v1_line_search.npz", tmp_path)
    search = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(5))
    with np.load(path) as saved:
        x = saved["state/x"]
    found = monte_carlo(num_steps=5, checkpoint=path, optimizer=search, lower=1e-38)
    np.testing.assert_array_equal(found.x, x)


@pytest.mark.core
@pytest.mark.lenient
@pytest.mark.parametrize("version", [2, 3])
def test_a_run_with_a_fingerprint_continues(tmp_path, version):
    path = shutil.copy(FOLDER / f"monte_carlo_v{version}.npz", tmp_path)
    with np.load(path) as saved:
        earlier, x = saved["history/whole"], saved["state/x"]
    found = with_every_part(num_steps=10, checkpoint=path)
    np.testing.assert_array_equal(found.history["whole"][:, :6], earlier)
    assert not np.allclose(found.x, x)
    assert (found.num_steps == 10).all()


@pytest.mark.lenient
def test_a_version_3_run_names_the_settings_that_changed(tmp_path):
    path = shutil.copy(FOLDER / "monte_carlo_v3.npz", tmp_path)
    rule = ab.steps.safeguard(WARMING_ADAM, radius_factor=10)
    names = "optimizer.learning_rate, optimizer.step.radius_factor"
    with pytest.raises(ValueError, match=f"different {names}. The file"):
        with_every_part(functools.partial(ab.adagb2, 0.5, step=rule), num_steps=10, checkpoint=path)


@pytest.mark.parametrize("name", ["monte_carlo_v1", "monte_carlo_v2", "monte_carlo_v3"])
def test_the_results_of_all_formats_load_without_their_call(name):
    runs = ab.Runs.load(FOLDER / f"{name}.npz")
    with np.load(FOLDER / f"{name}.npz") as saved:
        np.testing.assert_array_equal(runs.x, saved["state/x"])
        np.testing.assert_array_equal(runs.history["loss"], saved["history/loss"])
    assert runs.steps.tolist() == ([0, 2, 4] if name.endswith("1") else list(range(6)))
    assert (runs.num_steps == 5).all()


@pytest.mark.lenient
@pytest.mark.parametrize("name", CORRECTED)
def test_a_run_of_release_0_2_opens_though_its_steps_were_corrected(tmp_path, name):
    path = shutil.copy(FOLDER / f"monte_carlo_v2_{name}.npz", tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{OTHER_STEPS}")
        found = in_the_box(CORRECTED[name], num_steps=5, checkpoint=path)
    chex.assert_trees_all_equal(vars(found), vars(ab.Runs.load(path)))


@pytest.mark.lenient
def test_a_run_of_release_0_3_with_steer_goes_on_lowering_the_loss(tmp_path):
    path = shutil.copy(FOLDER / "monte_carlo_v2_steer.npz", tmp_path)
    earlier = ab.Runs.load(path).history["loss"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{OTHER_STEPS}")
        losses = in_the_box(ab.steer, num_steps=200, checkpoint=path).history["loss"]
    np.testing.assert_array_equal(losses[:, :6], earlier)
    assert losses[:, 6:].max() < 1.1 * earlier[:, -1].min()
    assert losses[:, -1].max() < earlier[:, -1].min() / 4


@pytest.mark.lenient
@pytest.mark.parametrize("version", [1, 2])
def test_an_older_file_with_other_steps_of_ours_warns_once_and_continues(tmp_path, version):
    run = monte_carlo if version == 1 else with_every_part
    saved, path = archive.read(FOLDER / f"monte_carlo_v{version}.npz"), tmp_path / "run.npz"
    # This is the file of a release whose steps were twice as long.
    if version == 1:
        saved.arrays["signature"][2:] *= 2
    else:
        reading = saved.header["fingerprint"]["probes"]["optimizer"][0]
        reading[0] = [2 * value for value in reading[0]]
    np.savez(path, header=json.dumps(saved.header), **saved.arrays)
    before = path.read_bytes()
    with pytest.raises(RuntimeWarning, match=OTHER_STEPS):
        run(num_steps=10, checkpoint=path)
    assert path.read_bytes() == before
    with pytest.warns(RuntimeWarning, match=OTHER_STEPS) as caught:
        found = run(num_steps=10, checkpoint=path)
    assert caught[0].filename == __file__
    assert (found.num_steps == 10).all()
    chex.assert_trees_all_equal(vars(run(num_steps=10, checkpoint=path)), vars(found))


if __name__ == "__main__":
    for pair in OPTIMIZERS:
        if not (FOLDER / f"{pair}.npz").exists():
            params, state, _ = support.train(OPTIMIZERS[pair], support.start(), 2)
            after = jax.jit(support.step_of(OPTIMIZERS[pair]))(params, state)[0]
            np.savez(FOLDER / pair, **by_name({"params": params, "state": state, "next": after}))
    if not (FOLDER / "monte_carlo_v3.npz").exists():
        with_every_part(num_steps=5, checkpoint=FOLDER / "monte_carlo_v3.npz")
    if not (FOLDER / "sweep_v4.npz").exists():  # tests/seeds/test_sweep.py continues it.
        study.run(num_steps=5, checkpoint=FOLDER / "sweep_v4.npz")
    if not (file := FOLDER / "states_v1_release_0_3.pickle").exists():
        new = sorted(OPTIMIZERS.keys() - pickled_states().keys())
        states = {pair: support.train(OPTIMIZERS[pair], support.start(), 2)[1] for pair in new}
        file.write_bytes(pickle.dumps(jax.device_get(states)))
    if not (file := FOLDER / "results_release_0_2.pickle").exists():
        file.write_bytes(pickle.dumps(jax.device_get(results_with_extras())))
