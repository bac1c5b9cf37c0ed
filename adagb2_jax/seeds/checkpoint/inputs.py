"""The arrays and plain values of a call, each under the name that the caller would give it."""

import enum
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.problem.arguments import is_numeric
from adagb2_jax.seeds.checkpoint.readings import Reading, sketch
from adagb2_jax.seeds.placement import to_host
from adagb2_jax.vectors.trees import Tree

_ROUNDING = 32 * float(np.finfo(np.float32).eps)


class Input(NamedTuple):
    """One leaf.

    Attributes:
        form: the dtype and shape of an array, or the type of a plain value.
        sketch: of an array of finite floats, which another environment may round otherwise.
    """

    form: str
    digest: str = ""
    sketch: Reading | None = None

    def agrees_with(self, other: "Input", exactly: bool) -> bool:
        if self.form != other.form:
            return False
        if exactly or self.digest == other.digest or self.sketch is None or other.sketch is None:
            return self.digest == other.digest
        return Reading(*self.sketch).agrees_with(Reading(*other.sketch))


def of_tree(name: str, tree: Tree) -> dict[str, Input]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda leaf: leaf is None)
    return {name + jax.tree_util.keystr(path): _of_leaf(leaf) for path, leaf in leaves}


def of_bound(name: str, side: Tree, missing: float) -> dict[str, Input]:
    """For a side of a `Box`. A number is the same bound as an array full of it."""

    def simplest(bound: Any) -> np.ndarray | None:
        bound = as_seen(bound)
        if np.all(bound == missing):
            return None
        return np.asarray(bound.flat[0]) if np.all(bound == bound.flat[0]) else bound

    return of_tree(name, jax.tree.map(simplest, side))


def as_seen(value: Any) -> np.ndarray:
    """On the host, with the dtype that compiled code would see."""
    array = to_host(value) if isinstance(value, jax.Array) else np.asarray(value)
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def form_of(array: Any) -> str:
    return f"{array.dtype.name}{list(array.shape)}"


def digest_of(array: np.ndarray) -> str:
    return hashlib.sha256(array.ravel().view(np.uint8).data).hexdigest()


def _of_leaf(leaf: Any) -> Input:
    if isinstance(leaf, enum.Enum):
        return Input("enum", leaf.name)
    if leaf is None or isinstance(leaf, str | bytes):
        text = leaf if isinstance(leaf, bytes) else ascii(str(leaf)).encode()
        return Input(type(leaf).__name__, hashlib.sha256(text).hexdigest())
    if not is_numeric(leaf):
        return Input("object")  # Known only by what it does to the loss and the metrics.
    array = as_seen(leaf)
    has_sketch = jnp.issubdtype(array.dtype, jnp.floating) and np.isfinite(array).all()
    return Input(
        form_of(array), digest_of(array), sketch([array], _ROUNDING) if has_sketch else None
    )
