"""Convex fits with a known solution, in random units, offsets, conditioning, rank and bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

# How many problems of each size a benchmark solves, in each dtype.
COUNTS = {2: 250, 3: 250, 5: 250, 10: 250, 20: 200, 40: 150, 100: 100, 500: 10}
# A success is false if its excess is above this.
FAR_OFF = 100


def residuals(x: Any, *args: Any, xp: Any = jnp) -> Any:
    """Half their sum of squares is a quadratic plus a quartic, and so is convex."""
    matrix, targets, remainder, weights = args
    misfit = matrix @ x - targets
    return xp.concatenate([weights[0] * (misfit + remainder), weights[1] * misfit**2])


def loss(x: Any, *args: Any) -> Any:
    return jnp.sum(residuals(x, *args) ** 2) / 2


class Generated(NamedTuple):
    """`args` are those of `residuals`, and `traits` say how the problem was drawn."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    args: tuple[np.ndarray, ...]
    solution: np.ndarray
    traits: dict[str, Any]

    def excess(self, x: Any) -> float:
        """How far the loss at x is above the least, as a multiple of what is negligible.

        Negligible are a small share of the least loss, a smaller one of the first, and the error
        that rounding the terms of each residual at x would cause.
        """
        eps = float(np.finfo(self.x0.dtype).eps)
        args = matrix, targets, _, weights = [np.asarray(arg, float) for arg in self.args]
        points = [np.asarray(point, float) for point in (x, self.solution, self.x0)]
        found = [residuals(point, *args, xp=np) for point in points]
        here, least, first = (np.sum(r**2) / 2 for r in found)
        error = 4 * eps * weights[0] * (np.abs(matrix) @ np.abs(points[0]) + np.abs(targets))
        rounding = np.linalg.norm(error * found[1][: len(error)]) + np.sum(error**2)
        excess = (here - least) / (eps**0.5 * least + eps * first + rounding)
        return float(np.nan_to_num(excess, nan=np.inf))


def generate(seed: int, size: int, dtype: Any) -> Generated:
    rng, digits = np.random.default_rng([seed, size]), -np.log10(float(np.finfo(dtype).eps))

    def maybe(value: float, otherwise: float = 0.0) -> float:
        return value if rng.random() < 0.5 else otherwise

    rows = size + 10
    rank = int(rng.integers(1, size + 1)) if rng.random() < 0.3 else size
    condition = 10 ** (digits * rng.uniform(0, 0.5) ** 2 * maybe(4, 1))
    spectrum = rng.choice(["even", "one stiff", "one soft"])
    places = np.linspace(0, 1, rank)
    places = {"even": places, "one stiff": np.ceil(places), "one soft": np.floor(places)}[spectrum]
    left, right = (np.linalg.qr(rng.normal(size=(side, rank)))[0] for side in (rows, size))
    matrix = (left * condition ** (0.5 - places)) @ right.T

    offset = maybe(10 ** rng.uniform(0, digits / 2))
    solution = rng.normal(size=size) + offset * rng.choice([-1, 0, 1], size)
    x0 = solution + rng.normal(size=size) if rng.random() < 0.7 else np.zeros(size)
    is_active = rng.random(size) < maybe(rng.uniform(0, 0.8))
    # The remainder has no part along the free columns, so the gradient is 0 in their variables.
    remainder = rng.normal(size=rows) * maybe(10 ** rng.uniform(-3, 0), 0.1)
    basis = left @ np.linalg.qr(right[~is_active].T * condition ** -places[:, None])[0]
    remainder -= basis @ (basis.T @ remainder)
    is_lower = matrix.T @ remainder > 0
    room = np.where(rng.random((2, size)) < maybe(0.5), 10 ** rng.uniform(-1, 1, (2, size)), np.inf)
    lower = solution - np.where(is_active & is_lower, 0, room[0])
    upper = solution + np.where(is_active & ~is_lower, 0, room[1])

    decades = maybe(digits / 2)
    units = 10 ** (decades * (rng.uniform(-1, 1) + maybe(1) * rng.uniform(-1, 1, size)))
    weights = 10 ** rng.uniform(-decades, decades) * np.array([1, maybe(1 / condition**0.5)])
    args = matrix / units, matrix @ solution, remainder, weights
    vectors = [(v * units).astype(dtype) for v in (x0.clip(lower, upper), lower, upper, solution)]
    traits = {
        "rank": rank,
        "condition": condition,
        "spectrum": str(spectrum),
        "offset": offset,
        "active": int(is_active.sum()),
        "decades": decades,
        "quartic": bool(weights[1]),
    }
    x0, lower, upper, solution = vectors
    return Generated(x0, lower, upper, tuple(arg.astype(dtype) for arg in args), solution, traits)
