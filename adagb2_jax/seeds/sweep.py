"""A whole study from one call: many seeds in each cell of a grid of settings."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from adagb2_jax.seeds import grid as grids
from adagb2_jax.seeds import groups, memory, single, stretches
from adagb2_jax.seeds.analysis.runs import Runs
from adagb2_jax.seeds.analysis.study import Sweep
from adagb2_jax.seeds.checkpoint.file import Checkpoint
from adagb2_jax.seeds.checkpoint.member import Member
from adagb2_jax.seeds.ensemble import Ensemble, Outcome
from adagb2_jax.seeds.groups import Group
from adagb2_jax.seeds.plan import Plan

# The default chunk's state on each CPU device. Steps are slower once it outgrows the cache.
_CPU_CHUNK_BYTES = 2**23
# On an accelerator, this share of the memory leaves room for what the loss needs.
_SHARE_OF_AN_ACCELERATOR = 1 / 32


def sweep(
    setup: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Any],
    *,
    key: jax.Array,
    num_seeds: int = 1024,
    num_steps: int = 500,
    metrics: Mapping[str, Callable[..., jax.Array]] | None = None,
    record_every: int = 1,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Sweep:
    """Runs `monte_carlo` in each cell of a grid of settings, with the same seeds in all of them.

    Floats are traced and vectorized with the seeds, so their values cost no compilation. Any other
    value, such as a name, an integer or a function, is compiled once for all cells that share it.
    If `setup` needs a float as a Python number, each of its values is traced apart, and a warning
    says why. A cell equals the call of `monte_carlo` with its keywords, up to rounding.

    Args:
        setup: takes one value of each setting by name, and returns a dict of the keywords of
            `monte_carlo` that define a problem: `fun` and `x0`, and any of `lower`, `upper`,
            `args`, `optimizer` and `metrics`. Its floats arrive as they do under `jax.jit`.
        grid: a list of values for each setting. Every combination is a cell. An integer in a list
            that has floats counts as a float.
        key: a JAX key. Seed i has the same random stream in every cell.
        num_seeds: the number of runs in each cell.
        num_steps: the steps of each.
        metrics: further curves of all cells, each a function `metric(params, *args)`.
        record_every: the steps between records. Memory follows the records, not the steps.
        chunk_size: the most runs on the devices at once, where a run is one seed of one cell. None
            chooses by the size of a run's state.
        mesh: as for `monte_carlo`.
        checkpoint: as for `monte_carlo`. One file holds the whole study.
        progress: show a progress bar once the study has lasted three seconds.

    Example:
        >>> import functools, jax, jax.numpy as jnp, adagb2_jax as ab
        >>> def setup(rate, noise):
        ...     oracle = ab.oracles.noisy(lambda x: jnp.sum((x - 1) ** 2), scale=noise)
        ...     return dict(fun=oracle, x0=[9, 9], optimizer=functools.partial(ab.adagb2, rate))
        >>> grid = {"rate": [0.1, 3.0, 100.0], "noise": [1.0, 3.0]}
        >>> study = ab.sweep(setup, grid, key=jax.random.key(0), num_seeds=16, num_steps=50)
        >>> print(study.best("loss", over="rate").sel(noise=3.0).settings)
        {'rate': 3.0, 'noise': 3.0}
    """
    counts = {"num_seeds": num_seeds, "num_steps": num_steps, "record_every": record_every}
    plan = Plan.of("sweep", (), key, mesh, checkpoint, chunk_size=chunk_size, **counts)
    num_cells = grids.count_cells(grid)
    with plan.placement.context(), contextlib.ExitStack() as stack:
        memory.check_grid(plan, num_cells)
        grid = grids.checked(grid)
        metrics = single.checked_metrics(metrics)
        found, slow = groups.divide(groups.Setup(setup, grid, metrics, plan.placement))
        for name, error in slow.items():
            _warn_of_a_python_float(name, error)
        ensembles = [_ensemble(group, plan) for group in found]
        memory.check(ensembles, num_cells)
        file = None
        if plan.checkpoint is not None:
            stored = {name: grids.storable(values) for name, values in grid.items()}
            file = Checkpoint(list(map(_member, found, ensembles)), stack, stored)
        outcomes = stretches.run(ensembles, file, progress)
    cells, steps = np.empty(num_cells, object), plan.steps
    for group, ensemble, outcome in zip(found, ensembles, outcomes, strict=True):
        columns = [_runs(group, ensemble, outcome, steps, i) for i in range(ensemble.shape[1])]
        for position, column in zip(*group.cells(), strict=True):
            cells[position] = columns[column]
    return Sweep.of(grid, cells)


def _ensemble(group: Group, plan: Plan) -> Ensemble:
    values, shards, most = group.values(), plan.placement.num_shards, plan.chunk_size
    if most is None:
        is_cpu = plan.placement.device.platform == "cpu"
        budget = (
            _CPU_CHUNK_BYTES if is_cpu else _SHARE_OF_AN_ACCELERATOR * memory.on_each_device(plan)
        )
        (fitting,) = plan.placement.greatest(
            int(min(budget / memory.size_of(group.trace.run), 2**24))
        )
        most = fitting * shards
    # A chunk takes cells before seeds, because the cells of a seed share their random numbers.
    on_each_shard = max(most // shards, 1)
    cells = _even_share(len(values), on_each_shard)
    seeds = _even_share(math.ceil(plan.num_seeds / shards), on_each_shard // cells)
    return Ensemble(group.trace.kernel, plan, (seeds * shards, cells), values)


def _even_share(total: int, most: int) -> int:
    """The length of the fewest equal parts that cover `total`, which wastes the least on spares."""
    return math.ceil(total / math.ceil(total / most))


def _member(group: Group, ensemble: Ensemble) -> Member:
    column, problem = group.representative()
    layout = [numbers.tolist() for numbers in group.cells()]
    return Member(ensemble, problem, (column,), grids.describe(group.settings(column)), layout)


def _runs(
    group: Group, ensemble: Ensemble, outcome: Outcome, steps: np.ndarray, column: int
) -> Runs:
    own, history = jax.tree.map(lambda leaf: leaf[:, column], (outcome, ensemble.history()))
    x = group.problem_for_results(column).carrying(own.carried).whole(own.x)
    return Runs(x, own.status, own.num_steps, steps, history)


def _warn_of_a_python_float(name: str, error: Exception) -> None:
    reason = str(error).strip().partition("\n")[0]
    warnings.warn(
        f"setup needs {name!r} as a Python number, so each of its values is traced and run apart, "
        f"which is slow, and may be compiled apart too. With {name!r} traced, the error was: "
        f"{type(error).__name__}: {reason} To run all values at once, write jnp.where for if, and "
        "jax.numpy for math, NumPy and float(). For a size, give integers.",
        RuntimeWarning,
        stacklevel=3,
    )
