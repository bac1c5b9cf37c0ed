"""The engine of `monte_carlo` and `sweep`: runs that share one compiled loop, cut into chunks."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.oracles.protocol import wrap_key
from adagb2_jax.problem import Problem, Run, compilation, compiled
from adagb2_jax.seeds import single
from adagb2_jax.seeds.placement import Placement, to_host, uploader
from adagb2_jax.seeds.plan import Plan
from adagb2_jax.seeds.single import Records
from adagb2_jax.seeds.staging import Staged
from adagb2_jax.vectors import Tree

# The seeds of a chunk and, in a sweep, its cells.
Place = tuple[slice, ...]


class Outcome(NamedTuple):
    """What is kept of runs that have taken all their steps."""

    x: Tree
    carried: Any
    status: Any
    num_steps: Any

    @classmethod
    def of(cls, runs: Run) -> "Outcome":
        return cls(runs.x, runs.carried, runs.status, runs.num_steps)


@dataclasses.dataclass(eq=False)
class Ensemble:
    """Every array of its runs has a leading axis of seeds and, in a sweep, a second one of cells.

    Attributes:
        kernel: what one run does.
        chunk_shape: the lengths of those axes in a chunk. The last chunks have spare runs.
        values: in a sweep, the traced settings, with a row for each cell.
    """

    kernel: Problem | Staged
    plan: Plan
    chunk_shape: tuple[int, ...]
    values: np.ndarray | None = None
    _uploaders: Tree = None
    _history: Records | None = None
    # Blocks of records that are not yet in the history, each with its place and its first index.
    _waiting: list[tuple[Place, int, Records]] = dataclasses.field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.plan.num_seeds, *([] if self.values is None else [len(self.values)]))

    def places(self) -> Iterator[Place]:
        return itertools.product(
            *(
                [slice(first, min(first + step, length)) for first in range(0, length, step)]
                for length, step in zip(self.shape, self.chunk_shape, strict=True)
            )
        )

    @functools.cached_property
    def forms(self) -> tuple[Run, Records]:
        """The shapes and dtypes of one run and of one record. The start reuses this trace."""
        first = tuple(slice(0, 1) for _ in self.shape)
        rank = len(self.shape)
        found = jax.eval_shape(lambda: self._start(first))
        return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[rank:], v.dtype), found)

    def history(self) -> Records:
        """The curves of all runs, with all that the chunks have recorded so far filled in."""
        if self._history is None:
            # In memory the records come first, as in a block, so that filing one is a plain copy.
            shape, rank = (self.plan.num_records, *self.shape), len(self.shape)
            self._history = {
                name: np.moveaxis(np.empty((*shape, *form.shape), form.dtype), 0, rank)
                for name, form in self.forms[1].items()
            }
        while self._waiting:
            place, first, blocks = self._waiting[0]
            for name, block in blocks.items():
                taken = np.moveaxis(block[:, *_used(place)], 0, len(place))
                self._history[name][*place, first : first + len(block)] = taken
            del self._waiting[0]  # Not sooner, so that Ctrl-C loses no record.
        return self._history

    def records(self, step: int) -> tuple[slice, ...]:
        """The index of the records up to `step` in a curve of `history`."""
        return (*(slice(None) for _ in self.shape), slice(step // self.plan.record_every + 1))

    def start(self, place: Place) -> "Chunk":
        runs, row = self._start(place)
        self._uploaders = jax.tree.map(uploader, runs)
        self._waiting.append((place, 0, {name: v[None] for name, v in to_host(row).items()}))
        return Chunk(self, place, 0, runs)

    def advance(self, chunk: "Chunk", end: int) -> "Chunk":
        """Takes the steps up to `end`, which `plan.farthest` must allow."""
        plan, place, runs = self.plan, chunk.place, chunk.runs
        if isinstance(runs.status, np.ndarray):
            runs = jax.tree.map(lambda upload, host: upload(host), self._uploaders, runs)
        span, values = (chunk.step, end, plan.record_every), self._values_at(place)
        runs, rows = _advance(self.kernel, values, runs, span, plan.capacity, plan.placement)
        first, last = chunk.step // plan.record_every, end // plan.record_every
        self.history()  # The host files the earlier records while the devices take these steps.
        blocks = {name: block[: last - first] for name, block in to_host(rows).items()}
        self._waiting.append((place, first + 1, blocks))
        return Chunk(self, place, end, runs)

    def gather(self, parts: Iterable[tuple[Place, Tree]], into: Tree = None) -> Tree:
        """One tree on the host with the runs of all chunks, or `into` with these filled in."""
        for place, part in parts:
            part, rank = to_host(part), len(place)
            if into is None:
                into = jax.tree.map(
                    lambda v, rank=rank: np.empty(self.shape + v.shape[rank:], v.dtype), part
                )
            for whole, piece in zip(jax.tree.leaves(into), jax.tree.leaves(part), strict=True):
                whole[place] = piece[_used(place)]
        return into

    def scatter(self, runs: Run, step: int) -> list["Chunk"]:
        """The inverse of `gather`. Spare runs repeat the last one."""

        def cut(place: Place) -> Run:
            rows = np.ix_(*map(_padded, place, self.chunk_shape))
            return jax.tree.map(lambda leaf: leaf[rows], runs)

        return [Chunk(self, place, step, cut(place)) for place in self.places()]

    def _start(self, place: Place) -> tuple[Run, Records]:
        plan, seeds = self.plan, (place[0].start, self.chunk_shape[0])
        inputs = self.kernel, self._values_at(place), plan.key_data, *seeds, plan.placement
        # A start is one evaluation, but takes as long to optimize as the loop, and a sweep has one
        # for each group.
        is_quick = self.values is not None and plan.placement.device.platform == "cpu"
        return _start(*inputs, options=compilation.options((), level=0) if is_quick else ())

    def _values_at(self, place: Place) -> np.ndarray | None:
        return None if self.values is None else self.values[_padded(place[1], self.chunk_shape[1])]


class Chunk(NamedTuple):
    """Runs that are on the devices together, after `step` steps."""

    ensemble: Ensemble
    place: Place
    step: int
    runs: Run

    def on_host(self) -> "Chunk":
        return self._replace(runs=to_host(self.runs))


def _used(place: Place) -> Place:
    """The part of a chunk that is not spare."""
    return tuple(slice(axis.stop - axis.start) for axis in place)


def _padded(axis: slice, length: int) -> np.ndarray:
    return np.minimum(np.arange(axis.start, axis.start + length), axis.stop - 1)


def _batched(kernel: Problem | Staged, values: Any) -> Iterable[Callable[[Any], Any]]:
    """The start, the step and the record of a whole chunk."""
    if isinstance(kernel, Staged):
        return map(jax.vmap, kernel.over_cells(values))
    parts: Any = single.start, single.advance, single.record
    return [jax.vmap(functools.partial(part, kernel)) for part in parts]


@functools.partial(compiled, static_argnums=(4, 5))
def _start(
    kernel: Problem | Staged,
    values: Any,
    key_data: jax.Array,
    first: jax.Array,
    size: int,
    placement: Placement,
) -> tuple[Run, Records]:
    start, _, record = _batched(kernel, values)
    seeds = placement.split_seeds(jnp.asarray(first, jnp.int32) + jnp.arange(size, dtype=jnp.int32))
    # The seed's number alone picks its stream, whatever the cell, the chunks and the devices.
    keys = jax.vmap(functools.partial(jax.random.fold_in, wrap_key(key_data)))(seeds)
    runs = placement.split_seeds(start(keys))
    return runs, record(runs)


@functools.partial(compiled, static_argnums=(4, 5))
def _advance(
    kernel: Problem | Staged, values: Any, runs: Run, span: Any, capacity: int, placement: Placement
) -> tuple[Run, Records]:
    begin, end, stride = span  # These are traced, so every stretch runs the same compiled code.
    _, advance, record = _batched(kernel, values)

    def block(index: jax.Array, carry: tuple[Run, Records]) -> tuple[Run, Records]:
        runs, records = carry
        mark = (begin // stride + index) * stride
        runs = jax.lax.fori_loop(
            jnp.maximum(mark, begin),
            mark + jnp.minimum(stride, end - mark),
            lambda _, runs: placement.split_seeds(advance(runs)),
            runs,
        )
        row = record(runs)
        return runs, {name: put(records[name], row[name], index, 0) for name in row}

    put = jax.lax.dynamic_update_index_in_dim
    shapes = jax.eval_shape(record, runs)
    empty = {name: jnp.zeros((capacity, *row.shape), row.dtype) for name, row in shapes.items()}
    return jax.lax.fori_loop(0, (end - 1) // stride - begin // stride + 1, block, (runs, empty))
