"""A preconditioner of the user's, which can slow CG down but cannot mislead it."""

from collections.abc import Callable

import jax

from adagb2_jax.point import Point
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.checks import check_same_shapes
from adagb2_jax.vectors.packing import Packing


def guarded(
    preconditioner: Callable[..., Tree], point: Point
) -> Callable[[Tree], tuple[Tree, jax.Array]]:
    """Takes a packed vector to its image, and to whether that is a direction of descent."""
    user = point.unpacked
    on_users_tree = user.bind(preconditioner, positional=2)

    def apply(vector: Tree) -> tuple[Tree, jax.Array]:
        image = on_users_tree(user.params, point.packing.unpack(vector))
        return checked(vector, packed_image(image, user.params, point.packing))

    return apply


def checked(vector: Tree, image: Tree) -> tuple[Tree, jax.Array]:
    """`image`, and whether it is a direction of descent."""
    sums = (trees.dot(a, b) for a, b in ((vector, image), (vector, vector), (image, image)))
    return image, trees.is_acute(*sums)


def packed_image(image: Tree, params: Tree, packing: Packing) -> Tree:
    check_same_shapes(image, params, "preconditioner's result")
    return packing.pack(trees.widen(image, params))
