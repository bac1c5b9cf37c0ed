"""No kill, second run, full disk or damage loses a checkpoint or passes for a good one."""

import errno
import itertools
import json
import os
import pathlib
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm

import adagb2_jax as ab
from adagb2_jax.seeds.checkpoint import archive, lock
from tests.seeds.checkpoint_worker import run

ROOT = pathlib.Path(__file__).parents[2]
UNREADABLE = "not a readable monte_carlo checkpoint"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def assert_same(found, expected):
    chex.assert_trees_all_equal(vars(found), vars(expected))


def step_of(path):
    with np.load(path) as saved:
        return json.loads(str(saved["header"]))["step"]


def flipped(content, index, bit=0):
    return content[:index] + bytes([content[index] ^ 1 << bit]) + content[index + 1 :]


def fill_the_disk(monkeypatch, after_saves):
    savez, saves = np.savez, itertools.count()

    def full(file, **arrays):
        if next(saves) < after_saves:
            return savez(file, **arrays)
        file.write(b"PK")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np, "savez", full)


def test_a_finished_run_can_be_extended_and_read_again(tmp_path):
    path = tmp_path / "new folder" / "run.npz"
    run(num_steps=10, checkpoint=path)
    assert_same(run(checkpoint=path), run())
    assert_same(run(checkpoint=path), run())
    with pytest.raises(ValueError, match="already at step 400"):
        run(num_steps=10, checkpoint=path)
    assert list(path.parent.iterdir()) == [path]


def test_results_load_without_the_call(path):
    def fun(p, key):
        return sum(jnp.sum(leaf.astype("f") ** 2) for leaf in jax.tree.leaves(p))

    x0 = {"layers": [{"w": np.ones(2)} for _ in range(11)], "a": jnp.bfloat16(1), "a/b": 2.0}
    options = {"key": jax.random.key(0), "num_seeds": 2, "num_steps": 7, "record_every": 3}
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        ab.Runs.load(path)
    runs = ab.monte_carlo(fun, x0, checkpoint=path, **options)
    chex.assert_trees_all_equal(vars(ab.Runs.load(path)), vars(runs), strict=True)


def test_an_interrupt_saves_the_work_so_far(path, monkeypatch):
    def interrupt(bar, steps):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(tqdm.tqdm, "update", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path)
    assert 0 < step_of(path) < 400
    assert_same(run(checkpoint=path), run())


def test_a_process_keeps_others_out_until_it_is_killed_in_mid_save(path):
    command = [sys.executable, "-m", "tests.seeds.checkpoint_worker", path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as first:
        try:
            assert first.stdout.readline() == "saving\n"
            with pytest.raises(RuntimeError, match="in use by another monte_carlo run"):
                run(checkpoint=path)
        finally:
            first.kill()
    assert sorted(file.suffix for file in path.parent.iterdir()) == [".lock", ".npz", ".partial"]
    assert step_of(path) == 4
    assert_same(run(checkpoint=path), run())
    assert list(path.parent.iterdir()) == [path]


def test_a_link_leads_to_the_same_lock(path):
    path.with_name("link").symlink_to(path)
    with lock.locked(path), pytest.raises(RuntimeError, match="in use"):
        run(checkpoint=path.with_name("link"))


def test_a_lock_file_that_its_last_holder_deleted_is_not_trusted(path, monkeypatch):
    take = lock._lock

    def just_too_late(descriptor):
        monkeypatch.undo()
        path.with_name("run.npz.lock").unlink()
        take(descriptor)

    monkeypatch.setattr(lock, "_lock", just_too_late)
    with lock.locked(path), pytest.raises(RuntimeError, match="in use"):
        run(checkpoint=path)


def test_a_file_system_without_locks_only_warns(path, monkeypatch):
    def no_locks(descriptor):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(lock, "_lock", no_locks)
    with pytest.warns(RuntimeWarning, match="cannot be locked"):
        run(checkpoint=path)
    assert step_of(path) == 400
    assert list(path.parent.iterdir()) == [path]


def test_a_disk_that_fills_in_mid_run_loses_nothing(path, monkeypatch):
    run(num_steps=10, checkpoint=path)
    fill_the_disk(monkeypatch, after_saves=1)
    with pytest.warns(RuntimeWarning, match=r"No space left.*stays at step 10") as caught:
        assert_same(run(checkpoint=path), run())
    assert caught[0].filename.endswith("checkpoint_worker.py")
    assert step_of(path) == 10
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_stops_a_run_before_any_work_but_not_a_reading(path, monkeypatch):
    finished, before = run(num_steps=10, checkpoint=path), path.read_bytes()
    fill_the_disk(monkeypatch, after_saves=0)
    with pytest.raises(OSError, match=r"cannot be written \(No space left") as caught:
        run(checkpoint=path)
    assert caught.value.errno == errno.ENOSPC
    with lock.locked(path):
        assert_same(run(num_steps=10, checkpoint=path), finished)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_every_damage_gives_one_error_or_the_same_contents(path):
    arrays = {"state/x": np.arange(3.0), "history/loss": np.ones((2, 1), np.float32)}
    archive.write(path, {"step": 1}, arrays)
    good, expected, errors = path.read_bytes(), archive.read(path), set()
    # The blanks pad NumPy's headers, and are all alike.
    places = [index for index in range(len(good)) if good[index : index + 4] != b"    "]
    damages = [good[:index] for index in places]
    damages += [flipped(good, index, bit) for index in places for bit in range(8)]
    with path.open("r+b", buffering=0) as file:
        for damaged in damages:
            file.seek(0)
            file.truncate(file.write(damaged))
            try:
                np.testing.assert_equal(archive.read(path), expected)
            except ValueError as error:
                errors.add(str(error))
    assert len(errors) == 1
    assert UNREADABLE in errors.pop()


@pytest.mark.parametrize(
    "damage",
    [
        lambda good: b"",
        lambda good: b"my notes",
        lambda good: good[:-1],
        lambda good: flipped(good, good.rindex(b"PK\x01\x02") + 8),
        lambda good: flipped(good, good.rindex(b"PK\x01\x02", 0, good.rindex(b"PK\x01\x02")) + 33),
    ],
    ids=["empty", "foreign", "cut short", "seems encrypted", "hides the last array"],
)
def test_an_unreadable_file_is_refused_and_kept(path, damage):
    run(num_steps=10, checkpoint=path)
    path.write_bytes(content := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=UNREADABLE):
        run(checkpoint=path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


class CloudPath:
    def __str__(self):
        return "s3://bucket/run.npz"

    def __fspath__(self):
        raise AssertionError("This would download the file.")


@pytest.mark.parametrize(
    "url",
    [
        "gs://bucket/run.npz",
        b"s3://bucket/run.npz",
        "FILE:///run.npz",
        "simplecache::abfs://bucket/run.npz",
        "./out/gs://bucket/run.npz",
        pathlib.Path("gs://bucket/run.npz"),
        pathlib.PureWindowsPath("gs://bucket/run.npz"),
        CloudPath(),
    ],
    ids=lambda url: type(url).__name__,
)
def test_a_url_is_refused_before_any_work(url, tmp_path, monkeypatch):
    def never(*_, **__):
        raise AssertionError("Work has begun.")

    monkeypatch.chdir(tmp_path)
    for call in (
        lambda: ab.monte_carlo(never, never, key=jax.random.key(0), checkpoint=url),
        lambda: ab.sweep(never, {"a": [1]}, key=jax.random.key(0), checkpoint=url),
        lambda: ab.Runs.load(url),
        lambda: ab.Sweep.load(url),
    ):
        with pytest.raises(ValueError, match=r"is a URL.*mounted bucket"):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["C:/runs/a.npz", "C:\\a.npz", "12:30/a.npz", "/runs/rate:/a.npz"])
def test_a_colon_alone_makes_no_url(name):
    assert archive.local_path(name) == pathlib.Path(name)


def spoil_reads(monkeypatch, faults):
    """Each read takes the next fault: the number of an error, a length to cut to, or None."""
    read_bytes, faults = pathlib.Path.read_bytes, iter(faults)

    def read(file):
        fault = next(faults, None) if file.suffix == ".npz" else None
        if isinstance(fault, int):
            raise OSError(fault, os.strerror(fault))
        return read_bytes(file)[fault or slice(None)]

    monkeypatch.setattr(pathlib.Path, "read_bytes", read)
    monkeypatch.setattr(archive, "_SECONDS_BEFORE_RETRIES", (0, 0))


@pytest.mark.parametrize("faults", [[errno.EIO, errno.ESTALE], [slice(100)]], ids=str)
def test_a_read_error_that_passes_is_waited_out(path, monkeypatch, faults):
    finished = run(num_steps=10, checkpoint=path)
    spoil_reads(monkeypatch, faults)
    assert_same(ab.Runs.load(path), finished)


@pytest.mark.parametrize(
    "faults",
    [[errno.EIO] * 3, [errno.EACCES] * 3, [None, *[errno.ESTALE] * 3], [None, errno.ENOENT]],
    ids=str,
)
def test_a_read_error_that_lasts_is_no_damage_and_loses_no_file(path, monkeypatch, faults):
    run(num_steps=10, checkpoint=path)
    before = path.read_bytes()
    spoil_reads(monkeypatch, faults)
    with pytest.raises(OSError, match=r"cannot be read just now.*Keep it") as caught:
        run(checkpoint=path)
    assert caught.value.errno == faults[-1]
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_newer_format_asks_for_an_upgrade(path):
    np.savez(path, header=json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        run(checkpoint=path)
