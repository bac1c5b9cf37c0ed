"""A function with the traced values that it closes over as an argument.

`jax.closure_convert` leaves traced integers behind, and keeps every function that it has seen.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core

from adagb2_jax.vectors.trees import Tree


@dataclasses.dataclass(frozen=True, eq=False)
class Pure:
    """A traced function. Its first argument holds the values for the `places` among `consts`."""

    jaxpr: jax.extend.core.Jaxpr
    consts: list[Any]
    places: list[int]
    structure: Any

    def __call__(self, values: list[Any], *inputs: Tree) -> Tree:
        closed = jax.extend.core.ClosedJaxpr(self.jaxpr, replaced(self.consts, self.places, values))
        outputs = jax.extend.core.jaxpr_as_fun(closed)(*jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.structure, outputs)


def lift(function: Callable[..., Tree], *example: Tree) -> tuple[Pure, list[Any]]:
    """`pure` and `values`, such that `pure(values, *inputs)` is `function(*inputs)`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    places = [i for i, const in enumerate(closed.consts) if isinstance(const, jax.core.Tracer)]
    fixed = replaced(closed.consts, places, [None] * len(places))
    pure = Pure(closed.jaxpr, fixed, places, jax.tree.structure(shapes))
    return pure, [closed.consts[i] for i in places]


def replaced(items: Any, places: list[int], values: Any) -> list[Any]:
    changes = dict(zip(places, values, strict=True))
    return [changes.get(place, item) for place, item in enumerate(items)]


def perturbed(tangents: Any) -> list[int]:
    """The places of the tangents that a `custom_jvp` with symbolic zeros has really been given."""
    return [
        i for i, t in enumerate(tangents) if not isinstance(t, jax.custom_derivatives.SymbolicZero)
    ]
