"""Many seeds from one call."""

import contextlib
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.optimizer import adagb2
from adagb2_jax.oracles.protocol import Oracle, as_key, as_oracle
from adagb2_jax.problem import Code, Problem
from adagb2_jax.problem.optimizers import OptimizerFactory
from adagb2_jax.problem.variables import as_start
from adagb2_jax.seeds import stretches
from adagb2_jax.seeds.checkpoint import archive, results
from adagb2_jax.seeds.checkpoint.file import Checkpoint
from adagb2_jax.seeds.ensemble import BUILT_IN_CURVES, Ensemble
from adagb2_jax.seeds.placement import Placement, to_host
from adagb2_jax.settings import check_callable, check_count
from adagb2_jax.vectors import Tree

_MOST_RECORDS_AT_ONCE = 128


@dataclasses.dataclass(frozen=True)
class Runs:
    """What `monte_carlo` returns: NumPy arrays, the same on every process.

    Attributes:
        x: each seed's last point. Every leaf has a leading axis of seeds.
        status: each seed's `Status`: `MAX_STEPS` if it took every step.
        num_steps: the steps that each seed took.
        steps: the step k of each record: 0, `record_every`, 2 `record_every`, ...
        history: curves of shape (seeds, records, ...), which are NaN once a seed has stopped.
            "loss" is the sampled loss at x_k, "criticality" is ||d_k|| at rate 1, "evaluations" is
            their count so far and, with an oracle, "samples" counts the rows of data so far.
            Your metrics follow under their own names.
    """

    x: Tree
    status: np.ndarray
    num_steps: np.ndarray
    steps: np.ndarray
    history: dict[str, np.ndarray]

    def mean(self, name: str) -> np.ndarray:
        """A curve's mean at each record, over the seeds that were still running."""
        return self._reduce(name, functools.partial(np.nanmean, dtype=np.float64))

    def quantile(self, name: str, q: Any) -> np.ndarray:
        """A curve's quantiles at each record, over the seeds that were still running."""
        return self._reduce(name, functools.partial(np.nanquantile, q=q))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Runs":
        """The results so far in a checkpoint, without the call that made it.

        The file knows the leaves of `x` by their paths alone. So a tuple comes back as a list, and
        any other container, such as a model, as a dict.
        """
        return cls(**results.read(archive.local_path(path)))

    def _reduce(self, name: str, reduce: Callable[..., Any]) -> np.ndarray:
        if name not in self.history:
            raise KeyError(f"No curve is named {name!r}. There are: {', '.join(self.history)}.")
        no_seed_left = np.isnan(self.history[name]).all(axis=0)
        result = reduce(np.where(no_seed_left, 0, self.history[name]), axis=0)
        return np.where(no_seed_left, np.nan, result)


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
        x0: the start, as for `minimize`, or a function from a key to a start.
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
    for name, count in {**counts, "chunk_size": 1 if chunk_size is None else chunk_size}.items():
        check_count(name, count)
    checkpoint = None if checkpoint is None else archive.local_path(checkpoint)
    traced = jax.tree.leaves((jnp.zeros(()), x0, key, lower, upper, args))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in traced):
        raise TypeError(
            "monte_carlo compiles and batches by itself, and cannot run under jit or vmap. Call "
            "it from plain Python, or use minimize, which can."
        )
    key_data, placement = to_host(as_key(key)), Placement.on(mesh)

    with placement.context():
        # An equinox model is callable too, but it is a pytree.
        if isinstance(x0, functools.partial) or (callable(x0) and jax.tree_util.all_leaves([x0])):
            draw_start = x0
            shapes = jax.eval_shape(lambda: as_start(draw_start(jax.random.key(0))))
            x0 = jax.tree.map(lambda s: np.broadcast_to(np.zeros((), s.dtype), s.shape), shapes)
        else:
            draw_start, x0 = None, placement.adopt(as_start(x0))
        lower, upper, args = placement.adopt((lower, upper, args))
        optimizer = adagb2 if optimizer is None else optimizer
        code = Code(as_oracle(fun, takes_key=True), optimizer, is_solved=False)
        code = code._replace(draw_start=draw_start, metrics=_as_metrics(metrics))
        problem = Problem.of(code, x0, lower, upper, args)
        size = min(chunk_size or num_seeds, num_seeds)
        ensemble = Ensemble(
            problem=problem if draw_start is None else problem.replace(x0=None),
            key_data=key_data,
            placement=placement,
            num_seeds=int(num_seeds),
            chunk_size=math.ceil(size / placement.num_shards) * placement.num_shards,
            stride=int(record_every),
            capacity=min(math.ceil(num_steps / record_every), _MOST_RECORDS_AT_ONCE),
        )
        with contextlib.ExitStack() as stack:
            file = None if checkpoint is None else Checkpoint(checkpoint, ensemble, stack)
            done = stretches.run(ensemble, int(num_steps), file, progress)
        x, status, taken = ensemble.gather([(r.x, r.status, r.num_steps) for r in done.chunks])
    runs = Runs(x, status, taken, np.arange(0, num_steps + 1, record_every), done.history())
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


def _as_metrics(metrics: Any) -> tuple[tuple[str, Any], ...]:
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping):
        raise TypeError(f"metrics must be a dict from names to functions, got {metrics!r}.")
    for name, metric in metrics.items():
        if not isinstance(name, str) or name in BUILT_IN_CURVES:
            raise ValueError(f"Rename the metric {name!r}: use a string not in {BUILT_IN_CURVES}.")
        check_callable(f"The metric {name!r}", metric, "(params, *args)")
    return tuple(metrics.items())
