"""Four kinds of curve, each written once for NumPy and for JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

POINTS, INF = 48, np.inf


class Family(NamedTuple):
    """`curve(xp, parameters, t)`, the range of t and of each true parameter, and the noise."""

    curve: Callable[[Any, Any, Any], Any]
    span: tuple[float, float]
    truths: list[tuple[float, float]]
    noise: float
    start: list[float]
    lower: list[float]
    upper: list[float]

    @property
    def t(self) -> np.ndarray:
        return np.linspace(*self.span, POINTS)

    @property
    def units(self) -> np.ndarray:
        """The size of each parameter."""
        return np.abs(self.truths).max(axis=1)

    def draw(self, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The true parameters of each curve, and its noisy data."""
        rng = np.random.default_rng(seed)
        truths = np.array([rng.uniform(*ends, (count, 1)) for ends in self.truths])
        noise = self.noise * rng.normal(size=(count, POINTS))
        return truths[..., 0].T, self.curve(np, truths, self.t) + noise

    def data(self, count: int, seed: int = 0) -> np.ndarray:
        return self.draw(count, seed)[1]

    def sum_of_squares(self, x: np.ndarray, data: np.ndarray) -> np.ndarray:
        return np.sum((self.curve(np, x.T[..., None], self.t) - data[: len(x)]) ** 2, axis=1)


FAMILIES = {
    "peak": Family(
        lambda xp, p, t: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3],
        span=(-1, 1),
        truths=[(20, 200), (-0.3, 0.3), (0.1, 0.3), (0, 3)],
        noise=2,
        start=[100, 0, 0.2, 1],
        lower=[0, -1, 0.01, 0],
        upper=[INF, 1, 1, INF],
    ),
    "two decays": Family(
        lambda xp, p, t: p[0] * xp.exp(-t / p[1]) + p[2] * xp.exp(-t / p[3]),
        span=(0, 2e-8),
        truths=[(500, 3000), (4e-10, 1.2e-9), (200, 1500), (3e-9, 8e-9)],
        noise=10,
        start=[1000, 5e-10, 1000, 5e-9],
        lower=[0, 1e-11, 0, 1e-11],
        upper=[INF, 1e-6, INF, 1e-6],
    ),
    "saturation": Family(
        lambda xp, p, t: p[0] * t / (p[1] + t) + p[2],
        span=(0, 5e-4),
        truths=[(0.5, 5), (1e-5, 2e-4), (0, 0.1)],
        noise=0.03,
        start=[1, 1e-4, 0],
        lower=[0, 1e-8, 0],
        upper=[INF, INF, INF],
    ),
    "oscillation": Family(
        lambda xp, p, t: p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]) + p[4],
        span=(0, 0.01),
        truths=[(0.5, 2), (100, 400), (1700, 2100), (-0.6, 0.6), (-0.2, 0.2)],
        noise=0.03,
        start=[1, 200, 1900, 0, 0],
        lower=[0, 0, 0, -np.pi, -INF],
        upper=[INF, INF, INF, np.pi, INF],
    ),
}
