"""The life of a checkpoint in one run: claim it, check it, resume from it, keep it up to date."""

import contextlib
import os
import pathlib
import warnings
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from adagb2_jax.problem import iteration
from adagb2_jax.seeds.checkpoint import archive, lock, version_1
from adagb2_jax.seeds.checkpoint.fingerprint import Fingerprint
from adagb2_jax.seeds.checkpoint.processes import Team
from adagb2_jax.seeds.ensemble import BUILT_IN_CURVES, Ensemble, Progress, Records

_MOST_NAMES = 6


class Checkpoint:
    """The file at `path`, for the length of a `with`. Every process must make the same calls."""

    _fingerprint: Fingerprint
    _saved_step: int

    def __init__(self, path: str | os.PathLike[str], ensemble: Ensemble) -> None:
        # All the names of one file must lead to one lock.
        self._path = pathlib.Path(os.path.realpath(path))
        self._ensemble, self._team = ensemble, Team(ensemble.placement)
        self._settings = {
            "num_seeds": ensemble.num_seeds,
            "record_every": ensemble.stride,
            "key": ensemble.key_data.tolist(),
            "metrics": sorted(name for name, _ in ensemble.problem.code.extras.metrics),
        }
        self._held, self._is_claimed = contextlib.ExitStack(), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def resume(self, fresh: Progress, num_steps: int) -> Progress:
        """What the file holds, or `fresh` if there is none. A finished run is only read."""
        with self._team.failing_together(self._path):
            if self._team.is_writer:
                glimpse = archive.read(self._path, only_header=True)
                if glimpse is None or glimpse.step < num_steps:
                    self._claim()
        saved, starts = self._read(), self._ensemble.gather(fresh.chunks)
        # Most refusals need not wait for the probes to compile.
        self._check(saved, of_inputs := Fingerprint.of_inputs(self._ensemble))
        self._fingerprint = of_inputs.with_probes(self._ensemble, starts)
        self._check(saved, self._fingerprint)
        done = fresh if saved is None else self._restore(saved, starts, fresh.blocks[0])
        if done.step > num_steps:
            raise ValueError(
                f"The checkpoint is already at step {done.step}. Ask for at least that many steps, "
                "or give another checkpoint path."
            )
        if done.step < num_steps:
            # A path that cannot be written fails now, and not after the work.
            runs = starts if saved is None else self._ensemble.gather(done.chunks)
            with self._team.failing_together(self._path):
                if self._team.is_writer:
                    self._claim()  # In case the file was replaced since the glimpse.
                    with self._explaining_failure():
                        self._write(done, runs)
        self._saved_step = done.step
        return done

    def save(self, progress: Progress) -> None:
        """A failure only warns: the results in memory are worth more than the file."""
        # Only the writer knows whether a save failed, and all processes must decide alike.
        if progress.step == self._saved_step and not self._ensemble.placement.spans_processes:
            return
        runs = self._ensemble.gather(progress.chunks)
        try:
            if self._team.is_writer:
                self._write(progress, runs)
        except OSError as error:
            warnings.warn(
                f"{self._path} cannot be saved ({error.strerror or error}), and stays at step "
                f"{self._saved_step}. The run goes on, and returns all of its results. Once the "
                "file can be written again, the next save brings it up to date.",
                RuntimeWarning,
                stacklevel=4,
            )
        else:
            self._saved_step = progress.step

    def _claim(self) -> None:
        if self._is_claimed:
            return
        with self._explaining_failure():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self._held.enter_context(lock.locked(self._path)):
                archive.remove_leftovers(self._path)
        self._is_claimed = True

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"The checkpoint {self._path} cannot be written ({error.strerror or error}). No "
                "step was taken, and any earlier file is unchanged. Make room, or give a path "
                "that can be written.",
            ) from error

    def _write(self, progress: Progress, runs: iteration.Run) -> None:
        state = _state_arrays(runs)
        header = {
            "step": progress.step,
            "settings": self._settings,
            "state": _forms(state),
            "fingerprint": self._fingerprint._asdict(),
        }
        history = {f"history/{name}": curves for name, curves in progress.history().items()}
        archive.write(self._path, header, state | history)

    def _read(self) -> archive.Contents | None:
        with self._team.failing_together(self._path):
            saved = archive.read(self._path)
        for number in (-1, -1) if saved is None else (saved.step, saved.version):
            if not self._team.agrees_on(number):
                raise RuntimeError(
                    f"The processes do not see the same file at {self._path}. Put the checkpoint "
                    "on a file system that they share."
                )
        return saved

    def _check(self, saved: archive.Contents | None, fingerprint: Fingerprint) -> None:
        if saved is None:
            return
        with self._team.failing_together(self._path):
            settings = saved.header["settings"]
            self._refuse([name for name, ours in self._settings.items() if settings[name] != ours])
            if saved.version > 1:
                earlier = Fingerprint.from_json(saved.header["fingerprint"])
                self._refuse(fingerprint.changes_since(earlier))

    def _restore(self, saved: archive.Contents, starts: iteration.Run, first: Records) -> Progress:
        expected = _state_arrays(starts)
        if saved.header["state"] != _forms(expected):
            self._refuse(["parameters, dtypes or optimizer"])
        if saved.version == 1:
            self._refuse(version_1.changes_since(saved, self._ensemble, starts))
        history = self._history(saved, first)
        # An archive keeps the bytes of a bfloat16, but not its name.
        leaves = [saved.arrays[name].view(array.dtype) for name, array in expected.items()]
        runs = jax.tree.unflatten(jax.tree.structure(starts), leaves)
        return Progress(saved.step, self._ensemble.scatter(runs), [history])

    def _history(self, saved: archive.Contents, first: Records) -> Records:
        history = {name: saved.arrays.get(f"history/{name}") for name in first}
        for name, curves in history.items():
            if curves is None and saved.version == 1:
                raise archive.damaged(self._path)
            if curves is None or curves.shape[2:] != first[name].shape[2:]:
                self._refuse(["fun" if name in BUILT_IN_CURVES else f"metrics[{name!r}]"])
        return history

    def _refuse(self, changes: list[str]) -> None:
        if not changes:
            return
        more = f" and {len(changes) - _MOST_NAMES} more" if len(changes) > _MOST_NAMES else ""
        raise ValueError(
            f"{self._path} was saved with different {', '.join(changes[:_MOST_NAMES])}{more}. The "
            "file is unchanged. Restore the earlier call, or give another checkpoint path."
        )


def _state_arrays(runs: iteration.Run) -> dict[str, np.ndarray]:
    return {
        "state/" + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(runs)
    }


def _forms(arrays: dict[str, np.ndarray]) -> dict[str, list[Any]]:
    return {name: [array.dtype.name, *array.shape] for name, array in arrays.items()}
