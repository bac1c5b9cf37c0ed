"""Boxes whose bounds are hard to keep to the last bit, and the steps that press against them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab

# The dtypes of the parameters and of their gradients.
PAIRS = [(name, name) for name in ("float16", "bfloat16", "float32")]
PAIRS += [("float32", "float16"), ("float32", "bfloat16")]
# Trees with leaves of these sizes take different paths through an update.
SIZES = 2**11, 2**13
OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "adagb2": functools.partial(ab.adagb2, 1e5),
    "adagb2, two steps": functools.partial(ab.adagb2, 1e5),
    "steer": functools.partial(ab.steer, num_steps=10),
}
METHODS = ["project", *OPTIMIZERS]


class Case(NamedTuple):
    """Each field has a leaf for each pair of dtypes. The parameters start inside the box."""

    params: list[Any]
    grads: list[Any]
    lower: list[Any]
    upper: list[Any]

    @classmethod
    def drawn(cls, size: int, pairs: list[tuple[str, str]]) -> "Case":
        rng = np.random.default_rng(0)
        return cls(*map(list, zip(*(_leaves(rng, size, *pair) for pair in pairs), strict=True)))

    def count_outside(self, params: list[Any]) -> list[int]:
        """The comparison is NumPy's, in float64. NaN is outside, and `params` may be stacked."""
        leaves = jax.tree.map(lambda v: np.asarray(v, np.float64), (params, self.lower, self.upper))
        rows = zip(*leaves, strict=True)
        return [int(np.sum(~((low <= x) & (x <= high)))) for x, low, high in rows]

    def check_that_it_moved(self, method: str, params: list[Any]) -> None:
        if np.mean([a != np.asarray(b) for a, b in zip(self.params, params, strict=True)]) < 0.25:
            raise RuntimeError(f"{method} hardly moved, so a check of its bounds shows nothing.")


def _leaves(rng: np.random.Generator, size: int, dtype: str, grad_dtype: str) -> tuple[Any, ...]:
    def draw(*shape: int) -> np.ndarray:
        """From below float16's range to past it, with zeros and float32's subnormals."""
        is_tiny = rng.random(shape) < 0.1
        exponent = np.where(is_tiny, rng.uniform(-150, -120, shape), rng.uniform(-28, 18, shape))
        # A power of two survives a cut to fewer digits, and still may not fit the narrower dtype.
        exponent = np.where(rng.random(shape) < 0.2, np.round(exponent), exponent)
        return rng.choice([-1, 0, 1], shape, p=[0.48, 0.04, 0.48]) * 2.0**exponent

    def held_by(values: np.ndarray, name: str) -> np.ndarray:
        values = np.where(np.abs(values) < 2.0**-126, 0, np.clip(values, -6e4, 6e4))
        return values.astype(jnp.dtype(name))

    low, x, high = np.sort(draw(3, size), axis=0)
    x, wide = held_by(x, dtype), np.float64 if dtype == "float64" else np.float32
    low, high = np.minimum(low, x.astype(float)), np.maximum(high, x.astype(float))
    return x, held_by(draw(size), grad_dtype), low.astype(wide), high.astype(wide)


def first_state(name: str, case: Case) -> Any:
    return OPTIMIZERS[name]().init(case.params) if name in OPTIMIZERS else None


def step(name: str, case: Case, state: Any) -> tuple[list[Any], Any]:
    """One step of an optimizer, or else a projection of the gradients, taken as points."""
    if name not in OPTIMIZERS:
        points = [g.astype(x.dtype) for g, x in zip(case.grads, case.params, strict=True)]
        return ab.project(points, case.lower, case.upper), state
    tx = OPTIMIZERS[name](lower=case.lower, upper=case.upper)
    params = case.params
    # A short step before it, in the same program, leaves a start that XLA need not round.
    for factor in (1e-6, 1) if name.endswith("two steps") else (1,):
        updates, state = tx.update([factor * g for g in case.grads], state, params)
        with jax.numpy_dtype_promotion("standard"):
            params = optax.apply_updates(params, updates)
    return params, state
