"""Tables, figures and files, in one style for all experiments."""

import argparse
import csv
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Row = Mapping[str, Any]


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    """A command line with `--output`, the folder for figures and numbers."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument(
        "--output",
        type=pathlib.Path,
        default=pathlib.Path("results") / name,
        help="folder for figures and numbers (default: %(default)s)",
    )
    return arguments


def print_table(rows: Sequence[Row]) -> None:
    """Prints rows with the same keys as a Markdown table."""
    cells = [list(rows[0])] + [[_format(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for line in cells:
        print("|", " | ".join(c.ljust(w) for c, w in zip(line, widths, strict=True)), "|")
    print(flush=True)


def save_rows(rows: Sequence[Row], path: pathlib.Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def report(rows: Sequence[Row], path: pathlib.Path) -> None:
    print_table(rows)
    save_rows(rows, path)


def new_figure(columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.8 * columns, 3.7 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def plot_band(axes: Axes, x: Any, curves: Any, label: str, **style: Any) -> None:
    """The median over the first axis of `curves`, with the 10 to 90 % range shaded."""
    low, median, high = np.quantile(curves, [0.1, 0.5, 0.9], axis=0)
    (line,) = axes.plot(x, median, label=label, **style)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def save_figure(figure: Figure, path: pathlib.Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}", flush=True)


def _format(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 1e3 <= abs(float(value)) < 1e7 else f"{value:.3g}"
    return "-" if value is None else str(value)
