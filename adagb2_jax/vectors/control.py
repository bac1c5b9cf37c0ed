"""Loops and branches over trees that also pass the type checks of `shard_map`."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from adagb2_jax.vectors.trees import Tree, dtype_of, select, total

Carry = TypeVar("Carry")


def varying_like(tree: Tree, anchor: Tree) -> Tree:
    """Types `tree` as varying over the same `shard_map` axes as `anchor`.

    A loop's carry must keep its type, and a constant differs in type from a result that varies
    across devices. XLA removes the selection.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    floats = [x for x in jax.tree.leaves(anchor) if jnp.issubdtype(dtype_of(x), jnp.number)]
    return select(total(floats) == 0, tree, tree)


def while_loop(
    keep_going: Callable[[Carry], Any],
    body: Callable[[Carry], Carry],
    start: Carry,
    anchor: Tree,
) -> Carry:
    """`lax.while_loop` that also passes the type checks of `shard_map`; see `varying_like`."""
    return jax.lax.while_loop(
        keep_going, lambda carry: varying_like(body(carry), anchor), varying_like(start, anchor)
    )


def cond(
    condition: jax.Array,
    if_true: Callable[[], Carry],
    if_false: Callable[[], Carry],
    anchor: Tree,
) -> Carry:
    """`lax.cond` that also passes the type checks of `shard_map`; see `varying_like`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.cond(condition, if_true, if_false)
    # If the lanes of a `vmap` may disagree, JAX selects among a branch's constants. They then vary
    # across devices, which the branch was not typed for.
    return jax.lax.cond(
        in_any_lane(condition),
        lambda: varying_like(select(condition, if_true(), if_false()), anchor),
        lambda: varying_like(if_false(), anchor),
    )


def scan_list(
    body: Callable[[Carry, Any], tuple[Carry, Any]], start: Carry, items: list[Any], anchor: Tree
) -> tuple[Carry, list[Any]]:
    """A loop over like trees, which compiles `body` once."""
    stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *items)
    end, outputs = jax.lax.scan(
        lambda carry, item: varying_like(body(carry, item), anchor),
        varying_like(start, anchor),
        stacked,
    )
    return end, [jax.tree.map(operator.itemgetter(i), outputs) for i in range(len(items))]


@jax.custom_batching.custom_vmap
def in_any_lane(condition: jax.Array) -> jax.Array:
    """`condition`, but under `vmap` one answer for all lanes, so that a branch on it stays one."""
    return condition


@in_any_lane.def_vmap
def _across_lanes(_size: int, _is_batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_lane(jnp.any(condition)), False
