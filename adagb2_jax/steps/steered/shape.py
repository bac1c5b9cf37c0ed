"""What the number of parameters says about how long a step may be."""

from typing import NamedTuple

import optax

from adagb2_jax.vectors import Tree

# A wider or deeper network bears shorter steps. Its rate must fall as 1 / width, while its weights
# fall only as 1 / sqrt(width) (Yang et al., arXiv:2203.03466). Both values are empirical.
_FEW_ENTRIES, _POWER = 2**14, 0.2


class Shape(NamedTuple):
    """What the tree's size tells.

    Attributes:
        num_entries: the number of parameters.
        boldness: a factor on the cap and on all growth, which is below 1 if the tree is large.
    """

    num_entries: int
    boldness: float

    @classmethod
    def of(cls, params: Tree) -> "Shape":
        num_entries = max(optax.tree.size(params), 1)
        return cls(num_entries, boldness_of(num_entries, _FEW_ENTRIES))


def boldness_of(num_entries: int, few: int) -> float:
    """1 for up to `few` entries, and ever less for more."""
    return float((few / max(num_entries, few)) ** _POWER)
