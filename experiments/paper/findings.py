"""What an experiment hands back, and the sums and plots that they all use."""

import dataclasses
import pathlib
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments import reporting
from experiments.paper.audit import log_steps


@dataclasses.dataclass
class Findings:
    """A figure, a table of results, the claims that were checked, and every plotted number."""

    figure: Figure
    summary: list[reporting.Row] = dataclasses.field(default_factory=list)
    claims: list[reporting.Row] = dataclasses.field(default_factory=list)
    points: list[reporting.Row] = dataclasses.field(default_factory=list)

    def line(self, axes: Axes, x: np.ndarray, y: np.ndarray, name: str, **style: Any) -> None:
        style.setdefault("label", name)
        axes.plot(x, y, **style)
        self._keep(axes, name, x, y, [None] * len(x), [None] * len(x))

    def band(self, axes: Axes, x: np.ndarray, curves: Any, name: str, color: str) -> None:
        """The mean over seeds, which is what the paper bounds, and their 10 to 90 % range."""
        mean, (low, high) = curves.mean(axis=0), np.quantile(curves, [0.1, 0.9], axis=0)
        axes.plot(x, mean, label=name, color=color)
        axes.fill_between(x, low, high, color=color, alpha=0.2, linewidth=0)
        self._keep(axes, name, x, mean, list(low), list(high))

    def save(self, folder: pathlib.Path, name: str) -> None:
        reporting.report(self.summary, folder / f"{name}.csv")
        reporting.report(self.claims, folder / f"{name}_claims.csv")
        reporting.save_rows(self.points, folder / f"{name}_points.csv")
        reporting.save_figure(self.figure, folder / f"paper_{name}.png")

    def _keep(
        self, axes: Axes, name: str, x: np.ndarray, y: np.ndarray, low: list, high: list
    ) -> None:
        panel = self.figure.axes.index(axes) + 1
        self.points += [
            {"panel": panel, "curve": name, **dict(zip(("x", "y", "q10", "q90"), row, strict=True))}
            for row in zip(x, y, low, high, strict=True)
        ]


def plotted_steps(num_steps: int) -> np.ndarray:
    return log_steps(num_steps, 80)


def running_average(curves: np.ndarray) -> np.ndarray:
    """The average over j = 0, ..., k along the last axis."""
    return np.cumsum(curves, axis=-1) / np.arange(1, curves.shape[-1] + 1)


def late_exponent(x: np.ndarray, y: Any) -> float:
    """The e for which y is closest to a multiple of x^e, over the last decade of x."""
    late = x >= x.max() / 10
    return float(np.polyfit(np.log(x[late]), np.log(y[late]), 1)[0])


def label(axes: Axes, title: str, x: str, y: str, y_scale: str = "log") -> None:
    axes.set(title=title, xlabel=x, ylabel=y, xscale="log", yscale=y_scale)
    axes.legend(fontsize="small")
