"""The arrays of many seeds, and what every summary must know of the seeds that have diverged."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from adagb2_jax.problem import Status
from adagb2_jax.vectors import Tree


@dataclasses.dataclass(frozen=True, repr=False)
class Curves:
    """The fields of `Runs`, which documents them."""

    x: Tree
    status: np.ndarray
    num_steps: np.ndarray
    steps: np.ndarray
    history: dict[str, np.ndarray]

    @property
    def diverged(self) -> np.ndarray:
        """Whether each seed stopped before the last step. Its `status` says why."""
        return self.status != Status.MAX_STEPS


def named(runs: Curves, name: str) -> np.ndarray:
    if name not in runs.history:
        raise KeyError(f"No curve is named {name!r}. There are: {', '.join(runs.history)}.")
    return runs.history[name]


def scalar(runs: Curves, name: str) -> np.ndarray:
    """A curve of real numbers, which can be ranked and drawn."""
    curves = named(runs, name)
    if curves.ndim > 2 or np.iscomplexobj(curves):
        raise ValueError(
            f"The curve {name!r} holds {curves.dtype} of shape {curves.shape[2:]}, and this needs "
            "one real number in each record. Record a metric that is one, such as its norm."
        )
    return curves


def final(runs: Curves, name: str) -> np.ndarray:
    """Each seed's last record, or NaN if it diverged, even after that record."""
    if len(runs.steps) == 1:
        raise ValueError(
            "These runs have no record but that of step 0, which says nothing of how they ended. "
            "Give a record_every that divides num_steps."
        )
    return np.where(runs.diverged, np.nan, scalar(runs, name)[:, -1].astype(float))


def over_seeds(values: np.ndarray, reduce: Callable[..., Any]) -> np.ndarray:
    """A reduction that skips NaN, without NumPy's warning where it has nothing left."""
    is_empty = np.isnan(values).all(axis=0)
    with np.errstate(invalid="ignore"):
        return np.where(is_empty, np.nan, reduce(np.where(is_empty, 0, values), axis=0))


def mean(values: np.ndarray) -> np.ndarray:
    wide = np.promote_types(values.dtype, np.float64)
    return over_seeds(values, functools.partial(np.nanmean, dtype=wide))
