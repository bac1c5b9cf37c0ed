"""Results as a labelled `xarray.Dataset`, which netCDF and pandas take as it is."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from adagb2_jax.seeds import grid as grids
from adagb2_jax.seeds.analysis.curves import Curves
from adagb2_jax.seeds.analysis.extra import require

_OF_A_SEED = "status", "num_steps", "diverged"


def build(
    cells: Sequence[Curves], grid: grids.Grid, others: Mapping[str, Sequence[Any]], first_seed: int
) -> Any:
    """`cells` are in the grid's order, and `others` give each cell's value of a further setting."""
    xarray = require("xarray", "to_xarray")
    shape, steps = tuple(map(len, grid.values())), cells[0].steps
    taken = {"seed", "step", *_OF_A_SEED}
    found = dict.fromkeys(name for cell in cells for name in cell.history)
    curves = {name: _claim(name, taken) for name in found}
    axes = [_claim(name, taken) for name in grid]
    coords: dict[str, Any] = dict(zip(axes, map(_coordinate, grid.values()), strict=True))
    coords |= {"seed": first_seed + np.arange(len(cells[0].status)), "step": steps}
    for name, values in others.items():
        is_fixed = len(set(grids.labels(values))) == 1
        if any(map(grids.is_number, values)):  # `best` gives None for a number that had no effect.
            values = [math.nan if value is None else value for value in values]
        column = _coordinate(values)
        coords[_claim(name, taken)] = column[0] if is_fixed else (axes, column.reshape(shape))

    variables = {}
    for name in _OF_A_SEED:
        stacked = np.stack([getattr(cell, name) for cell in cells])
        variables[name] = [*axes, "seed"], stacked.reshape(*shape, -1)
    for name, title in curves.items():
        stacked = _padded_stack([cell.history.get(name) for cell in cells], name)
        inner = [_claim(f"{title}_dim_{axis}", taken) for axis in range(stacked.ndim - 3)]
        variables[title] = (
            [*axes, "seed", "step", *inner],
            stacked.reshape(shape + stacked.shape[1:]),
        )
    return xarray.Dataset(variables, coords)


def _claim(name: str, taken: set[str]) -> str:
    """A setting may have the name of a curve or an axis, as "loss" and "step" do."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _coordinate(values: Sequence[Any]) -> np.ndarray:
    """Numbers and truth values as they are, and anything else as text."""
    if all(map(grids.is_number, values)) or all(isinstance(v, bool) for v in values):
        return np.array(values)
    return np.array(grids.labels(values))


def _padded_stack(arrays: list[np.ndarray | None], name: str) -> np.ndarray:
    """NaN stands where a cell lacks the curve, or has a smaller model and so fewer entries."""
    present = [array for array in arrays if array is not None]
    if len({array.ndim for array in present}) > 1:
        raise ValueError(
            f"The curve {name!r} has another number of axes in some cells than in others. Select "
            "cells that agree with sel first."
        )
    shape = np.max([array.shape for array in present], axis=0)
    stacked = np.full((len(arrays), *shape), math.nan, np.result_type(*{a.dtype for a in present}))
    for row, array in zip(stacked, arrays, strict=True):
        if array is not None:
            row[tuple(map(slice, array.shape))] = array
    return stacked
