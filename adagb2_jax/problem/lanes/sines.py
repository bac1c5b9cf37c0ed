"""Sines and cosines in plain arithmetic, which a CPU does for several entries at once.

XLA calls the C library for one entry at a time, and calls it again for each use of the result. That
would be most of the time of a fit to a wave. The method is that of Cody and Waite (Software Manual
for the Elementary Functions, 1980), and its relative error is at most twice the machine epsilon.
"""

import math
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import mlir

_HALF_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459") / 2
# The series serve for |x| < 2**bits. With this degree they are exact, up to rounding, within an
# eighth of a turn of 0.
_BITS_AND_DEGREE = {"float32": (10, 10), "float64": (20, 17)}
# Fewer entries gain too little to pay for compiling the series.
_FEWEST_ENTRIES = 16


def as_series(equation: Any) -> Any:
    """An equation with the same result, up to rounding."""
    if equation.primitive.name not in ("sin", "cos"):
        return equation
    aval = equation.outvars[0].aval
    if aval.size < _FEWEST_ENTRIES or aval.dtype.name not in _BITS_AND_DEGREE:
        return equation
    return equation.replace(
        primitive=_sine_p, params={"is_cosine": equation.primitive.name == "cos"}
    )


def _sine(x: jax.Array, is_cosine: bool) -> jax.Array:
    bits, degree = _BITS_AND_DEGREE[x.dtype.name]

    def by_series() -> jax.Array:
        turns, rest = jnp.round(x * (2 / math.pi)), x
        for part in _parts_of_half_pi(jnp.finfo(x.dtype).nmant + 1 - bits):
            rest -= turns * part
        quadrant = turns.astype(jnp.int32) + int(is_cosine)
        rest = jnp.where(turns == 0, x, rest)  # This keeps the sign of a zero.
        value = jnp.where(quadrant & 1, _series(rest, 0, degree), rest * _series(rest, 1, degree))
        return jnp.where(quadrant & 2, -value, value)

    # One entry that is too large, or NaN, sends the whole array to the C library. The branch also
    # makes XLA store the result, instead of computing it anew for each use.
    is_in_range = jnp.all(jnp.abs(x) < 2**bits)
    return jax.lax.cond(is_in_range, by_series, lambda: jnp.cos(x) if is_cosine else jnp.sin(x))


def _series(x: jax.Array, first: int, degree: int) -> jax.Array:
    """cos(x) if the first power is 0, and sin(x) / x if it is 1."""
    total, square = jnp.zeros_like(x), x * x
    for power in reversed(range(first, degree + 1, 2)):
        total = total * square + (-1) ** (power // 2) / math.factorial(power)
    return total


def _parts_of_half_pi(bits: int) -> list[float]:
    """Terms of so few bits that their products with a number of quarter turns are exact."""
    parts, rest = [], _HALF_PI
    for _ in range(4):
        fraction, exponent = math.frexp(rest)
        parts.append(math.ldexp(round(fraction * 2**bits), exponent - bits))
        rest -= Fraction(parts[-1])
    return parts


_sine_p = Primitive("sine_by_series")
_sine_p.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_sine_p, mlir.lower_fun(_sine, multiple_results=False))
