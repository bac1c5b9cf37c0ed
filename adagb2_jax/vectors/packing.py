"""Small leaves laid end to end, so that arithmetic costs by the variable and not by the leaf.

XLA compiles and launches a kernel for each operation on each leaf, however small the leaf is.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.vectors.trees import Tree, dtype_of, may_be_split

# Copying a larger leaf in and out takes longer than launching its own kernels.
_LARGEST_PACKED_LEAF = 2**14


@dataclasses.dataclass(frozen=True)
class Packing:
    """A map between a tree and a list of arrays. `Packing()` leaves every tree as it is.

    Attributes:
        structure: that of the tree.
        shapes: those of its leaves.
        groups: for each array of the list, the numbers of the leaves in it. A leaf that is alone
            keeps its shape; several make one vector.
    """

    structure: Any = None
    shapes: tuple[tuple[int, ...], ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, tree: Tree, *partners: Tree) -> "Packing":
        """Joins the small leaves of `tree` that agree in dtype, there and in each partner.

        A leaf stays alone if it may be split over devices, since joining it would gather it.
        """
        leaves, structure = _flatten(tree)
        groups: dict[Any, list[int]] = {}
        for index, row in enumerate(
            zip(leaves, *map(structure.flatten_up_to, partners), strict=True)
        ):
            arrays = [leaf for leaf in row if leaf is not None]
            is_alone = jnp.size(row[0]) > _LARGEST_PACKED_LEAF or any(map(may_be_split, arrays))
            kind = index if is_alone else tuple(dtype_of(a).name for a in row[:2] if a is not None)
            groups.setdefault(kind, []).append(index)
        if len(groups) == len(leaves):
            return cls()
        return cls(structure, tuple(map(jnp.shape, leaves)), tuple(map(tuple, groups.values())))

    @property
    def is_identity(self) -> bool:
        return self.structure is None

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, tree: Tree) -> Tree:
        """Leading axes beyond a leaf's own, as in a stack, are kept."""

        def flat(leaf: Any, shape: tuple[int, ...]) -> jax.Array:
            leading = jnp.shape(leaf)[: jnp.ndim(leaf) - len(shape)]
            return jnp.reshape(leaf, (*leading, math.prod(shape)))

        return self.join(tree, lambda leaves, shapes: _concatenate(list(map(flat, leaves, shapes))))

    def join(self, tree: Tree, join_group: Callable[[list[Any], list[Any]], Any]) -> Tree:
        """As `pack`, with `join_group(leaves, their own shapes)` making each vector."""
        if self.is_identity:
            return tree
        leaves = self.structure.flatten_up_to(tree)
        return [
            join_group([leaves[i] for i in group], [self.shapes[i] for i in group])
            if len(group) > 1
            else leaves[group[0]]
            for group in self.groups
        ]

    def unpack(self, packed: Tree) -> Tree:
        if self.is_identity:
            return packed
        leaves = {}
        for group, array in zip(self.groups, packed, strict=True):
            if len(group) == 1:
                leaves[group[0]] = array
                continue
            leaves.update(zip(group, self._split(array, group), strict=True))
        return self.structure.unflatten(leaves[index] for index in range(len(leaves)))

    def _split(self, vector: jax.Array, group: tuple[int, ...]) -> list[jax.Array]:
        # The derivative of a split is one concatenation. Slices would each need a padded sum.
        shapes = [self.shapes[index] for index in group]
        parts = jax.lax.split(vector, list(map(math.prod, shapes)), vector.ndim - 1)
        return [p.reshape((*vector.shape[:-1], *s)) for p, s in zip(parts, shapes, strict=True)]

    def pack_within(self, state: Any) -> Any:
        """Packs each part of `state`, a nest of named tuples, that is shaped like the tree."""
        if self.is_identity:
            return state

        def fits(node: Any) -> bool:
            return bool(self.structure == jax.tree.structure(node))

        return jax.tree.map(lambda v: self.pack(v) if fits(v) else v, state, is_leaf=fits)

    def unpack_within(self, state: Any) -> Any:
        if self.is_identity:
            return state

        def is_packed(node: Any) -> bool:
            return isinstance(node, list)

        return jax.tree.map(
            lambda v: self.unpack(v) if is_packed(v) else v, state, is_leaf=is_packed
        )


class Flattening(Packing):
    """All leaves, which have one dtype, as a single bare vector."""

    @classmethod
    def whole(cls, tree: Tree) -> "Flattening":
        leaves, structure = _flatten(tree)
        return cls(structure, tuple(map(jnp.shape, leaves)), (tuple(range(len(leaves))),))

    def join(self, tree: Tree, join_group: Callable[[list[Any], list[Any]], Any]) -> Tree:
        return join_group(self.structure.flatten_up_to(tree), list(self.shapes))

    def unpack(self, packed: Tree) -> Tree:
        return self.structure.unflatten(self._split(packed, self.groups[0]))


def _concatenate(parts: list[jax.Array]) -> jax.Array:
    return jax.lax.concatenate(parts, parts[0].ndim - 1)


def _flatten(tree: Tree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree)
