"""Many seeds from one call."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from adagb2_jax.oracles.protocol import Oracle
from adagb2_jax.problem.optimizers import OptimizerFactory
from adagb2_jax.seeds import memory, single, stretches
from adagb2_jax.seeds.analysis.runs import Runs  # Released pickles look for it in this module.
from adagb2_jax.seeds.checkpoint.file import Checkpoint
from adagb2_jax.seeds.checkpoint.member import Member
from adagb2_jax.seeds.ensemble import Ensemble
from adagb2_jax.seeds.plan import Plan


def monte_carlo(
    fun: Callable[..., jax.Array] | Oracle,
    x0: Any,
    *,
    key: jax.Array,
    num_seeds: int = 1024,
    num_steps: int = 500,
    lower: Any = None,
    upper: Any = None,
    args: tuple[Any, ...] = (),
    optimizer: OptimizerFactory | None = None,
    metrics: Mapping[str, Callable[..., jax.Array]] | None = None,
    record_every: int = 1,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Runs:
    """Runs a stochastic optimizer for `num_steps` steps on each of `num_seeds` seeds, under `vmap`.

    A seed's random stream depends only on `key` and its own number. A seed whose loss or gradient
    stops being finite keeps its last finite point, and harms no other. This is a loop on the host
    around compiled stretches of steps, so do not put it under `jit` or `vmap`.

    Args:
        fun: `fun(params, key, *args)`, or an oracle.
        x0: the start, as for `minimize`, or a function from a key to a start. Either may be an
            equinox or flax model.
        key: a JAX key.
        num_seeds: the number of runs.
        num_steps: the steps of each.
        lower: as for `adagb2`.
        upper: as for `adagb2`.
        args: further arguments of `fun`. Pass large arrays here, so that they are not compiled in.
        optimizer: as for `minimize`, but None is the paper's first-order `adagb2`. An optax
            optimizer without ADAGB2, or a function that returns one, is projected after each step.
            If most seeds end far above their start, a warning says so.
        metrics: further curves, each a function `metric(params, *args)`.
        record_every: the steps between records. Memory follows the records, not the steps.
        chunk_size: the most seeds on the devices at once. None is all of them.
        mesh: devices to split the seeds over, along its only axis or the one named "seeds".
        checkpoint: a file that is kept up to date. If it exists, the run continues from it, to the
            same result as without the break; `num_steps` may be larger than before. The file of
            another experiment is refused, and so is one that another run is writing.
        progress: show a progress bar once the run has lasted three seconds.

    Example:
        >>> import jax, jax.numpy as jnp, adagb2_jax as ab
        >>> fun = lambda x, key: jnp.sum((x + 1 + jax.random.normal(key, x.shape)) ** 2)
        >>> runs = ab.monte_carlo(fun, jnp.ones(3), key=jax.random.key(0), num_seeds=8,
        ...                       num_steps=100, lower=0.0, record_every=25)
        >>> print(runs.x.shape, runs.steps, runs.quantile("loss", [0.1, 0.9]).shape)
        (8, 3) [  0  25  50  75 100] (2, 5)
    """
    counts = {"num_seeds": num_seeds, "num_steps": num_steps, "record_every": record_every}
    inputs = x0, lower, upper, args
    plan = Plan.of("monte_carlo", inputs, key, mesh, checkpoint, chunk_size=chunk_size, **counts)
    with plan.placement.context(), contextlib.ExitStack() as stack:
        problem = single.define(plan.placement, fun, x0, lower, upper, args, optimizer, metrics)
        size, shards = min(chunk_size or num_seeds, num_seeds), plan.placement.num_shards
        ensemble = Ensemble(problem, plan, (math.ceil(size / shards) * shards,))
        memory.check([ensemble])
        file = None if checkpoint is None else Checkpoint([Member(ensemble, problem)], stack)
        (outcome,) = stretches.run([ensemble], file, progress)
    x = problem.carrying(outcome.carried).whole(outcome.x)
    runs = Runs(x, outcome.status, outcome.num_steps, plan.steps, ensemble.history())
    _warn_if_most_climbed(runs.history["loss"])
    return runs


def _warn_if_most_climbed(losses: np.ndarray) -> None:
    """Far above means by ten times the size of the largest first loss, which allows for noise."""
    first = losses[np.isfinite(losses[:, 0]), 0].astype(float)
    if not first.size:
        return
    # A seed that has stopped is judged by its last record.
    num_records = np.maximum(np.sum(~np.isnan(losses), axis=1), 1)
    last = losses[np.arange(len(losses)), num_records - 1]
    level, size = np.median(first), np.max(np.abs(first))
    climbed = last > level + 10 * size
    if size > 0 and np.mean(climbed) > 0.5:
        warnings.warn(
            f"{np.sum(climbed)} of {len(last)} seeds ended far above their start: the median loss "
            f"went from {level:.3g} to {np.nanmedian(last):.3g}. The optimizer's rate is too large "
            "for this problem. Pass optimizer=ab.steer, which finds the rate, or lower it.",
            RuntimeWarning,
            stacklevel=3,
        )
