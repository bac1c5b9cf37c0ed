"""Five obstacles with their loads, the energy of a membrane, and a preconditioner for it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _hill(a: float, b: float, top: float, steepness: float) -> Field:
    return lambda x, y: top - steepness * ((x - a) ** 2 + (y - b) ** 2)


# The obstacle's height and the load, over the unit square.
OBSTACLES: dict[str, tuple[Field, Field]] = {
    "hill": (_hill(0.4, 0.55, 0.2, 3), lambda x, y: 0 * x),
    "two hills, pressed": (
        lambda x, y: np.maximum(_hill(0.3, 0.35, 0.15, 3)(x, y), _hill(0.7, 0.65, 0.08, 3)(x, y)),
        lambda x, y: 0 * x - 1,
    ),
    "floor, heavy load": (lambda x, y: 0 * x - 0.05, lambda x, y: 0 * x - 8),
    "ring": (lambda x, y: 0.1 - 4 * (np.hypot(x - 0.5, y - 0.5) - 0.3) ** 2, lambda x, y: 0 * x),
    "egg box, mixed load": (
        lambda x, y: 0.05 * np.sin(5 * np.pi * x) * np.sin(4 * np.pi * y) - 0.02,
        lambda x, y: 6 * (x - 0.7) + 0 * y,
    ),
}


def energy(u: jax.Array, load: jax.Array) -> jax.Array:
    padded = jnp.pad(u, 1)
    stretch = jnp.sum(jnp.diff(padded, axis=0) ** 2) + jnp.sum(jnp.diff(padded, axis=1) ** 2)
    return stretch / 2 - jnp.sum(load * u)


def poisson(_: jax.Array, force: jax.Array) -> jax.Array:
    """The exact inverse of the energy's Hessian, by sine transforms."""
    angles = np.pi * np.arange(1, len(force) + 1) / (len(force) + 1)
    sines = np.sin(np.outer(np.arange(1, len(force) + 1), angles)) * np.sqrt(2 / (len(force) + 1))
    squares = 2 - 2 * np.cos(angles)
    return sines @ (sines @ force @ sines / np.add.outer(squares, squares)) @ sines


def fields(name: str, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower bound, and the load on each point."""
    t = np.arange(1, side + 1) / (side + 1)
    lower, load = (field(*np.meshgrid(t, t, indexing="ij")) for field in OBSTACLES[name])
    return lower, load / (side + 1) ** 2
