"""A derivative that does not exist is NaN where it is used, and harms nothing elsewhere."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.vectors import Tree, closures, trees


def spoiled_unless(is_defined: jax.Array | bool, outputs: Tree, inputs: list[Any]) -> Tree:
    """Tangents of outputs. Unless `is_defined`, any tangent of an input makes them all NaN.

    In reverse mode, likewise, any cotangent but 0 does. A plain factor of NaN would also spoil the
    gradient of a program that masks its failed solves, or does not use this output.
    """

    def mark(tangents: Tree) -> Tree:
        def spoil(_: Any, tree: Tree) -> Tree:
            return jax.tree.map(lambda t: jnp.where(is_defined | (t == 0), 0, t * jnp.nan), tree)

        # This is the one way to have JAX take a function that it cannot see into for a linear one.
        return jax.lax.custom_linear_solve(lambda t: t, tangents, spoil, symmetric=True)

    taint = trees.total(mark(inputs))
    taints = jax.tree.map(lambda t: jnp.broadcast_to(taint.astype(t.dtype), t.shape), outputs)
    return trees.add(outputs, mark(taints))


def without_derivatives(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, a tree of floats whose derivatives are NaN."""
    pure, inputs = closures.lift(compute)
    return _marked(pure(jax.lax.stop_gradient(inputs)), inputs)


@jax.custom_jvp
def _marked(outputs: Tree, inputs: list[Any]) -> Tree:
    return outputs


def _marked_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
    moving = [tangents[1][place] for place in closures.perturbed(tangents[1])]
    zeros = jax.tree.map(jnp.zeros_like, primals[0])
    return _marked(*primals), spoiled_unless(False, zeros, moving) if moving else zeros


_marked.defjvp(_marked_rule, symbolic_zeros=True)
