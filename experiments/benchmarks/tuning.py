"""Finds each training peer's best setting on a task, and keeps every run that it takes."""

import argparse
import itertools
import pathlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments import reporting
from experiments.peers.optimizers import WARM_UP_SHARE, Setting
from experiments.saved import Saved

# The peers' runs take hours, so they are part of the repository.
KEPT = pathlib.Path(__file__).parent / "kept"
_FIRST_STEPS = 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2
# A relative gain that the tables' four digits do not show is no reason to tune a rate again.
_TIE = 1e-4
_AS_THEY_COME = {"Prodigy": Setting(1e-6), "Mechanic": Setting(1e-6, tuner_decay=1e-2)}


class Outcome(NamedTuple):
    """The geometric mean of the seeds' scores, the setting that gave it, and the scores."""

    loss: float
    setting: Setting
    scores: Sequence[float]


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = reporting.parser(description, "benchmarks")
    arguments.add_argument(
        "--kept", type=pathlib.Path, default=KEPT, help="folder of the peers' runs"
    )
    arguments.add_argument("--again", action="store_true", help="rerun ours, and keep the peers'")
    return arguments


def describe(setting: Setting) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in setting._asdict().items())


def geometric_mean(values: Any) -> float:
    with np.errstate(divide="ignore"):  # A loss may round to 0.
        return float(np.exp(np.mean(np.log(values))))


def best_rate(
    loss_at: Callable[[float], float], start: float, margin: int, factor: float = 2.0
) -> float:
    """The best of a geometric grid through `start`, with `margin` worse rates on each side."""
    losses = {0: loss_at(start)}
    best = 0
    while missing := [i for i in range(best - margin, best + margin + 1) if i not in losses]:
        # A single run may take minutes. If the higher rate wins, a lower one is not needed.
        for index in missing[-1:] if margin == 1 else missing:
            losses[index] = loss_at(start * factor**index)
        best = min(losses, key=losses.__getitem__)
    return start * factor**best


def choices(method: str, steps: int) -> dict[str, tuple[float, ...]]:
    """What a peer's grid varies beside its rate. The search begins with each first value."""
    warm_up = WARM_UP_SHARE * steps
    grids: dict[str, dict[str, tuple[float, ...]]] = {
        "Adam": {"b2": (0.999, 0.99), "warm_up": (warm_up, 0.0)},
        "Muon": {"b2": (0.999, 0.99), "warm_up": (warm_up,)},
        "schedule-free": {"warm_up": (warm_up,)},
        "Prodigy": {"warm_up": (0.0, warm_up)},
        "Mechanic": {"warm_up": (0.0, warm_up), "tuner_decay": (0.0, 1e-2)},
    }
    return grids[method]


class Tuner:
    """The peers on one task, for one length of run.

    Args:
        run: `run(method, setting)` gives each seed's final score, which is positive.
    """

    def __init__(
        self, task: str, steps: int, run: Callable[[str, Setting], Sequence[float]], kept: Saved
    ) -> None:
        self._task, self._steps, self._run, self._kept = task, steps, run, kept

    def outcome(self, method: str, setting: Setting) -> Outcome:
        scores = self._kept.get(
            f"{self._task}, {self._steps} steps, {method}, {describe(setting)}",
            lambda: [float(f"{score:.6g}") for score in self._run(method, setting)],
        )
        return Outcome(geometric_mean(scores), setting, scores)

    def best_of_grid(self, method: str, rates: Sequence[float] = _FIRST_STEPS) -> Outcome:
        """Every combination of the peer's choices, each at its best rate or first step.

        A peak rate is refined from the best of `rates`, in factors of 2.
        """
        grid = choices(method, self._steps)
        settings = [
            Setting(**dict(zip(grid, values, strict=True)))
            for values in itertools.product(*grid.values())
        ]
        if method in _AS_THEY_COME:
            return min(self.outcome(method, s._replace(rate=r)) for s in settings for r in rates)
        coarse = min(self.outcome(method, settings[0]._replace(rate=rate)) for rate in rates)
        first = self._at_best_rate(method, coarse.setting, margin=2)
        others = (setting._replace(rate=first.setting.rate) for setting in settings[1:])
        return min(first, *(self._at_best_rate(method, setting) for setting in others))

    def best_by_coordinates(self, method: str, rate: float) -> Outcome:
        """For costly tasks: each other choice is tried in turn, and tuned again if it wins."""
        grid = choices(method, self._steps)
        first = Setting(rate, **{name: values[0] for name, values in grid.items()})
        best = self._at_best_rate(method, first)
        for name, (_, *values) in grid.items():
            for value in values:
                other = self.outcome(method, best.setting._replace(**{name: value}))
                wins, best = other.loss < (1 - _TIE) * best.loss, min(best, other)
                # A warm-up lets a method that finds its own rate begin with a longer step.
                if wins or (method in _AS_THEY_COME and name == "warm_up"):
                    best = min(best, self._at_best_rate(method, other.setting))
        if method in _AS_THEY_COME:
            best = min(best, self.outcome(method, _AS_THEY_COME[method]))
        return best

    def _at_best_rate(self, method: str, start: Setting, margin: int = 1) -> Outcome:
        def at(rate: float) -> Outcome:
            return self.outcome(method, start._replace(rate=rate))

        factor = 10 if method in _AS_THEY_COME else 2
        return at(best_rate(lambda rate: at(rate).loss, start.rate, margin, factor))
