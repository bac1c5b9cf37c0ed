"""The result of `sweep`: a `Runs` for each cell of a grid, and the choice among them."""

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
    _cells: np.ndarray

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
            each `Runs` say what was chosen.
        """
        over = self.grid if over is None else [over] if isinstance(over, str) else over
        self._check_names(over := list(dict.fromkeys(over)))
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
            chosen[index] = _from_seed(rivals[winner], half)
            for axis, key in enumerate(over):
                # A setting that has no effect ties, and then a wider grid would not help.
                is_decisive = any(
                    ranks[(*winner[:axis], other, *winner[axis + 1 :])] != ranks[winner]
                    for other in range(rivals.shape[axis])
                )
                if is_decisive and _is_at_edge(self.grid[key], winner[axis]):
                    edges.append((key, grids.describe(rivals[winner].settings)))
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
            labels = map(_joined, self._labels(range(len(self))).values())
            return plots.along_steps(dict(zip(labels, self, strict=True)), name, level, ax)
        self._check_names([x])
        values, others = self.grid[x], {k: v for k, v in self.grid.items() if k != x}
        cells = np.moveaxis(self._cells, list(self.grid).index(x), -1).reshape(-1, len(values))
        texts = itertools.product(*map(grids.labels, others.values()))
        labels = (_joined(dict(zip(others, each, strict=True))) for each in texts)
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
        count, end = len(self), tables.MOST_ROWS // 2
        shown = sorted({*range(min(end, count)), *range(max(count - end, 0), count)})
        sizes = " by ".join(f"{len(values)} {name}" for name, values in self.grid.items())
        fixed = {k: v for k, v in self._first.settings.items() if k not in self._varying()}
        title = f"Sweep of {sizes}" + f" at {grids.describe(fixed)}" * bool(fixed)
        return tables.of_cells(title, list(self), self._labels(shown))

    def _varying(self) -> list[str]:
        """The settings of the grid, and those of which `best` chose more than one value."""
        first = self._first.place
        chosen = [k for k in first if any(cell.place[k] is not first[k] for cell in self)]
        return list(dict.fromkeys([*self.grid, *chosen]))

    def _labels(self, indices: Iterable[int]) -> dict[int, dict[str, str]]:
        """For each of those cells, the text of each setting that varies."""
        texts = {}
        for name in self._varying():
            values = {id(cell.place[name]): cell.place[name] for cell in self}
            texts[name] = dict(zip(values, grids.labels(list(values.values())), strict=True))
        places = {index: self._cells.flat[index].place for index in indices}
        return {i: {name: texts[name][id(p[name])] for name in texts} for i, p in places.items()}

    def _check_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.grid:
                cause = "is already fixed" if name in self._first.place else "is no setting"
                raise KeyError(f"{name!r} {cause} of this sweep. It has: {', '.join(self.grid)}.")


def _from_seed(cell: Cell, first: int) -> Cell:
    def cut(leaf: Any) -> Any:
        return leaf[first:] if isinstance(leaf, np.ndarray) else leaf

    parts = {name: getattr(cell, name) for name in ("x", "status", "num_steps", "history")}
    return dataclasses.replace(cell, **jax.tree.map(cut, parts), first_seed=cell.first_seed + first)


def _is_at_edge(values: Sequence[Any], position: int) -> bool:
    numbers, value = list(filter(grids.is_number, values)), values[position]
    is_finite = grids.is_number(value) and math.isfinite(value)
    return is_finite and len(numbers) > 1 and value in (min(numbers), max(numbers))


def _joined(texts: Mapping[str, str]) -> str:
    return ", ".join(f"{name}={text}" for name, text in texts.items())
