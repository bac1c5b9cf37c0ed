"""The compiled side of a Monte Carlo run: many seeds, advanced a stretch of steps at a time."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.oracles.protocol import Function, wrap_key
from adagb2_jax.problem import iteration
from adagb2_jax.problem.cache import compiled
from adagb2_jax.problem.definition import Problem
from adagb2_jax.problem.iteration import Run
from adagb2_jax.problem.variables import as_start
from adagb2_jax.seeds.placement import Placement, layout_of, to_devices, to_host
from adagb2_jax.vectors.trees import Tree

Records = dict[str, Any]
BUILT_IN_CURVES = ("loss", "criticality", "evaluations", "samples")


class Extras(NamedTuple):
    """The user's functions beside the loss and the optimizer.

    Attributes:
        draw_start: from a key to a start; None if all seeds have the same.
        metrics: (name, function) pairs.
    """

    draw_start: Any
    metrics: tuple[tuple[str, Any], ...]


class Progress(NamedTuple):
    """All seeds after `step` steps: chunks of runs, and blocks of (seeds, time) records."""

    step: int
    chunks: list[Run]
    blocks: list[Records]

    def history(self) -> Records:
        return jax.tree.map(lambda *blocks: np.concatenate(blocks, axis=1), *self.blocks)


@dataclasses.dataclass
class Ensemble:
    """`num_seeds` runs in chunks of equal size. With several chunks, those at rest are on the host.

    Attributes:
        problem: its code has `Extras`, and its `x0` is None if each seed draws its own start.
        capacity: the most records that one stretch may take.
    """

    problem: Problem
    key_data: np.ndarray
    placement: Placement
    num_seeds: int
    chunk_size: int
    stride: int
    capacity: int
    _layout: Tree = None

    @property
    def firsts(self) -> range:
        return range(0, self.num_seeds, self.chunk_size)

    def start(self) -> Progress:
        chunks, records = zip(*map(self._start_chunk, self.firsts), strict=True)
        return Progress(0, list(chunks), [self._join(records)])

    def advance(self, progress: Progress, num_steps: int) -> Progress:
        """Takes at most `num_steps` more steps: fewer if their records would not fit."""
        begin = progress.step
        end = min(begin + num_steps, (begin // self.stride + self.capacity) * self.stride)
        results = [self._advance_chunk(chunk, begin, end) for chunk in progress.chunks]
        chunks, records = zip(*results, strict=True)
        return Progress(end, list(chunks), [*progress.blocks, self._join(records)])

    def signature(self) -> np.ndarray:
        """The first seed's loss and ||d|| over two steps, which a version 1 checkpoint holds."""
        chunk, numbers = self._start_chunk(0)[0], []
        for step in range(3):
            numbers += [values[0] for values in to_host([chunk.value, chunk.criticality])]
            chunk = self._advance_chunk(chunk, step, step + 1)[0] if step < 2 else chunk
        return np.array(numbers, np.float64)

    def gather(self, chunks: list[Tree]) -> Tree:
        """One tree on the host, with a row for each seed."""
        return self._join([to_host(chunk) for chunk in chunks])

    def scatter(self, runs: Run) -> list[Run]:
        """The inverse of `gather`. Spare rows of the last chunk repeat the last seed."""
        rows = (np.arange(first, first + self.chunk_size) for first in self.firsts)
        return [jax.tree.map(functools.partial(_take, rows=each), runs) for each in rows]

    def _start_chunk(self, first: int) -> tuple[Run, Records]:
        chunk, records = _start(self.problem, self.key_data, first, self.chunk_size, self.placement)
        self._layout = layout_of(chunk)
        return self._rest(chunk), {name: v[:, None] for name, v in to_host(records).items()}

    def _advance_chunk(self, chunk: Run, begin: int, end: int) -> tuple[Run, Records]:
        if isinstance(chunk.status, np.ndarray):
            chunk = to_devices(chunk, self._layout)
        sizes = self.stride, self.capacity
        chunk, records = _advance(self.problem, chunk, begin, end, *sizes, self.placement)
        taken = end // self.stride - begin // self.stride
        return self._rest(chunk), {n: v[:taken].swapaxes(0, 1) for n, v in to_host(records).items()}

    def _rest(self, chunk: Run) -> Run:
        return chunk if len(self.firsts) == 1 else to_host(chunk)

    def _join(self, parts: Any) -> Tree:
        return jax.tree.map(lambda *rows: np.concatenate(rows)[: self.num_seeds], *parts)


def _take(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return array.take(rows, axis=0, mode="clip")


@functools.partial(compiled, static_argnums=(3, 4))
def _start(
    problem: Problem, key_data: jax.Array, first: jax.Array, size: int, placement: Placement
) -> tuple[Run, Records]:
    def start_seed(seed: jax.Array) -> Run:
        # The seed's number alone picks its stream, whatever the chunks and devices.
        start_key, run_key = jax.random.split(jax.random.fold_in(wrap_key(key_data), seed))
        draw_start = problem.code.extras.draw_start
        own = problem if draw_start is None else problem.replace(x0=as_start(draw_start(start_key)))
        return iteration.start(own, problem.optimizer, run_key)

    seeds = placement.split_seeds(jnp.asarray(first, jnp.int32) + jnp.arange(size, dtype=jnp.int32))
    runs = placement.split_seeds(jax.vmap(start_seed)(seeds))
    return runs, _record(problem, runs)


@functools.partial(compiled, static_argnums=(5, 6))
def _advance(
    problem: Problem,
    runs: Run,
    begin: Any,
    end: Any,
    stride: Any,
    capacity: int,
    placement: Placement,
) -> tuple[Run, Records]:
    """Steps `begin` to `end`. These are traced, so every stretch runs the same compiled code."""
    step_all = jax.vmap(functools.partial(iteration.advance, problem, problem.optimizer))

    def block(index: jax.Array, carry: tuple[Run, Records]) -> tuple[Run, Records]:
        runs, records = carry
        mark = (begin // stride + index) * stride
        runs = jax.lax.fori_loop(
            jnp.maximum(mark, begin),
            mark + jnp.minimum(stride, end - mark),
            lambda _, runs: placement.split_seeds(step_all(runs)),
            runs,
        )
        return runs, jax.tree.map(
            lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, index, 0),
            records,
            _record(problem, runs),
        )

    empty = jax.tree.map(
        lambda row: jnp.zeros((capacity, *row.shape), row.dtype),
        jax.eval_shape(functools.partial(_record, problem), runs),
    )
    return jax.lax.fori_loop(0, (end - 1) // stride - begin // stride + 1, block, (runs, empty))


def _record(problem: Problem, runs: Run) -> Records:
    def record(run: Run) -> Records:
        curves = (run.value, run.criticality, run.num_evaluations, run.draw.num_samples)
        values = dict(zip(BUILT_IN_CURVES, curves, strict=True))
        if isinstance(problem.oracle, Function):
            del values["samples"]
        for name, metric in problem.code.extras.metrics:
            values[name] = jnp.asarray(metric(run.x, *problem.args))
        return {
            name: jnp.where(run.is_running, _as_float(v), jnp.nan) for name, v in values.items()
        }

    return jax.vmap(record)(runs)


def _as_float(value: jax.Array) -> jax.Array:
    is_wide = jnp.issubdtype(value.dtype, jnp.inexact) and value.dtype.itemsize >= 4
    return value.astype(value.dtype if is_wide else float)
