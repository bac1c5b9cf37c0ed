"""Means over seeds with their confidence bands: along the steps, or against a setting."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from adagb2_jax.seeds.analysis import curves, statistics
from adagb2_jax.seeds.analysis.curves import Curves
from adagb2_jax.seeds.analysis.extra import require

# Positive values that span more than this ratio get a logarithmic axis.
_WIDE_RANGE = 20
_MARKERS = "os^Dv"
_LINE_STYLES = "-", "--", "-.", (0, (5, 1, 1, 1, 1, 1))


def along_steps(cells: Mapping[str, Curves], name: str, level: float, ax: Any) -> Any:
    """A line for each label."""
    lines = {label: (runs.steps, curves.scalar(runs, name)) for label, runs in cells.items()}
    lost = [runs.diverged | np.isnan(runs.history[name]).any(axis=1) for runs in cells.values()]
    return _draw(lines, lost, level, ax, is_marked=False, xlabel="step", ylabel=name)


def against_setting(
    rows: Mapping[str, Sequence[Curves]],
    x: Sequence[Any],
    setting: str,
    name: str,
    level: float,
    ax: Any,
) -> Any:
    """A line for each label, through the final values of its cells, which are at `x`."""
    is_numeric = not isinstance(x[0], str)
    order = np.argsort(x) if is_numeric else np.arange(len(x))
    lines = {
        label: (np.array(x)[order], np.stack([curves.final(row[i], name) for i in order], axis=1))
        for label, row in rows.items()
    }
    lost = [np.isnan(values) for _, values in lines.values()]
    ylabel = f"{name} at step {next(iter(rows.values()))[0].steps[-1]}"
    ax = _draw(lines, lost, level, ax, is_marked=True, xlabel=setting, ylabel=ylabel)
    if is_numeric and _is_wide(np.array(x)):
        ax.set_xscale("log")
    return ax


def _draw(
    lines: Mapping[str, tuple[np.ndarray, np.ndarray]],
    lost: Sequence[np.ndarray],
    level: float,
    ax: Any,
    is_marked: bool,
    **labels: str,
) -> Any:
    """Each line has its x, and values of shape (seeds, x). `lost` marks its runs that diverged."""
    bands = [statistics.interval(values, level) for _, values in lines.values()]
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    means = [curves.mean(values) for _, values in lines.values()]
    if _is_wide(np.concatenate(means)):
        ax.set_yscale("log")
    for index, (label, (x, values)) in enumerate(lines.items()):
        if count := int(lost[index].sum()):
            label = f"{label} ({count} of {lost[index].size} runs diverged)".strip()
        # matplotlib's colours repeat after ten lines.
        style = {"linestyle": _LINE_STYLES[index // 10 % len(_LINE_STYLES)]}
        style["marker"] = _MARKERS[index // 10 % len(_MARKERS)] if is_marked else ""
        (line,) = ax.plot(x, means[index], label=label, markersize=4, **style)
        color = line.get_color()
        ax.fill_between(x, *bands[index], color=color, alpha=0.2, linewidth=0)
        # A cross at the top marks each place where seeds were lost, even if none is left to draw.
        missing = np.isnan(values).sum(axis=0)
        places = x[(missing if is_marked else np.diff(missing, prepend=0)) > 0]
        if len(places):
            height = np.full(len(places), 0.97 - 0.025 * (index % 8))
            ax.plot(places, height, "x", color=color, transform=ax.get_xaxis_transform())
    ax.set(**labels)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", ncols=1 + len(lines) // 16)
    return ax


def _is_wide(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() / _WIDE_RANGE > values.min())
