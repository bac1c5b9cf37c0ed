"""The compiled side of a Monte Carlo run: many seeds, advanced a stretch of steps at a time."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.oracles.protocol import Function, wrap_key
from adagb2_jax.problem import Problem, Run, compiled, iteration
from adagb2_jax.problem.variables import as_start
from adagb2_jax.seeds.placement import Placement, to_host, uploader
from adagb2_jax.vectors import Tree

Records = dict[str, Any]
BUILT_IN_CURVES = ("loss", "criticality", "evaluations", "samples")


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
        problem: its `x0` is None if each seed draws its own start.
        capacity: the most records that one stretch may take.
    """

    problem: Problem
    key_data: np.ndarray
    placement: Placement
    num_seeds: int
    chunk_size: int
    stride: int
    capacity: int
    _uploaders: Tree = None

    @property
    def firsts(self) -> range:
        return range(0, self.num_seeds, self.chunk_size)

    def start(self) -> Progress:
        chunks, records = [], []
        for first in self.firsts:
            chunk, row = _start(self.problem, self.key_data, first, self.chunk_size, self.placement)
            self._uploaders = jax.tree.map(uploader, chunk)
            chunks.append(self._at_rest(chunk))
            records.append({name: values[:, None] for name, values in to_host(row).items()})
        return Progress(0, chunks, [self._join(records)])

    def advance(self, progress: Progress, num_steps: int) -> Progress:
        """Takes at most `num_steps` more steps: fewer if their records would not fit."""
        begin = progress.step
        end = min(begin + num_steps, (begin // self.stride + self.capacity) * self.stride)
        chunks, records, taken = [], [], end // self.stride - begin // self.stride
        for chunk in progress.chunks:
            if isinstance(chunk.status, np.ndarray):
                chunk = jax.tree.map(lambda upload, host: upload(host), self._uploaders, chunk)
            span = begin, end, self.stride
            chunk, rows = _advance(self.problem, chunk, span, self.capacity, self.placement)
            chunks.append(self._at_rest(chunk))
            records.append({name: v[:taken].swapaxes(0, 1) for name, v in to_host(rows).items()})
        return Progress(end, chunks, [*progress.blocks, self._join(records)])

    def gather(self, chunks: list[Tree]) -> Tree:
        """One tree on the host, with a row for each seed."""
        return self._join([to_host(chunk) for chunk in chunks])

    def scatter(self, runs: Run) -> list[Run]:
        """The inverse of `gather`. Spare rows of the last chunk repeat the last seed."""
        rows = (np.arange(first, first + self.chunk_size) for first in self.firsts)
        return [jax.tree.map(lambda v, at=at: v.take(at, 0, mode="clip"), runs) for at in rows]

    def _at_rest(self, chunk: Run) -> Run:
        return chunk if len(self.firsts) == 1 else to_host(chunk)

    def _join(self, parts: Any) -> Tree:
        return jax.tree.map(lambda *rows: np.concatenate(rows)[: self.num_seeds], *parts)


@functools.partial(compiled, static_argnums=(3, 4))
def _start(
    problem: Problem, key_data: jax.Array, first: jax.Array, size: int, placement: Placement
) -> tuple[Run, Records]:
    def start_seed(seed: jax.Array) -> Run:
        # The seed's number alone picks its stream, whatever the chunks and devices.
        start_key, run_key = jax.random.split(jax.random.fold_in(wrap_key(key_data), seed))
        draw_start = problem.code.draw_start
        own = problem if draw_start is None else problem.replace(x0=as_start(draw_start(start_key)))
        return iteration.start(own, problem.optimizer, run_key)

    seeds = placement.split_seeds(jnp.asarray(first, jnp.int32) + jnp.arange(size, dtype=jnp.int32))
    runs = placement.split_seeds(jax.vmap(start_seed)(seeds))
    return runs, _record(problem, runs)


@functools.partial(compiled, static_argnums=(3, 4))
def _advance(
    problem: Problem, runs: Run, span: Any, capacity: int, placement: Placement
) -> tuple[Run, Records]:
    begin, end, stride = span  # These are traced, so every stretch runs the same compiled code.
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
        row = _record(problem, runs)
        return runs, {name: put(records[name], row[name], index, 0) for name in row}

    put = jax.lax.dynamic_update_index_in_dim
    shapes = jax.eval_shape(lambda: _record(problem, runs))
    empty = {name: jnp.zeros((capacity, *row.shape), row.dtype) for name, row in shapes.items()}
    return jax.lax.fori_loop(0, (end - 1) // stride - begin // stride + 1, block, (runs, empty))


def _record(problem: Problem, runs: Run) -> Records:
    def record(run: Run) -> Records:
        curves = (run.value, run.criticality, run.num_evaluations, run.draw.num_samples)
        values = dict(zip(BUILT_IN_CURVES, curves, strict=True))
        if isinstance(problem.oracle, Function):
            del values["samples"]
        for name, metric in problem.code.metrics:
            values[name] = jnp.asarray(metric(run.x, *problem.args))
        return {k: jnp.where(run.is_running, _as_float(v), jnp.nan) for k, v in values.items()}

    return jax.vmap(record)(runs)


def _as_float(value: jax.Array) -> jax.Array:
    is_wide = jnp.issubdtype(value.dtype, jnp.inexact) and value.dtype.itemsize >= 4
    return value.astype(value.dtype if is_wide else float)
