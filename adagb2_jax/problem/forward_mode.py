"""Gradients of a function that only forward mode can pass through, as one with a `while_loop`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.vectors import Tree, closures, trees

# A gradient takes a pass for each variable, and a Hessian one for each pair.
MOST_VARIABLES = 64


def in_forward_mode(
    function: Callable[..., Tree], largest_input: float = math.inf
) -> Callable[..., Tree]:
    """`function(params, *rest)`, with derivatives of any order that reverse mode can use.

    Derivatives by an array of more than `largest_input` entries are left to JAX.
    """

    def wrapped(params: Tree, *rest: Any) -> Tree:
        pure, values = closures.lift(lambda params: function(params, *rest), params)
        count = len(values)
        flat = _by_jacobians(lambda *v: pure(list(v[:count]), v[count:]), largest_input)
        return flat(*values, *jax.tree.leaves(params))

    return wrapped


def _jacobian(function: Callable[..., Tree], places: list[int], *inputs: jax.Array) -> Tree:
    """Its last axis runs over the entries of the inputs at `places`.

    `jax.jacfwd` fails on a Pallas kernel, whose value gets that axis together with its tangent.
    """
    at = [inputs[i] for i in places]
    ends = np.cumsum([value.size for value in at])

    def column(unit: jax.Array) -> Tree:
        parts = zip(jnp.split(unit, ends[:-1]), at, strict=True)
        along = [part.reshape(value.shape).astype(value.dtype) for part, value in parts]
        return jax.jvp(lambda *v: function(*closures.replaced(inputs, places, v)), at, along)[1]

    return jax.vmap(column, out_axes=-1)(jnp.eye(ends[-1]))


def _by_jacobians(function: Callable[..., Tree], largest_input: float) -> Callable[..., Tree]:
    """Its tangent is a product with the whole Jacobian, which has a transpose."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        small = [i for i in closures.perturbed(tangents) if primals[i].size <= largest_input]
        large = [i for i in closures.perturbed(tangents) if i not in small]
        outputs, parts = wrapped(*primals), []

        def tangent_of(jacobian: jax.Array) -> jax.Array:
            along = jnp.concatenate([tangents[i].astype(jacobian.dtype).ravel() for i in small])
            return jnp.tensordot(jacobian, along, 1, precision="highest")

        def of_large(*values: jax.Array) -> Tree:
            return function(*closures.replaced(primals, large, values))

        if small:
            jacobians = _by_jacobians(functools.partial(_jacobian, function, small), largest_input)
            parts.append(jax.tree.map(tangent_of, jacobians(*primals)))
        if large:
            at, along = [primals[i] for i in large], [tangents[i] for i in large]
            parts.append(jax.jvp(of_large, at, along)[1])
        return outputs, functools.reduce(trees.add, parts)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
