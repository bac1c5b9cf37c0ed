"""The life of a checkpoint in one call: claim it, check it, resume from it, keep it up to date."""

import contextlib
import errno
import os
import pathlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from adagb2_jax.seeds.checkpoint import archive, lock
from adagb2_jax.seeds.checkpoint.member import Member
from adagb2_jax.seeds.ensemble import Chunk


class Checkpoint:
    """Every process must make the same calls, and the first of them writes.

    Args:
        members: the one ensemble of `monte_carlo`, or those of a sweep.
        stack: holds the file's lock.
        grid: a sweep's settings, as JSON holds them.
    """

    def __init__(
        self, members: list[Member], stack: contextlib.ExitStack, grid: dict[str, Any] | None = None
    ) -> None:
        plan = members[0].ensemble.plan
        # All the names of one file must lead to one lock.
        self._path = pathlib.Path(os.path.realpath(str(plan.checkpoint)))
        self._members, self._stack, self._grid = members, stack, grid
        self._placement, self._num_steps = plan.placement, plan.num_steps
        self._is_writer = jax.process_index() == plan.placement.processes[0]

    def resume(self) -> list[Chunk]:
        """All chunks as the file holds them, or else at step 0. A finished run is only read."""
        path, num_steps = self._path, self._num_steps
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
        if sum(self._placement.greatest(step, -step)) != 0:
            raise RuntimeError(
                f"The processes do not see the same file at {path}. Put the checkpoint on a file "
                "system that they share."
            )
        chunks = []
        for member, group in zip(self._members, self._groups(saved), strict=True):
            fresh = member.start()
            if group is not None:
                self._check(member, group)
            if step > num_steps:
                raise ValueError(
                    f"The checkpoint is already at step {step}. Ask for at least that many steps, "
                    "or give another checkpoint path."
                )
            chunks += fresh if group is None else member.restore(group)
            if step < num_steps:
                member.header["fingerprint"] = member.fingerprint(archive.MONTE_CARLO_VERSION)
            member.forget_starts()
        if step < num_steps:  # A path that cannot be written fails now, not after the work.
            with self._failing_together(is_writing=True):
                self._write(chunks)
        return chunks

    def save(self, chunks: list[Chunk]) -> None:
        """A failure only warns: the results in memory are worth more than the file."""
        # Only the writer knows whether a save has failed, and all processes must decide alike.
        if self._placement.greatest(chunks[0].step - self._saved_step) == [0]:
            return
        try:
            self._write(chunks)
        except OSError as error:
            warnings.warn(
                f"{self._path} cannot be saved ({error.strerror or error}), and stays at step "
                f"{self._saved_step}. The run goes on, and returns all of its results. Once the "
                "file can be written again, the next save brings it up to date.",
                RuntimeWarning,
                stacklevel=5,
            )

    def _claim(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        try:
            if self._stack.enter_context(lock.locked(self._path)):
                archive.remove_leftovers(self._path)
        except lock.InUse:
            if self._placement.mesh is not None or jax.process_count() == 1:
                raise
            self._is_writer = False
            warnings.warn(
                f"{self._path} is in use, so process {jax.process_index()} saves nothing. Without "
                "a mesh each process runs all the seeds on its own. Give mesh= to share them, or "
                "give each process a checkpoint path of its own.",
                RuntimeWarning,
                stacklevel=5,
            )

    def _write(self, chunks: list[Chunk]) -> None:
        parts = [member.arrays(chunks) for member in self._members]
        header, arrays = self._members[0].header, parts[0]
        if self._grid is not None:
            header = {"grid": self._grid, "groups": [member.header for member in self._members]}
            arrays = {f"{i}/{name}": a for i, part in enumerate(parts) for name, a in part.items()}
        if self._is_writer:
            archive.write(self._path, {"step": chunks[0].step, **header}, arrays)
        self._saved_step = chunks[0].step

    @contextlib.contextmanager
    def _failing_together(self, is_writing: bool = False) -> Iterator[None]:
        """If the block raises in any process it does in all, which would otherwise wait forever."""
        try:
            yield
        except Exception as error:
            self._placement.greatest(jax.process_index())
            if not (is_writing and isinstance(error, OSError)):
                raise
            raise OSError(
                error.errno,
                f"The checkpoint {self._path} cannot be written ({error.strerror or error}). No "
                "step was taken, and any earlier file is unchanged. Make room, or give a path "
                "that can be written.",
            ) from error
        if (failed := self._placement.greatest(-1)[0]) >= 0:
            raise RuntimeError(f"Process {failed} cannot use {self._path}. Its own error says why.")

    def _groups(self, saved: archive.Contents | None) -> list[Any]:
        """Each member's part of the file, once that is seen to be of the same grid."""
        if saved is None:
            return [None] * len(self._members)
        theirs, ours = saved.header.get("grid"), self._grid
        if (theirs is None) != (ours is None):
            maker = "monte_carlo" if theirs is None else "sweep"
            self._refuse([f"kind of call: it is a file of {maker}"])
        if ours and theirs:
            # In JSON's own words, 1 differs from 1.0 and from true.
            self._refuse(
                [f"grid[{k!r}]" for k in ours | theirs if repr(ours.get(k)) != repr(theirs.get(k))]
            )
            self._refuse(["order of the grid's names"] * (list(ours) != list(theirs)))
            layouts = [group["cells"] for group in saved.header["groups"]]
            is_moved = layouts != [member.cells for member in self._members]
            self._refuse(["setup: it made other use of the grid's floats"] * is_moved)
        return saved.groups()

    def _check(self, member: Member, saved: archive.Contents) -> None:
        with self._failing_together():
            self._refuse(member.changed_settings(saved))
        if saved.version > 1:
            member.fingerprint(saved.version)  # It takes all processes, so none may have failed.
        with self._failing_together():
            changes = member.changes(saved, self._path)
            if not member.may_be_upgrade(saved, changes):
                self._refuse(changes, member.label)
            if changes:  # A filter may make this an error in one process alone.
                warnings.warn(
                    f"{self._path} was saved by an earlier adagb2_jax, with other steps than this "
                    "optimizer takes. The run resumes, since a release may correct the steps. But "
                    f"a file of format {saved.version} cannot tell that from a changed call, so "
                    "check that yours has the settings that it had then.",
                    RuntimeWarning,
                    stacklevel=5,
                )

    def _refuse(self, changes: list[str], cell: str = "") -> None:
        if changes:
            names = ", ".join(changes[:6]) + f" and {len(changes) - 6} more" * (len(changes) > 6)
            where = f", in the cell {cell}" if cell else ""
            raise ValueError(
                f"{self._path} was saved with different {names}{where}. The file is unchanged. "
                "Restore the earlier call, or give another checkpoint path."
            )
