"""Curves as a user would write them, each once for NumPy and for JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_POINTS, _NOISE, _FARTHEST_GUESS = 24, 0.01, 4.0


class Case(NamedTuple):
    """A row for each fit."""

    start: np.ndarray
    t: np.ndarray
    y: np.ndarray


class Curve(NamedTuple):
    """`model(xp, parameters, t)`, whose last parameter is an offset if it `has_offset`.

    The data begin at `first`, and cover between a tenth and all of `span`.
    """

    model: Callable[[Any, Any, Any], Any]
    truth: list[float]
    span: float
    first: float = 0.0
    has_offset: bool = True

    def draw(self, count: int, seed: int = 0) -> Case:
        """Each guess is off by a factor of up to 4, except that an offset is guessed to be 0."""
        rng = np.random.default_rng(seed)
        start = self.truth * _FARTHEST_GUESS ** rng.uniform(-1, 1, (count, len(self.truth)))
        start[:, -1] *= not self.has_offset
        spans = self.span * 10 ** rng.uniform(-1, 0, (count, 1))
        t = self.first + spans * np.linspace(0, 1, _POINTS)
        y = self.model(np, self.truth, t)
        y += _NOISE * np.ptp(y, axis=1, keepdims=True) * rng.normal(size=y.shape)
        # The solvers in float32 and in float64 get the very same numbers.
        return Case(*(each.astype(np.float32).astype(float) for each in (start, t, y)))


DEVELOPMENT = {
    "lifetime": Curve(lambda xp, p, t: p[0] * xp.exp(-t / p[1]) + p[2], [3e3, 1e-6, 40], 3e-6),
    "rate": Curve(lambda xp, p, t: p[0] * xp.exp(-p[1] * t) + p[2], [60, 0.02, 20], 150),
    "saturation": Curve(lambda xp, p, t: p[0] * t / (p[1] + t) + p[2], [2, 5e-5, 0.3], 5e-4),
    "peak": Curve(
        lambda xp, p, t: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3], [90, 1, 2, 10], 12, -1
    ),
    "resonance": Curve(
        lambda xp, p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3], [0.02, 300, 500, 0.01], 4e3
    ),
    "logistic": Curve(
        lambda xp, p, t: p[0] / (1 + xp.exp((p[1] - t) / p[2])), [5e4, 10, 6], 90, has_offset=False
    ),
    "power": Curve(lambda xp, p, t: p[0] * t ** -p[1] + p[2], [8, 0.4, 1.7], 300, 1),
    "two lifetimes": Curve(
        lambda xp, p, t: p[0] * xp.exp(-t / p[1]) + p[2] * xp.exp(-t / p[3]),
        [700, 2, 300, 15],
        60,
        has_offset=False,
    ),
}
# These had no part in choosing the method.
SET_ASIDE = {
    "charging": Curve(lambda xp, p, t: p[0] * (1 - xp.exp(-t / p[1])) + p[2], [5, 0.04, 0.7], 0.15),
    "step": Curve(lambda xp, p, t: p[0] * xp.tanh((t - p[1]) / p[2]) + p[3], [4, 2, 3, 7], 30),
    "Arrhenius": Curve(lambda xp, p, t: p[0] * xp.exp(-p[1] / t) + p[2], [900, 800, 5], 700, 250),
    "diffusion": Curve(
        lambda xp, p, t: p[0] / (1 + (t / p[1]) ** 2) ** 0.5 + p[2], [0.2, 1e-3, 1], 8e-3
    ),
    "absorption": Curve(
        lambda xp, p, t: p[0] * (xp.exp(-p[1] * t) - xp.exp(-p[2] * t)),
        [40, 0.1, 1.5],
        24,
        has_offset=False,
    ),
    "pulse": Curve(lambda xp, p, t: p[0] * t * xp.exp(-t / p[1]) + p[2], [0.03, 200, 1], 1500),
}
