"""Confidence intervals of a mean over seeds, and the paired comparison of two sets of runs."""

import math
from typing import NamedTuple

import numpy as np

from adagb2_jax.seeds.analysis import curves
from adagb2_jax.seeds.analysis.extra import require
from adagb2_jax.settings import check_number


class Comparison(NamedTuple):
    """What `Runs.compare` returns. A seed that diverged counts as infinitely bad.

    Attributes:
        difference: the mean over seeds of these runs' value minus the other's. It is infinite if
            one side diverged on more seeds, and NaN if both did on as many, but not the same ones.
        low: the lower end of its confidence interval.
        high: the upper end. Where seeds diverged on one side alone, both ends are infinite: they
            have the same sign if a sign test finds that this side diverges more often.
        share_better: the share of seeds on which these runs are strictly better.
        num_diverged: the seeds that diverged in these runs, and in the other.
    """

    difference: float
    low: float
    high: float
    share_better: float
    num_diverged: tuple[int, int]


def interval(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """For the mean along the first axis, without NaN. It is infinite where one value is left.

    Losses are skewed, and Student's interval then misses on the side of the long tail. Hall's cubic
    transformation of the t statistic corrects that (J. R. Stat. Soc. B 54, 1992, 221-228). But it
    is misled by heavy tails on both sides, as differences of losses have, where Student's is sound.
    So each end is the farther of the two.
    """
    stats = require("scipy.stats", "A confidence interval")
    check_number("level", level, above=0, at_most=1 - 1e-12)
    if np.iscomplexobj(values):
        raise ValueError("An interval needs real numbers. Record the real and imaginary parts.")
    count, mean = np.sum(~np.isnan(values), axis=0), curves.mean(values)
    with np.errstate(all="ignore"):
        # The powers of a very large or very small loss would leave the range of floats.
        unit = curves.over_seeds(np.abs(values - mean), np.nanmax)
        deviations = (values - mean) / unit
        second, third = (curves.mean(deviations**power) for power in (2, 3))
        spread = np.where(unit > 0, unit * np.sqrt(second * count / (count - 1)), 0)
        # Fisher's adjustment removes part of the bias in a small sample's skewness.
        adjustment = np.sqrt(count * (count - 1)) / np.maximum(count - 2, 1)
        skew = np.nan_to_num(third / second**1.5) * adjustment
        student = stats.t.ppf((1 + level) / 2, count - 1) / np.sqrt(count)

        def hall(quantile: np.ndarray) -> np.ndarray:
            # This is 3 (root - 1) / skew, in a form that holds at a skew of 0 too.
            shifted = quantile - skew / (6 * count)
            root = np.cbrt(1 + skew * shifted)
            return 3 * shifted / (root**2 + root + 1)

        below = np.where(count > 1, spread * np.maximum(student, hall(student)), np.inf)
        above = np.where(count > 1, spread * np.maximum(student, -hall(-student)), np.inf)
        return mean - below, mean + above


def compare(ours: np.ndarray, theirs: np.ndarray, level: float, maximize: bool) -> Comparison:
    """The values of the same seeds, with NaN where one diverged."""
    sign = -1 if maximize else 1
    lost = [np.isnan(v) | (sign * v == np.inf) for v in (ours, theirs)]
    ours, theirs = (
        np.where(bad, np.inf, sign * v) for bad, v in zip(lost, (ours, theirs), strict=True)
    )
    with np.errstate(invalid="ignore"):
        excess = np.where(ours == theirs, 0, ours - theirs)
    low, high = map(float, interval(excess, level))
    mean = float(curves.mean(excess))
    worse, better = int(np.sum(excess == np.inf)), int(np.sum(excess == -np.inf))
    if worse or better:
        # This is McNemar's exact test: a sign test on the seeds that diverged on one side alone.
        test = require("scipy.stats", "A comparison").binomtest(worse, worse + better)
        mean = math.copysign(math.inf, worse - better) if worse != better else math.nan
        low, high = (mean, mean) if test.pvalue < 1 - level else (-math.inf, math.inf)
    elif lost[0].all():  # Ties of this kind say nothing of the difference.
        mean, low, high = math.nan, -math.inf, math.inf
    low, high = sorted([sign * low, sign * high])
    counts = int(lost[0].sum()), int(lost[1].sum())
    return Comparison(sign * mean, low, high, float(np.mean(excess < 0)), counts)


def rank(values: np.ndarray, maximize: bool) -> tuple[int, float]:
    """Lower is better: first by the seeds that diverged, and then by the mean of the others."""
    values = -values if maximize else values
    is_sound = values < np.inf
    return int(np.sum(~is_sound)), float(values[is_sound].mean()) if is_sound.any() else 0.0
