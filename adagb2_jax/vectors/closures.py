"""A function with the traced values that it closes over as an argument.

`jax.closure_convert` leaves traced integers behind, and keeps every function that it has seen.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core

from adagb2_jax.vectors.trees import Tree


def lift(function: Callable[..., Tree], *example: Tree) -> tuple[Callable[..., Tree], list[Any]]:
    """`pure` and `values`, such that `pure(values, *inputs)` is `function(*inputs)`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    structure, consts = jax.tree.structure(shapes), list(closed.consts)
    places = [i for i, const in enumerate(consts) if isinstance(const, jax.core.Tracer)]
    values = [consts[i] for i in places]
    jaxpr, fixed = closed.jaxpr, replaced(consts, places, [None] * len(places))

    def pure(values: list[Any], *inputs: Tree) -> Tree:
        program = jax.extend.core.ClosedJaxpr(jaxpr, replaced(fixed, places, values))
        return jax.tree.unflatten(
            structure, jax.extend.core.jaxpr_as_fun(program)(*jax.tree.leaves(inputs))
        )

    return pure, values


def replaced(items: Any, places: list[int], values: Any) -> list[Any]:
    changes = dict(zip(places, values, strict=True))
    return [changes.get(place, item) for place, item in enumerate(items)]


def perturbed(tangents: Any) -> list[int]:
    """The places of the tangents that a `custom_jvp` with symbolic zeros has really been given."""
    return [
        i for i, t in enumerate(tangents) if not isinstance(t, jax.custom_derivatives.SymbolicZero)
    ]
