"""Gradients of a function that only forward mode can pass through, as one with a `while_loop`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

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


def _by_jacobians(function: Callable[..., Tree], largest_input: float) -> Callable[..., Tree]:
    """Its tangent is a product with the whole Jacobian, which has a transpose."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        small = [i for i in closures.perturbed(tangents) if primals[i].size <= largest_input]
        large = [i for i in closures.perturbed(tangents) if i not in small]
        outputs, parts = wrapped(*primals), []

        def tangent_of(output: jax.Array, jacobians: tuple[jax.Array, ...]) -> Any:
            pairs = zip(jacobians, (tangents[i].astype(output.dtype) for i in small), strict=True)
            return sum(jnp.tensordot(j, t, t.ndim, precision="highest") for j, t in pairs)

        def of_large(*values: jax.Array) -> Tree:
            return function(*closures.replaced(primals, large, values))

        if small:
            jacobians = _by_jacobians(jax.jacfwd(function, tuple(small)), largest_input)(*primals)
            parts.append(jax.tree.map(tangent_of, outputs, jacobians))
        if large:
            at, along = [primals[i] for i in large], [tangents[i] for i in large]
            parts.append(jax.jvp(of_large, at, along)[1])
        return outputs, functools.reduce(trees.add, parts)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
