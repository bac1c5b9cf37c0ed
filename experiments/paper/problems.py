"""Nonconvex problems whose constants are known."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

SIZE = 10


@dataclasses.dataclass(frozen=True)
class Problem:
    """A loss whose infimum over the box is 0, so that Gamma_0 is its value at the start.

    Attributes:
        lipschitz: the largest norm of the Hessian.
        largest_gradient: a bound on the norm of the gradient.
    """

    name: str
    loss: Callable[[jax.Array], jax.Array]
    lower: float | None
    upper: float | None
    lipschitz: float
    largest_gradient: float


def random_start(key: jax.Array) -> jax.Array:
    return jax.random.uniform(key, (SIZE,), minval=-1, maxval=2)


def _ripples(x: jax.Array) -> jax.Array:
    """Many local minima, some on the bounds. Near each, convergence is linear."""
    return jnp.sum(1 + jnp.cos(2 * x) + (1 - jnp.cos(x - jnp.roll(x, 1))) / 2)


def _tail(x: jax.Array) -> jax.Array:
    """A hill with an endless slope, down which the gradient falls like k^(-11/21)."""
    return jnp.sum(10 * (1 + x**2) ** -0.05)


RIPPLES = Problem("ripples", _ripples, -1.0, 2.0, lipschitz=6, largest_gradient=3 * SIZE**0.5)
FREE_RIPPLES = dataclasses.replace(RIPPLES, name="ripples, no bounds", lower=None, upper=None)
TAIL = Problem("tail", _tail, -1.0, None, lipschitz=1, largest_gradient=SIZE**0.5 / 2)
