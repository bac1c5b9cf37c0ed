"""Compiles a program, unless the very same one has been compiled before, and gives its figures."""

import gzip
import hashlib
import importlib.metadata
import math
import os
import pathlib
import re
from typing import Any

import jax
import numpy as np

from experiments.accelerators import feasibility, hlo, interpreter, targets
from experiments.accelerators.entries import AXIS, Entry, placed
from experiments.saved import Saved

Figures = dict[str, float]
_STEPS_TO_GET_GOING = 4


class Compiler:
    """One target's. Each optimized program is saved in `folder` as it comes, to be read by hand."""

    def __init__(self, target: str, folder: pathlib.Path, again: bool) -> None:
        self._devices, self._again = targets.devices(target), again
        self._folder = folder / target
        self._saved = Saved(self._folder / "compiled.jsonl")
        plugin = "libtpu" if target == "v5e" else "jax-cuda12-plugin"
        self._versions = " ".join(map(importlib.metadata.version, ("jaxlib", plugin)))
        # The first program would otherwise pay for starting the compiler.
        jax.jit(jax.numpy.exp).lower(placed(np.zeros(8, np.float32), self._mesh(1))).compile()

    def figures(self, entry: Entry, chips: int) -> Figures:
        """Passes, copies and temporaries are multiples of one chip's share of the variables."""
        program = entry.build(self._mesh(chips))
        module, saved = self._compiled(f"{entry.name} on {chips}", program.lowered)
        counts, unit = hlo.count(module), sum(map(_own_bytes, jax.tree.leaves(program.variables)))
        return {
            "passes": round(counts.pop("moved") / unit, 2),
            "copies": round(counts.pop("copied") / unit, 2),
            **counts,
            "temporaries": round(saved["temporaries"] / unit, 2),
            "seconds": round(saved["seconds"], 1),
        }

    def count_outside(self, name: str, size: int) -> int:
        """The entries that the optimized program of `feasibility.step` leaves outside the box."""
        case = feasibility.Case.drawn(size, feasibility.PAIRS)
        state, on_host = (
            feasibility.first_state(name, case),
            jax.jit(feasibility.step, static_argnums=0),
        )
        for _ in range(_STEPS_TO_GET_GOING * (name == "steer")):
            params, state = on_host(name, case, state)
            case = case._replace(params=jax.device_get(params))
        step = jax.jit(lambda *inputs: feasibility.step(name, *inputs)[0], keep_unused=True)
        lowered = step.lower(*placed((case, state), self._mesh(1)))
        module, _ = self._compiled(f"feasibility: {name} on {size} entries", lowered)
        inputs = list(map(np.asarray, jax.tree.leaves((case, state))))
        ends = [list(interpreter.run(module, inputs, liberties)) for liberties in (False, True)]
        for end in ends:
            case.check_that_it_moved(name, end)
        return max(sum(case.count_outside(end)) for end in ends)

    def _mesh(self, chips: int) -> jax.sharding.Mesh:
        return jax.sharding.Mesh(np.array(self._devices[:chips]), (AXIS,))

    def _compiled(self, name: str, lowered: jax.stages.Lowered) -> tuple[hlo.Module, Any]:
        digest = hashlib.sha256((self._versions + lowered.as_text()).encode()).hexdigest()[:12]
        path = self._folder / (re.sub(r"\W+", "_", name) + f"_{digest}.hlo.gz")

        def compile_and_save() -> Any:
            # The processor's time, with that of the GPU's assembler, hardly depends on other jobs.
            began = sum(os.times()[:4])
            compiled: Any = lowered.compile()
            seconds = sum(os.times()[:4]) - began
            path.write_bytes(gzip.compress(compiled.as_text().encode(), 3))
            return {
                "seconds": seconds,
                "temporaries": compiled.memory_analysis().temp_size_in_bytes,
            }

        saved = self._saved.get(path.name, compile_and_save, self._again or not path.exists())
        return hlo.parse(gzip.decompress(path.read_bytes()).decode()), saved


def _own_bytes(leaf: Any) -> int:
    return math.prod(leaf.sharding.shard_shape(leaf.shape)) * leaf.dtype.itemsize
