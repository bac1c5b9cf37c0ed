"""One ensemble's part of a checkpoint: what is stored of it, and whether a file is its own."""

import dataclasses
import hashlib
import pathlib
from typing import Any

import jax
import numpy as np

from adagb2_jax.optimizer import Adagb2State
from adagb2_jax.problem import Problem, Run
from adagb2_jax.problem.optimizers import LINE_SEARCHES
from adagb2_jax.seeds.checkpoint import archive, fingerprint
from adagb2_jax.seeds.checkpoint.fingerprint import Fingerprint
from adagb2_jax.seeds.checkpoint.parts import Part, Program
from adagb2_jax.seeds.ensemble import Chunk, Ensemble
from adagb2_jax.seeds.placement import to_host
from adagb2_jax.seeds.single import BUILT_IN_CURVES
from adagb2_jax.seeds.staging import Staged
from adagb2_jax.vectors import trees

_LATER_STEPS = "fun, args or optimizer: the first steps do not agree"


@dataclasses.dataclass
class Member:
    """A group of a sweep is known by one of its cells, and by the numbers in its traced programs.

    Attributes:
        problem: that of `monte_carlo`, or of that cell.
        column: the cell's index in the ensemble.
        label: the cell's settings, for a refusal to name.
        cells: the positions in the grid of all the group's cells, and their columns.
    """

    ensemble: Ensemble
    problem: Problem
    column: tuple[int, ...] = ()
    label: str = ""
    cells: list[list[int]] | None = None
    header: dict[str, Any] = dataclasses.field(default_factory=dict)
    _starts: Any = None
    _fingerprints: dict[int, Fingerprint] = dataclasses.field(default_factory=dict)

    def start(self) -> list[Chunk]:
        """The chunks at step 0, on the host. All else needs them first."""
        ensemble, plan = self.ensemble, self.ensemble.plan
        chunks = [ensemble.start(place).on_host() for place in ensemble.places()]
        self._starts = ensemble.gather((chunk.place, chunk.runs) for chunk in chunks)
        self.header = {
            "settings": {
                "num_seeds": plan.num_seeds,
                "record_every": plan.record_every,
                "key": plan.key_data.tolist(),
                "metrics": sorted(name for name, _ in self.problem.code.metrics),
            },
            "state": {name: [a.dtype.name, *a.shape] for name, a in _by_name(self._starts).items()},
            **({} if self.cells is None else {"cells": self.cells}),
        }
        return chunks

    def forget_starts(self) -> None:
        """They are as large as the state, and of no use once the file has been checked."""
        self._starts = None

    def fingerprint(self, version: int) -> Fingerprint:
        if version not in self._fingerprints:
            starts = jax.tree.map(lambda leaf: leaf[:, *self.column], self._starts)
            found = fingerprint.take(self.problem, starts, self.ensemble.plan.placement, version)
            if isinstance(kernel := self.ensemble.kernel, Staged):
                program = Program.of(*kernel.programs, *kernel.constants)
                part = Part.measured(program.constants, 0.0, 0.0)
                found["probes"]["setup"] = part.reading, part.digest
            self._fingerprints[version] = found
        return self._fingerprints[version]

    def arrays(self, chunks: list[Chunk]) -> dict[str, np.ndarray]:
        """What a file holds of those chunks that are this ensemble's."""
        ensemble, taken = self.ensemble, self.ensemble.records(chunks[0].step)
        runs = ensemble.gather((c.place, c.runs) for c in chunks if c.ensemble is ensemble)
        return _by_name(runs) | {f"history/{k}": v[taken] for k, v in ensemble.history().items()}

    def restore(self, saved: archive.Contents) -> list[Chunk]:
        for name, curves in self.ensemble.history().items():
            curves[self.ensemble.records(saved.step)] = saved.arrays[f"history/{name}"]
        # An archive keeps the bytes of a bfloat16, but not its name.
        leaves = [saved.arrays[k].view(like.dtype) for k, like in _by_name(self._starts).items()]
        runs = jax.tree.unflatten(jax.tree.structure(self._starts), leaves)
        return self.ensemble.scatter(runs, saved.step)

    def changed_settings(self, saved: archive.Contents) -> list[str]:
        return [k for k, v in self.header["settings"].items() if saved.header["settings"][k] != v]

    def changes(self, saved: archive.Contents, path: pathlib.Path) -> list[str]:
        """The other parts of the call that differ from the file's."""
        found = []
        if saved.version > 1:
            found = fingerprint.changes(
                saved.header["fingerprint"], self.fingerprint(saved.version)
            )
            if found and not self.may_be_upgrade(saved, found):
                return found
        if saved.header["state"] != self.header["state"]:
            return ["parameters, dtypes or optimizer"]
        for name, form in self.ensemble.forms[1].items():
            curves = saved.arrays.get(f"history/{name}")
            if curves is None and saved.version == 1:
                raise archive.damaged(path)
            if curves is None or curves.shape[len(self.ensemble.shape) + 1 :] != form.shape:
                return ["fun" if name in BUILT_IN_CURVES else f"metrics[{name!r}]"]
        return found if saved.version > 1 else _changes_since_version_1(saved, self, self._starts)

    def may_be_upgrade(self, saved: archive.Contents, changes: list[str]) -> bool:
        """An older file knows an adagb2 only by its steps, which a release may have corrected."""
        is_ours = saved.version < 3 and bool(trees.nodes_of(self._starts.opt_state, Adagb2State))
        return is_ours and changes in (["optimizer"], [_LATER_STEPS])


def _by_name(runs: Run) -> dict[str, np.ndarray]:
    return {
        "state/" + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(runs)
    }


def _changes_since_version_1(saved: archive.Contents, member: Member, starts: Run) -> list[str]:
    """That format holds a digest of the bounds, and the first seed's first losses and ||d||."""
    bounds = jax.tree.leaves(to_host(member.problem.box))
    digest = hashlib.sha256(b"".join(bound.tobytes() for bound in bounds)).hexdigest()
    # Its bounds could be subnormal, where they now are the least normal number.
    was_rounded = any(np.any(np.abs(bound) == np.finfo(bound.dtype).tiny) for bound in bounds)
    if digest != saved.header["settings"]["bounds"] and not was_rounded:
        return ["bounds"]
    plan = dataclasses.replace(member.ensemble.plan, num_seeds=1, num_steps=2, record_every=1)
    first_seed = Ensemble(member.problem, plan, member.ensemble.chunk_shape)
    first_seed.advance(first_seed.start(next(first_seed.places())), 2)
    history = first_seed.history()
    ours = np.stack([history["loss"][0], history["criticality"][0]], axis=1).ravel()
    # Its line searches could leave the box, so only their start is as it is now.
    is_compared = np.arange(6) < (2 if trees.nodes_of(starts.opt_state, LINE_SEARCHES) else 6)
    agrees = np.isclose(saved.arrays["signature"], ours, rtol=1e-4, atol=0) | np.isnan(ours)
    if not all(agrees[:2]):
        return ["fun, x0 or args: the first steps do not agree"]
    return [] if all(agrees[is_compared]) else [_LATER_STEPS]
