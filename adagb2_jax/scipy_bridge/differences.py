"""Slopes by differences inside the box, each with a step that the function itself shows to suit.

A step is too short if the value's change is mostly rounding, and too long if the function bends
much over it. No size of x can tell either: a start of 1e-10 may be as good as 0, or a capacitance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

Function = Callable[[np.ndarray], float]

_EPS, _MOST_TRIES = float(np.finfo(float).eps), 12
# A step changes by at most this factor at once.
_MOST_CHANGE = 1e4


@dataclasses.dataclass
class Differences:
    """Remembers each variable's step from one point to the next.

    Attributes:
        noise: the error that values have shown beyond their rounding.
    """

    lower: np.ndarray
    upper: np.ndarray
    steps: np.ndarray
    noise: float = 0.0
    greatest_value: float = 0.0

    @classmethod
    def from_start(cls, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Differences":
        sizes = np.abs(np.clip(x0, lower, upper))
        return cls(lower, upper, _EPS ** (1 / 3) * np.where(sizes > 0, sizes, 1))

    def gradient(self, fun: Function, x: np.ndarray, value: float) -> np.ndarray:
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        self.greatest_value = max(self.greatest_value, abs(value))
        self.noise /= 2  # It is found again if it is still there.
        return np.array([self._slope(fun, x, value, index) for index in range(x.size)])

    def _slope(self, fun: Function, x: np.ndarray, value: float, index: int) -> float:
        size, width = abs(x[index]), self.upper[index] - self.lower[index]
        longest = min(max(size, 1) / 100, width / 4)
        shortest = min(_EPS ** (2 / 3) * size, longest)
        step, slope, last_bend = np.clip(self.steps[index], shortest, longest), 0.0, np.inf
        for _ in range(_MOST_TRIES if width > 0 else 0):
            slope, rise, bend = self._parabola(fun, x, value, index, step)
            self.steps[index] = step
            # A value near 0 may be what is left of large terms.
            level = max(abs(value), _EPS**0.5 * self.greatest_value)
            # A slight bend that a shorter step leaves as it was is noise. A great one is a pole.
            if last_bend / 3 < bend < _EPS ** (1 / 3) * level:
                self.noise = max(self.noise, bend)
            wanted = max(_EPS * level, self.noise) ** (2 / 3) * level ** (1 / 3)
            with np.errstate(all="ignore"):
                if not bend <= 100 * wanted:
                    factor, last_bend = 1 / np.fmin(np.sqrt(bend / wanted / 10), _MOST_CHANGE), bend
                elif rise <= wanted:
                    factor, last_bend = np.fmin(np.sqrt(10 * wanted / rise), _MOST_CHANGE), np.inf
                else:
                    break
            if (step := np.clip(factor * step, shortest, longest)) == self.steps[index]:
                break
        return slope

    def _parabola(self, fun: Function, x: np.ndarray, value: float, index: int, step: float) -> Any:
        """Its slope, its greater rise, and its bend over `step`. It is one-sided near a bound."""
        here, low, high = x[index], self.lower[index], self.upper[index]
        multiples = (1, 2) if here - step < low else (-1, -2) if here + step > high else (-1, 1)
        places = np.clip(here + step * np.array(multiples), low, high)
        rises = np.array([fun(np.where(np.arange(x.size) == index, p, x)) - value for p in places])
        with np.errstate(all="ignore"):
            (a, b), (to_a, to_b) = places - here, rises / (places - here)
            curvature = (to_b - to_a) / (b - a)
            return to_a - curvature * a, np.max(np.abs(rises)), np.abs(curvature * step * step)
