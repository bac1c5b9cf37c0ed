"""Entrywise operations, in the forms that XLA runs fastest on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp


def clip(value: jax.Array, floor: Any, ceiling: Any) -> jax.Array:
    return at_most(at_least(value, floor), ceiling)


def at_least(value: jax.Array, floor: Any) -> jax.Array:
    """`jnp.maximum`, but for a NaN floor, which it ignores; see `at_most`."""
    return jnp.where(value < floor, floor, value)


def at_most(value: jax.Array, ceiling: Any) -> jax.Array:
    """`jnp.minimum`, but for a NaN ceiling, which it ignores.

    On a CPU this is one instruction where `jnp.minimum` is three, and the first-order update has
    enough of them to leave it bound by arithmetic instead of memory.
    """
    return jnp.where(value > ceiling, ceiling, value)


def divide(dividend: jax.Array, divisor: jax.Array) -> jax.Array:
    # XLA would give a quotient of two arrays a parameter-sized buffer; a reciprocal fuses.
    return dividend * (1 / divisor)


def clamp(value: jax.Array, floor: Any, ceiling: Any) -> jax.Array:
    """`clip` as a single XLA operation, though of more instructions."""
    return _clamp(value, *(jnp.zeros_like(value) + limit for limit in (floor, ceiling)))


@jax.custom_jvp
def _clamp(value: jax.Array, floor: jax.Array, ceiling: jax.Array) -> jax.Array:
    return jax.lax.clamp(floor, value, ceiling)


# lax.clamp's own derivative is 0 where the value equals a limit.
_clamp.defjvp(lambda primals, tangents: jax.jvp(clip, primals, tangents))
