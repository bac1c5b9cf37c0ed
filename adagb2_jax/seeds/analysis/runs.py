"""The result of `monte_carlo`, and of one cell of a sweep."""

import dataclasses
import functools
import os
import warnings
from typing import Any

import numpy as np

from adagb2_jax.seeds import grid as grids
from adagb2_jax.seeds.analysis import curves, datasets, plots, statistics, tables
from adagb2_jax.seeds.analysis.curves import Curves
from adagb2_jax.seeds.analysis.statistics import Comparison
from adagb2_jax.seeds.checkpoint import results


@dataclasses.dataclass(frozen=True, repr=False)
class Runs(Curves):
    """What `monte_carlo` returns: NumPy arrays, the same on every process.

    `interval`, `compare`, `plot` and `to_xarray` need `pip install 'adagb2-jax[analysis]'`.

    Attributes:
        x: each seed's last point. Every array has a leading axis of seeds.
        status: each seed's `Status`: `MAX_STEPS` if it took every step, and else it has `diverged`.
        num_steps: the steps that each seed took.
        steps: the step k of each record: 0, `record_every`, 2 `record_every`, ...
        history: curves of shape (seeds, records, ...), which are NaN once a seed has stopped.
            "loss" is the sampled loss at x_k, "criticality" is ||d_k|| at rate 1, "evaluations" is
            their count so far and, with an oracle, "samples" counts the rows of data so far.
            Your metrics follow under their own names.
    """

    @property
    def settings(self) -> dict[str, Any]:
        """For a cell of a sweep, its value of each setting, with those that `best` chose."""
        return {}

    def mean(self, name: str) -> np.ndarray:
        """A curve's mean at each record. If it has to leave out seeds that diverged, it warns."""
        return curves.mean(self._curve(name, "mean"))

    def quantile(self, name: str, q: Any) -> np.ndarray:
        """A curve's quantiles at each record. It warns as `mean` does."""
        reduce = functools.partial(np.nanquantile, q=q)
        return curves.over_seeds(self._curve(name, "quantile"), reduce)

    def interval(self, name: str, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The ends (low, high) of a confidence interval of `mean`, at each record.

        It allows for skewed values, and so is not symmetric. It warns as `mean` does.
        """
        return statistics.interval(self._curve(name, "interval"), level)

    def compare(
        self, other: "Runs", name: str, *, level: float = 0.95, maximize: bool = False
    ) -> Comparison:
        """These runs minus `other` at the last record, paired seed by seed.

        Runs from the same key share their noise, which cancels in the difference. A seed that
        diverged counts as worst.

        Args:
            other: runs with as many seeds.
            name: the curve.
            level: that of the interval from `low` to `high`.
            maximize: whether higher is better, as for an accuracy.

        Returns:
            `difference`, `low`, `high`, `share_better` and `num_diverged`.
        """
        if not isinstance(other, Runs):
            raise TypeError(
                f"compare takes a Runs, but got a {type(other).__name__}. From a Sweep, fix every "
                "setting with sel or best."
            )
        if len(other.status) != len(self.status):
            raise ValueError(
                f"compare pairs the seeds, but one side has {len(self.status)} and the other "
                f"{len(other.status)}. best keeps half of them, so take both sides from its result."
            )
        ours, theirs = curves.final(self, name), curves.final(other, name)
        return statistics.compare(ours, theirs, level, maximize)

    def plot(self, name: str = "loss", *, level: float = 0.95, ax: Any = None) -> Any:
        """Draws a curve's mean and `interval` on `ax` or in a new figure, and returns the Axes.

        Crosses at the top mark where seeds diverged, and the legend counts them.
        """
        return plots.along_steps({grids.describe(self.settings): self}, name, level, ax)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the curves, `status`, `num_steps` and `diverged`, but not `x`."""
        settings = {name: [value] for name, value in self.settings.items()}
        return datasets.build([self], {}, settings, getattr(self, "first_seed", 0))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Runs":
        """The results so far in a checkpoint, without the call that made it.

        The file knows the variables of `x` by their paths alone. So a tuple comes back as a list,
        and any other container, such as a model, as a dict.
        """
        return cls(**results.fields(results.read(path, is_sweep=False)))

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> tables.Table:
        return tables.of_runs(self, f" at {grids.describe(self.settings)}" * bool(self.settings))

    def _curve(self, name: str, summary: str) -> np.ndarray:
        values = curves.named(self, name)
        if count := np.isnan(values).reshape(len(values), -1).any(axis=1).sum():
            warnings.warn(
                f"{count} of {len(values)} seeds diverged, or have NaN in {name!r}. The {summary} "
                "leaves each out from then on, and so describes the survivors alone, which "
                "flatters. See diverged and status. compare and best count such seeds as worst.",
                RuntimeWarning,
                stacklevel=3,
            )
        return values


@dataclasses.dataclass(frozen=True, repr=False)
class Cell(Runs):
    """Runs that know their place in a sweep. After `best`, their seeds do not begin at 0."""

    place: dict[str, Any]
    first_seed: int = 0

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.place)
