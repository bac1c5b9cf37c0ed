"""Lets a function see all the lanes of the `vmap`s around it, however deeply those are nested.

A lane is one element of a batch.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.vectors.trees import Tree


@dataclasses.dataclass(frozen=True)
class Lanes:
    """A tree of inputs under any number of `vmap`s.

    Attributes:
        shape: the sizes of those `vmap`s, from the outermost on; () if there is none.
        is_mapped: for each leaf, which of them map it. Those axes are the leaf's first.
    """

    inputs: Tree
    shape: tuple[int, ...]
    is_mapped: Sequence[tuple[bool, ...]]

    @classmethod
    def one(cls, inputs: Tree) -> "Lanes":
        return cls(inputs, (), [() for _ in jax.tree.leaves(inputs)])

    def map(self, function: Callable[..., Tree], *others: Tree) -> Tree:
        """`function(inputs, *others)` in each lane. The `others` and the result have all axes."""
        for depth, size in reversed(list(enumerate(self.shape))):
            axes = self._like_inputs([0 if mapped[depth] else None for mapped in self.is_mapped])
            function = jax.vmap(function, (axes, *(0 for _ in others)), axis_size=size)
        return function(self.inputs, *others)

    def take(self, numbers: jax.Array) -> "Lanes":
        """The lanes with these numbers, counted in row-major order, along one axis."""
        index = jnp.unravel_index(numbers, self.shape)

        def taken(leaf: Any, mapped: tuple[bool, ...]) -> Any:
            own = tuple(entries for entries, has in zip(index, mapped, strict=True) if has)
            return leaf[own] if own else leaf

        leaves = map(taken, jax.tree.leaves(self.inputs), self.is_mapped)
        is_mapped = [(any(mapped),) for mapped in self.is_mapped]
        return Lanes(self._like_inputs(list(leaves)), numbers.shape, is_mapped)

    def _like_inputs(self, leaves: list[Any]) -> Tree:
        return jax.tree.unflatten(jax.tree.structure(self.inputs), leaves)


def with_all_lanes(function: Callable[[Lanes], Tree], lanes: Lanes) -> Tree:
    """`function(lanes)`. Under `vmap`, a `custom_vmap` rule calls it with that axis explicit.

    The function may close over no traced value, and its result must have all axes of the lanes.
    """
    shape, is_mapped = lanes.shape, lanes.is_mapped

    @jax.custom_batching.custom_vmap
    def call(inputs: Tree) -> Tree:
        return function(Lanes(inputs, shape, is_mapped))

    @call.def_vmap
    def with_one_more_axis(size: int, is_batched: list[Tree], inputs: Tree) -> tuple[Tree, Tree]:
        pairs = zip(jax.tree.leaves(is_batched), is_mapped, strict=True)
        more = Lanes(inputs, (size, *shape), [(outer, *inner) for outer, inner in pairs])
        results = with_all_lanes(function, more)
        return results, jax.tree.map(lambda _: True, results)

    return call(lanes.inputs)
