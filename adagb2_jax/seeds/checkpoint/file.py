"""The life of a checkpoint in one run: claim it, check it, resume from it, keep it up to date."""

import contextlib
import dataclasses
import errno
import functools
import hashlib
import os
import pathlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from adagb2_jax.optimizer import Adagb2State
from adagb2_jax.problem import Run
from adagb2_jax.problem.optimizers import LINE_SEARCHES, find_states
from adagb2_jax.seeds.checkpoint import archive, fingerprint, lock
from adagb2_jax.seeds.ensemble import BUILT_IN_CURVES, Ensemble, Progress, Records
from adagb2_jax.seeds.placement import to_host

_LATER_STEPS = "fun, args or optimizer: the first steps do not agree"


class Checkpoint:
    """Every process must make the same calls, and the first of them writes.

    Args:
        stack: holds the file's lock.
    """

    def __init__(
        self, path: str | os.PathLike[str], ensemble: Ensemble, stack: contextlib.ExitStack
    ) -> None:
        # All the names of one file must lead to one lock.
        self._path = pathlib.Path(os.path.realpath(path))
        self._ensemble, self._stack = ensemble, stack
        self._is_writer = jax.process_index() == ensemble.placement.processes[0]

    def resume(self, fresh: Progress, num_steps: int) -> Progress:
        """What the file holds, or `fresh` if there is none. A finished run is only read."""
        ensemble, path = self._ensemble, self._path
        with self._failing_together():
            saved = archive.read(path)
        is_unfinished = saved is None or saved.step < num_steps
        with self._failing_together(is_writing=True):
            if is_unfinished and self._is_writer:
                self._claim()
        with self._failing_together():
            # Another run may have saved before we had the lock.
            latest = archive.read(path) if is_unfinished else saved
            if latest is None and saved is not None:  # Starting anew would overwrite the file.
                raise archive.unreadable(path, OSError(errno.ENOENT, "it was there a moment ago"))
            saved = latest
        step = self._saved_step = -1 if saved is None else saved.step
        if sum(ensemble.placement.greatest(step, -step)) != 0:
            raise RuntimeError(
                f"The processes do not see the same file at {path}. Put the checkpoint on a file "
                "system that they share."
            )
        starts = ensemble.gather(fresh.chunks)
        self._header: dict[str, Any] = {
            "settings": {
                "num_seeds": ensemble.num_seeds,
                "record_every": ensemble.stride,
                "key": ensemble.key_data.tolist(),
                "metrics": sorted(name for name, _ in ensemble.problem.code.metrics),
            },
            "state": {name: [a.dtype.name, *a.shape] for name, a in _by_name(starts).items()},
        }
        self._fingerprint = functools.cache(functools.partial(fingerprint.take, ensemble, starts))
        done = fresh if saved is None else self._restore(saved, starts, fresh.blocks[0])
        if done.step > num_steps:
            raise ValueError(
                f"The checkpoint is already at step {done.step}. Ask for at least that many steps, "
                "or give another checkpoint path."
            )
        if done.step < num_steps:  # A path that cannot be written fails now, not after the work.
            self._header["fingerprint"] = self._fingerprint(archive.FORMAT_VERSION)
            with self._failing_together(is_writing=True):
                self._write(done)
        return done

    def save(self, progress: Progress) -> None:
        """A failure only warns: the results in memory are worth more than the file."""
        # Only the writer knows whether a save has failed, and all processes must decide alike.
        if self._ensemble.placement.greatest(progress.step - self._saved_step) == [0]:
            return
        try:
            self._write(progress)
        except OSError as error:
            warnings.warn(
                f"{self._path} cannot be saved ({error.strerror or error}), and stays at step "
                f"{self._saved_step}. The run goes on, and returns all of its results. Once the "
                "file can be written again, the next save brings it up to date.",
                RuntimeWarning,
                stacklevel=4,
            )

    def _claim(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        try:
            if self._stack.enter_context(lock.locked(self._path)):
                archive.remove_leftovers(self._path)
        except lock.InUse:
            if self._ensemble.placement.mesh is not None or jax.process_count() == 1:
                raise
            self._is_writer = False
            warnings.warn(
                f"{self._path} is in use, so process {jax.process_index()} saves nothing. Without "
                "a mesh each process runs all the seeds on its own. Give mesh= to share them, or "
                "give each process a checkpoint path of its own.",
                RuntimeWarning,
                stacklevel=5,
            )

    def _write(self, progress: Progress) -> None:
        arrays = _by_name(self._ensemble.gather(progress.chunks))
        if self._is_writer:
            arrays |= {f"history/{name}": curves for name, curves in progress.history().items()}
            archive.write(self._path, {"step": progress.step, **self._header}, arrays)
        self._saved_step = progress.step

    @contextlib.contextmanager
    def _failing_together(self, is_writing: bool = False) -> Iterator[None]:
        """If the block raises in any process it does in all, which would otherwise wait forever."""
        try:
            yield
        except Exception as error:
            self._ensemble.placement.greatest(jax.process_index())
            if not (is_writing and isinstance(error, OSError)):
                raise
            raise OSError(
                error.errno,
                f"The checkpoint {self._path} cannot be written ({error.strerror or error}). No "
                "step was taken, and any earlier file is unchanged. Make room, or give a path "
                "that can be written.",
            ) from error
        if (failed := self._ensemble.placement.greatest(-1)[0]) >= 0:
            raise RuntimeError(f"Process {failed} cannot use {self._path}. Its own error says why.")

    def _restore(self, saved: archive.Contents, starts: Run, first: Records) -> Progress:
        ours, theirs = self._header, saved.header
        with self._failing_together():
            self._refuse([k for k, v in ours["settings"].items() if theirs["settings"][k] != v])
        # An older file knows an adagb2 only by its steps, which a later release may have corrected.
        is_excusable = saved.version < 3 and find_states(starts.opt_state, Adagb2State)
        excused = [["optimizer"], [_LATER_STEPS]] if is_excusable else []
        if saved.version > 1:
            now = self._fingerprint(saved.version)
            with self._failing_together():
                changes = fingerprint.changes(theirs["fingerprint"], now)
                self._refuse([] if changes in excused else changes)
        if theirs["state"] != ours["state"]:
            self._refuse(["parameters, dtypes or optimizer"])
        if saved.version == 1:
            changes = _changes_since_version_1(saved, self._ensemble, starts)
            self._refuse([] if changes in excused else changes)
        history = {name: saved.arrays.get(f"history/{name}") for name in first}
        for name, curves in history.items():
            if curves is None and saved.version == 1:
                raise archive.damaged(self._path)
            if curves is None or curves.shape[2:] != first[name].shape[2:]:
                self._refuse(["fun" if name in BUILT_IN_CURVES else f"metrics[{name!r}]"])
        with self._failing_together():  # A filter may make this an error in one process alone.
            if changes:
                warnings.warn(
                    f"{self._path} was saved by an earlier adagb2_jax, with other steps than this "
                    "optimizer takes. The run resumes, since a release may correct the steps. But "
                    f"a file of format {saved.version} cannot tell that from a changed call, so "
                    "check that yours has the settings that it had then.",
                    RuntimeWarning,
                    stacklevel=5,
                )
        # An archive keeps the bytes of a bfloat16, but not its name.
        leaves = [saved.arrays[name].view(like.dtype) for name, like in _by_name(starts).items()]
        runs = jax.tree.unflatten(jax.tree.structure(starts), leaves)
        return Progress(saved.step, self._ensemble.scatter(runs), [history])

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            names = ", ".join(changes[:6]) + f" and {len(changes) - 6} more" * (len(changes) > 6)
            raise ValueError(
                f"{self._path} was saved with different {names}. The file is unchanged. Restore "
                "the earlier call, or give another checkpoint path."
            )


def _by_name(runs: Run) -> dict[str, np.ndarray]:
    return {
        "state/" + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(runs)
    }


def _changes_since_version_1(saved: archive.Contents, ensemble: Ensemble, starts: Run) -> list[str]:
    """That format holds a digest of the bounds, and the first seed's first losses and ||d||."""
    bounds = jax.tree.leaves(to_host(ensemble.problem.box))
    digest = hashlib.sha256(b"".join(bound.tobytes() for bound in bounds)).hexdigest()
    # Its bounds could be subnormal, where they now are the least normal number.
    was_rounded = any(np.any(np.abs(bound) == np.finfo(bound.dtype).tiny) for bound in bounds)
    if digest != saved.header["settings"]["bounds"] and not was_rounded:
        return ["bounds"]
    first_seed = dataclasses.replace(ensemble, num_seeds=1, stride=1, capacity=2)
    history = first_seed.advance(first_seed.start(), 2).history()
    ours = np.stack([history["loss"][0], history["criticality"][0]], axis=1).ravel()
    # Its line searches could leave the box, so only their start is as it is now.
    is_compared = np.arange(6) < (2 if find_states(starts.opt_state, LINE_SEARCHES) else 6)
    agrees = np.isclose(saved.arrays["signature"], ours, rtol=1e-4, atol=0) | np.isnan(ours)
    if not all(agrees[:2]):
        return ["fun, x0 or args: the first steps do not agree"]
    return [] if all(agrees[is_compared]) else [_LATER_STEPS]
