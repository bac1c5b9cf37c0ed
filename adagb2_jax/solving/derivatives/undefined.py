"""A derivative that does not exist is NaN where it is used, and harms nothing elsewhere."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.vectors import Tree, closures, trees


def spoiled(outputs: Tree, inputs: list[Any], where: Tree, by: Any = True) -> Tree:
    """The tangents `outputs`, with NaN at `where` if any tangent of `inputs` at `by` is not 0.

    In reverse mode, likewise, only a cotangent at `where` that is not 0 spoils those at `by`. A
    plain factor of NaN would also spoil a program that masks its failed solves, or ignores them.
    """

    def mark(tangents: Tree, masks: Tree) -> Tree:
        def spoil(_: Any, tree: Tree) -> Tree:
            return jax.tree.map(lambda t, m: jnp.where(m & (t != 0), t * jnp.nan, 0), tree, masks)

        # Only `custom_linear_solve` makes JAX treat an arbitrary function as linear.
        masks = jax.tree.broadcast(masks, tangents)
        return jax.lax.custom_linear_solve(lambda t: t, tangents, spoil, symmetric=True)

    taint = trees.total(mark(inputs, by))
    taints = jax.tree.map(lambda t: jnp.broadcast_to(taint.astype(t.dtype), t.shape), outputs)
    return trees.add(outputs, mark(taints, where))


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
    return _marked(*primals), spoiled(zeros, moving, True) if moving else zeros


_marked.defjvp(_marked_rule, symbolic_zeros=True)
