"""Refuses a call whose arrays cannot fit, before any of them is made.

Only the results and the runs' states are counted, and not what the loss needs while it runs. So a
call that is refused would have failed, and one that passes still may.
"""

import contextlib
import math
import os
import pathlib
import re
from collections.abc import Iterator, Sequence

import jax

from adagb2_jax.seeds.ensemble import Ensemble, Outcome
from adagb2_jax.seeds.plan import Plan
from adagb2_jax.vectors import Tree

# Every record holds the loss, the criticality and the evaluations, each in at least float32.
_LEAST_RECORD_BYTES = 12


def size_of(tree: Tree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_grid(plan: Plan, num_cells: int) -> None:
    """What can be told of a sweep before its cells are listed, which may itself take too long."""
    needed = num_cells * plan.num_seeds * plan.num_records * _LEAST_RECORD_BYTES
    _refuse_beyond(free_on_host(), needed, plan, _describe(plan, num_cells), _cure(num_cells))


def check(ensembles: Sequence[Ensemble], num_cells: int = 1) -> None:
    plan = ensembles[0].plan
    results, chunk = 8 * plan.num_records, 0
    for ensemble in ensembles:
        run, record = ensemble.forms
        # A checkpoint needs every run's state, once in its chunk and once more while it is saved.
        kept = size_of(Outcome.of(run)) + (0 if plan.checkpoint is None else 2 * size_of(run))
        results += math.prod(ensemble.shape) * (kept + plan.num_records * size_of(record))
        in_flight = 2 * size_of(run) + plan.capacity * size_of(record)
        chunk = max(chunk, math.prod(ensemble.chunk_shape) * in_flight)
    free = free_on_host()
    _refuse_beyond(free, results, plan, _describe(plan, num_cells), _cure(num_cells))
    if plan.placement.device.platform == "cpu":
        room = (free - results) * len(plan.placement.processes)
    else:
        room = on_each_device(plan) * (
            1 if plan.placement.mesh is None else plan.placement.mesh.size
        )
    runs = max(math.prod(ensemble.chunk_shape) for ensemble in ensembles)
    what = f"The states of {runs:,} runs at once"
    _refuse_beyond(room, chunk, plan, what, "Give a chunk_size below that number of runs.")


def on_each_device(plan: Plan) -> float:
    """An accelerator's bytes, or infinity if it does not tell them."""
    return (plan.placement.device.memory_stats() or {}).get("bytes_limit", math.inf)


def free_on_host() -> float:
    """The bytes that this process can still get, or infinity where the system does not tell."""
    limits = [math.inf, *_control_group_limits()]
    if available := _kilobytes("/proc/meminfo", "MemAvailable|SwapFree"):
        limits.append(available)
    with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
        import resource  # Windows has neither this nor sysconf.

        if not available:
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for kind, used in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - _kilobytes("/proc/self/status", used))
    return min(limits)


def _refuse_beyond(room: float, needed: int, plan: Plan, what: str, cure: str) -> None:
    # If one process stopped alone, the others would wait for it forever.
    if any(plan.placement.greatest(needed > room)):
        there = f"only {_in_units(room)} is free" if needed > room else "another process has less"
        raise ValueError(f"{what} need at least {_in_units(needed)} of memory, and {there}. {cure}")


def _describe(plan: Plan, num_cells: int) -> str:
    cells = f"{num_cells:,} cells of " * (num_cells > 1)
    return f"The results of {cells}{plan.num_seeds:,} seeds with {plan.num_records:,} records each"


def _cure(num_cells: int) -> str:
    return (
        "Raise record_every, or lower num_seeds"
        + " or the size of the grid" * (num_cells > 1)
        + "."
    )


def _in_units(size: float) -> str:
    for unit in "B", "kB", "MB", "GB", "TB":
        if size < 999.5:
            return f"{max(size, 0):.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _control_group_limits() -> Iterator[int]:
    """Those of a container or a batch job, which may be set on any group above this process's."""
    for line in _text("/proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers in ("", "memory"):
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            group = pathlib.PurePosixPath(name)
            for folder in group, *group.parents:
                if (
                    limit := _text(f"/sys/fs/cgroup/{controllers}{folder}/{file}").strip()
                ).isdigit():
                    yield int(limit)


def _kilobytes(file: str, names: str) -> int:
    """The sum of those entries in one of Linux's tables, in bytes; 0 on another system."""
    return 1024 * sum(map(int, re.findall(rf"^(?:{names}):\s*(\d+) kB", _text(file), re.MULTILINE)))


def _text(file: str) -> str:
    with contextlib.suppress(OSError):
        return pathlib.Path(file).read_text()
    return ""
