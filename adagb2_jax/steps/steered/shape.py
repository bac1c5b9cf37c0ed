"""What the sizes of the leaves say about how long a step may be."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.vectors import Tree

# A larger matrix bears shorter steps: its rate must fall as 1 / width, while its entries fall only
# as 1 / sqrt(width) (Yang et al., arXiv:2203.03466).
_SMALL_LEAF, _LEAF_POWER = 1000, 0.2


class Shape(NamedTuple):
    """What the leaves' sizes tell.

    Attributes:
        num_entries: their sum.
        boldness: a factor on the cap and on all growth, which is below 1 if the leaves are large.
    """

    num_entries: int
    boldness: float

    @classmethod
    def of(cls, params: Tree) -> "Shape":
        sizes = [jnp.size(leaf) for leaf in jax.tree.leaves(params)]
        num_entries = max(sum(sizes), 1)
        typical = sum(size**2 for size in sizes) / num_entries
        return cls(num_entries, boldness_of(typical))


def boldness_of(leaf_size: float) -> float:
    return (_SMALL_LEAF / max(leaf_size, _SMALL_LEAF)) ** _LEAF_POWER
