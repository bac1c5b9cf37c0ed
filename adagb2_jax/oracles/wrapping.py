"""What the drivers do with our oracles and with what those wrap."""

import dataclasses
from collections.abc import Callable
from typing import Any

from adagb2_jax.oracles.adaptive import _Adaptive
from adagb2_jax.oracles.minibatch import _Minibatch
from adagb2_jax.oracles.noisy import _Noisy
from adagb2_jax.oracles.protocol import Function, Oracle

Loss = Callable[..., Any]


def has_plain_draws(oracle: Oracle) -> bool:
    """Whether a draw's count and key are known to follow from the keys that it was given alone."""
    if isinstance(oracle, _Noisy):
        return has_plain_draws(oracle.inner)
    kind = type(oracle)
    return kind is _Adaptive or (kind.init is Oracle.init and kind.sample is Oracle.sample)


def with_loss(oracle: Oracle, change: Callable[[Loss], Loss]) -> Oracle:
    """The same oracle around another form of the user's loss."""
    if isinstance(oracle, Function):
        return dataclasses.replace(oracle, fun=change(oracle.fun))
    if isinstance(oracle, _Minibatch | _Adaptive):
        return dataclasses.replace(oracle, loss=change(oracle.loss))
    if isinstance(oracle, _Noisy):
        return dataclasses.replace(oracle, inner=with_loss(oracle.inner, change))
    raise TypeError(
        f"An oracle of your own, as this {type(oracle).__name__} is, takes a tree of float arrays "
        "and gives a scalar that jax.grad can differentiate. Split a model with equinox.partition, "
        "and put it together again in value_fn."
    )
