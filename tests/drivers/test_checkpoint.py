"""Interrupting a Monte Carlo run loses nothing, and a file is never taken for another run's."""

import functools
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm

import adagb2_jax as ab


def fun(params, key, shift=0.0):
    x = params["w"].astype(jnp.float32) * params["gain"]
    return jnp.sum((x - shift + jax.random.normal(key, x.shape)) ** 2)


def run(**changes):
    x0 = {"w": jnp.ones(3, jnp.bfloat16), "gain": 1.0}
    optimizer = functools.partial(ab.adagb2, 0.3, curvature=ab.curvature.barzilai_borwein())
    settings = {"key": jax.random.key(0), "num_seeds": 5, "num_steps": 400, "record_every": 3}
    settings |= {"fun": fun, "x0": x0, "lower": -0.5, "optimizer": optimizer, "args": (0.0,)}
    return ab.monte_carlo(**settings | changes)


def assert_same(found, expected):
    chex.assert_trees_all_equal(vars(found), vars(expected))


def test_a_finished_run_can_be_extended_and_read_again(tmp_path):
    path = tmp_path / "new folder" / "run.npz"
    run(num_steps=10, checkpoint=path)
    assert_same(run(checkpoint=path), run())
    assert_same(run(checkpoint=path), run())
    with pytest.raises(ValueError, match="already at step 400"):
        run(num_steps=10, checkpoint=path)


def test_the_chunks_may_change_on_the_way(tmp_path):
    run(num_steps=10, checkpoint=tmp_path / "run", chunk_size=2)
    assert_same(run(checkpoint=tmp_path / "run", chunk_size=3), run())


def test_an_interrupt_saves_the_work_so_far(tmp_path, monkeypatch):
    def interrupt(bar, steps):
        raise KeyboardInterrupt

    path = tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        patch.setattr(tqdm.tqdm, "update", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path)
    with np.load(path) as saved:
        assert 0 < json.loads(str(saved["header"]))["step"] < 400
    assert_same(run(checkpoint=path), run())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": jax.random.key(1)}, "different key"),
        ({"num_seeds": 4}, "different num_seeds"),
        ({"record_every": 2}, "different record_every"),
        ({"lower": -9.0}, "different bounds"),
        ({"args": (1.0,)}, "first steps do not agree"),
        ({"optimizer": ab.adagb2}, "dtypes or optimizer"),
    ],
)
def test_another_runs_file_is_refused_and_kept(tmp_path, changes, message):
    path = tmp_path / "run.npz"
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(checkpoint=path, **changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", [b"", b"my notes", b"PK\x03\x04 cut short"])
def test_a_foreign_file_is_refused_and_kept(tmp_path, content):
    path = tmp_path / "notes"
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not a readable monte_carlo checkpoint"):
        run(checkpoint=path)
    assert path.read_bytes() == content


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    np.savez(tmp_path / "run.npz", header=json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        run(checkpoint=tmp_path / "run.npz")
