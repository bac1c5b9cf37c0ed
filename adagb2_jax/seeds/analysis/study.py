"""The result of `sweep`: a `Runs` for each cell of a grid, and the choice among them."""

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from adagb2_jax.seeds import grid as grids
from adagb2_jax.seeds.analysis import curves, datasets, plots, statistics, tables
from adagb2_jax.seeds.analysis.runs import Cell, Runs
from adagb2_jax.seeds.checkpoint import results


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` returns. Iterating over it gives the `Runs` of each cell, in the grid's order.

    `plot` and `to_xarray` need `pip install 'adagb2-jax[analysis]'`.

    Attributes:
        grid: the values of each setting that `sel` or `best` has not fixed.
    """

    grid: grids.Grid
    _cells: Any  # An array of `Cell`, with an axis for each setting of the grid.

    @classmethod
    def of(cls, grid: grids.Grid, runs: Iterable[Runs]) -> "Sweep":
        """From the runs of every cell, in the grid's order."""
        places = (dict(zip(grid, v, strict=True)) for v in itertools.product(*grid.values()))
        cells = [Cell(**vars(own), place=place) for own, place in zip(runs, places, strict=True)]
        return cls(grid, np.fromiter(cells, object).reshape([len(v) for v in grid.values()]))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Sweep":
        """The results so far in a checkpoint, without the call that made it.

        A value of the grid that is no number, string or None comes back as its printed name, and
        `x` as from `Runs.load`.
        """
        saved = results.read(path, is_sweep=True)
        cells = {
            position: Runs(**results.fields(group, column))
            for group in saved.groups()
            for position, column in zip(*group.header["cells"], strict=True)
        }
        grid = {name: tuple(values) for name, values in saved.header["grid"].items()}
        return cls.of(grid, (cells[position] for position in range(len(cells))))

    def sel(self, /, **settings: Any) -> Any:
        """The cells with these values: a `Runs` once every setting is fixed, and else a `Sweep`.

        A list of values keeps the setting, with those values alone. A float need only match in
        float32, and an object may be given by its printed name.
        """
        self._check_names(settings)
        grid, cells = dict(self.grid), self._cells
        for name, value in settings.items():
            axis = list(grid).index(name)
            try:
                position = grids.position(grid, name, value)
            except KeyError:
                if not (isinstance(value, list) and value):
                    raise
                positions = list(dict.fromkeys(grids.position(grid, name, v) for v in value))
                grid[name] = tuple(grid[name][position] for position in positions)
                cells = cells.take(positions, axis)
            else:
                del grid[name]
                cells = cells[(*[slice(None)] * axis, position, ...)]
        return Sweep(grid, cells) if grid else cells.item()

    def best(
        self, name: str = "loss", over: str | Sequence[str] | None = None, *, maximize: bool = False
    ) -> Any:
        """For each value of the other settings, the cell that ends best, on seeds that had no say.

        The best of several means is too good, because luck helped to choose it. So the first half
        of the seeds choose, and the result holds the second half. The fewest diverged seeds win,
        and among those the best mean at the last record. If a number is chosen at the edge of its
        grid, a warning says so.

        Args:
            name: the curve.
            over: the setting to choose, or several. None is all of them.
            maximize: whether higher is better, as for an accuracy.

        Returns:
            A `Sweep` without those settings, or a `Runs` if no other is left. The `settings` of
            each `Runs` say what was chosen, or None for a setting that had no effect there.
        """
        over = [over] if isinstance(over, str) else over
        over = list(dict.fromkeys(self.grid if over is None else over))
        self._check_names(over)
        half = len(self._first.status) // 2
        if not half:
            raise ValueError("best chooses on some seeds and reports on others, so it needs two.")
        grid = {key: values for key, values in self.grid.items() if key not in over}
        cells = self._cells.transpose([list(self.grid).index(key) for key in (*grid, *over)])
        chosen, edges = np.empty(cells.shape[: len(grid)], object), []
        for index in np.ndindex(chosen.shape):
            rivals = cells[(*index, ...)]
            ranks = {
                at: statistics.rank(curves.final(rivals[at], name)[:half], maximize)
                for at in np.ndindex(rivals.shape)
            }
            winner = min(ranks, key=ranks.__getitem__)
            cell, idle = rivals[winner], []
            for axis, key in enumerate(over):
                line = [(*winner[:axis], i, *winner[axis + 1 :]) for i in range(rivals.shape[axis])]
                if len(line) > 1 and all(_are_alike(rivals[at], cell) for at in line):
                    idle.append(key)
                # If all values tie, a wider grid would not help.
                elif len({ranks[at] for at in line}) > 1 and _is_at_edge(
                    self.grid[key], winner[axis]
                ):
                    edges.append((key, grids.describe(cell.place)))
            chosen[index] = _from_seed(cell, half, cell.place | dict.fromkeys(idle))
        if edges:
            keys, places = (list(dict.fromkeys(column)) for column in zip(*edges, strict=True))
            warnings.warn(
                f"The best {' or '.join(keys)} is at the edge of the grid, so a better one may lie "
                f"beyond it. Widen the grid at: {'; '.join(places[:4])}"
                + (f"; and {len(places) - 4} more." if len(places) > 4 else "."),
                RuntimeWarning,
                stacklevel=2,
            )
        return Sweep(grid, chosen) if grid else chosen.item()

    def plot(
        self, name: str = "loss", x: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Draws means over seeds with their confidence bands, and returns the matplotlib Axes.

        Crosses at the top mark where seeds diverged, and the legend counts them.

        Args:
            name: the curve.
            x: a setting, against which to draw the last record. None draws each cell's curve.
            level: that of the bands, which are those of `Runs.interval`.
            ax: the Axes to draw on. None makes a new figure.
        """
        if x is None:
            columns = self._labels()
            labels = [_joined(columns, row) for row in zip(*columns.values(), strict=True)]
            return plots.along_steps(dict(zip(labels, self, strict=True)), name, level, ax)
        self._check_names([x])
        values, others = self.grid[x], {k: v for k, v in self.grid.items() if k != x}
        cells = np.moveaxis(self._cells, list(self.grid).index(x), -1).reshape(-1, len(values))
        texts = itertools.product(*map(grids.labels, others.values()))
        labels = [_joined(others, row) for row in texts]
        is_numeric = all(grids.is_number(value) and math.isfinite(value) for value in values)
        places = values if is_numeric else grids.labels(values)
        return plots.against_setting(
            dict(zip(labels, cells, strict=True)), places, x, name, level, ax
        )

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with an axis for each setting, then "seed" and "step".

        It has the curves, `status`, `num_steps` and `diverged`, but not `x`. Settings that `sel`
        or `best` has fixed are coordinates. A name that is taken gets an underscore at its end.
        """
        fixed = [name for name in self._first.settings if name not in self.grid]
        others = {name: [cell.place[name] for cell in self] for name in fixed}
        return datasets.build(list(self), self.grid, others, self._first.first_seed)

    def __iter__(self) -> Iterator[Cell]:
        return iter(self._cells.flat)

    def __len__(self) -> int:
        return self._cells.size

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    @property
    def _first(self) -> Cell:
        return self._cells.flat[0]

    def _table(self) -> tables.Table:
        labels = self._labels()
        sizes = " by ".join(f"{len(values)} {name}" for name, values in self.grid.items())
        fixed = {name: value for name, value in self._first.place.items() if name not in labels}
        title = f"Sweep of {sizes}" + f" at {grids.describe(fixed)}" * bool(fixed)
        return tables.of_cells(title, list(self), labels)

    def _labels(self) -> dict[str, list[str]]:
        """Each cell's text for each setting of the grid, and for those that `best` let vary."""
        names = dict.fromkeys([*self.grid, *self._first.place])
        texts = {name: grids.labels([cell.place[name] for cell in self]) for name in names}
        return {name: own for name, own in texts.items() if name in self.grid or len(set(own)) > 1}

    def _check_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.grid:
                cause = "is already fixed" if name in self._first.place else "is no setting"
                raise KeyError(f"{name!r} {cause} of this sweep. It has: {', '.join(self.grid)}.")


def _are_alike(one: Cell, other: Cell) -> bool:
    """Whether all their records are equal, and not merely because every seed diverged."""
    if one.diverged.all() or one.history.keys() != other.history.keys():
        return False
    return all(np.array_equal(v, other.history[k], equal_nan=True) for k, v in one.history.items())


def _from_seed(cell: Cell, first: int, place: dict[str, Any]) -> Cell:
    def cut(leaf: Any) -> Any:
        return leaf[first:] if isinstance(leaf, np.ndarray) else leaf

    parts = {name: getattr(cell, name) for name in ("x", "status", "num_steps", "history")}
    return dataclasses.replace(
        cell, **jax.tree.map(cut, parts), place=place, first_seed=cell.first_seed + first
    )


def _is_at_edge(values: Sequence[Any], position: int) -> bool:
    numbers, value = list(filter(grids.is_number, values)), values[position]
    is_finite = grids.is_number(value) and math.isfinite(value)
    return is_finite and len(numbers) > 1 and value in (min(numbers), max(numbers))


def _joined(names: Iterable[str], texts: Iterable[str]) -> str:
    return ", ".join(f"{name}={text}" for name, text in zip(names, texts, strict=True))
