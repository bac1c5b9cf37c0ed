"""Gradients of a function that only forward mode can pass through, as one with a `while_loop`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.vectors import Tree, closures

# A gradient takes a pass for each variable, and a Hessian one for each pair.
MOST_VARIABLES = 64


def in_forward_mode(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function(params, *rest)`, with derivatives of any order that reverse mode can use."""

    def wrapped(params: Tree, *rest: Any) -> Tree:
        pure, values = closures.lift(lambda params: function(params, *rest), params)
        count = len(values)
        flat = _by_jacobians(lambda *inputs: pure(list(inputs[:count]), inputs[count:]))
        return flat(*values, *jax.tree.leaves(params))

    return wrapped


def _by_jacobians(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Its tangent is a product with the whole Jacobian, which has a transpose."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        places = closures.perturbed(tangents)

        def tangent_of(output: jax.Array, jacobians: tuple[jax.Array, ...]) -> Any:
            moves = [tangents[place].astype(output.dtype) for place in places]
            pairs = zip(jacobians, moves, strict=True)
            return sum(jnp.tensordot(j, t, t.ndim, precision="highest") for j, t in pairs)

        outputs = wrapped(*primals)
        jacobians = _by_jacobians(jax.jacfwd(function, tuple(places)))(*primals)
        return outputs, jax.tree.map(tangent_of, outputs, jacobians)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
