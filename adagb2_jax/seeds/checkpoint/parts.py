"""How one part of an experiment is recognized: by a digest, and by numbers up to their rounding."""

import dataclasses
import enum
import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from adagb2_jax.problem.arguments import is_numeric
from adagb2_jax.seeds.placement import to_host

# The sketch of an array is part of the stored format.
_BLOCK, _NUM_PROJECTIONS = 2**14, 4


class Part(NamedTuple):
    """An input or a function. The fields are plain, so that JSON holds them.

    Attributes:
        form: the dtype and shape of an array, or the type of anything else.
        digest: of its bytes, or of a function's constants.
        reading: numbers that describe it, and how far each may move in another environment.
    """

    form: str
    digest: str = ""
    reading: Any = None

    @classmethod
    def measured(cls, digest: str, values: Any, slack: Any, form: str = "function") -> "Part":
        both = np.broadcast_arrays(np.nan_to_num(values), np.nan_to_num(slack))
        return cls(form, digest, [numbers.ravel().tolist() for numbers in both])

    @classmethod
    def of_input(cls, leaf: Any) -> "Part":
        if isinstance(leaf, enum.Enum):
            return cls("enum", leaf.name)
        if leaf is None or isinstance(leaf, str | bytes):
            text = leaf if isinstance(leaf, bytes) else ascii(str(leaf)).encode()
            return cls(type(leaf).__name__, hashlib.sha256(text).hexdigest())
        if not is_numeric(leaf):
            return cls("object")  # It is known only by what it does to the loss and the metrics.
        array = as_compiled(leaf)
        form, digest = f"{array.dtype.name}{list(array.shape)}", _digest(array)
        if not (jnp.issubdtype(array.dtype, jnp.floating) and np.isfinite(array).all()):
            return cls(form, digest)
        values, norms = sketch([array])
        return cls.measured(digest, values, 32 * float(np.finfo(np.float32).eps) * norms, form)

    @classmethod
    def of_setting(cls, value: str | float) -> "Part":
        """A whole number may be a count or a seed, so it must match exactly."""
        return cls(str(value)) if isinstance(value, str) or value % 1 == 0 else cls.of_input(value)

    def is_close_to(self, other: "Part") -> bool:
        if self.form != other.form or self.reading is None or other.reading is None:
            return self[:2] == other[:2]
        ours, theirs = np.array(self.reading), np.array(other.reading)
        return ours.shape == theirs.shape and all(
            np.abs(ours[0] - theirs[0]) <= np.maximum(ours[1], theirs[1])
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Program:
    """What a traced function tells without being run. It is static, so that `jit` can return it.

    Attributes:
        constants: the digest of the set of its numbers and arrays, which reordering keeps.
        tolerance: the share by which its results may differ between compilers or devices.
    """

    constants: str
    tolerance: float

    @classmethod
    def of(cls, *parts: Any) -> "Program":
        """Of jaxprs, and of arrays that they are given."""
        found = [
            each for part in parts for each in ([part] if is_numeric(part) else _contents(part))
        ]
        dtypes = {getattr(getattr(each, "aval", None), "dtype", bool) for each in found}
        coarsest = max(jnp.finfo(d).eps for d in dtypes if jnp.issubdtype(d, jnp.inexact))
        values = [each.val if isinstance(each, Literal) else each for each in found]
        with jax.ensure_compile_time_eval():
            arrays = [
                as_compiled(value) for value in values if not isinstance(value, Var | jax.Ref)
            ]
        texts = {repr(complex(a.item())) if a.size == 1 else _digest(a) for a in arrays}
        return cls(_digest(np.array(sorted(texts))), max(1e-3, 4 * float(coarsest)))


def sketch(arrays: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Random projections of each array, which move by about any change of it; and its norm."""
    random = np.random.RandomState(0)  # NumPy promises never to change this generator's stream.
    width = min(_BLOCK, max(array.size for array in arrays))
    weights = random.standard_normal((_NUM_PROJECTIONS, width))
    values, norms = np.zeros((len(arrays), _NUM_PROJECTIONS)), np.zeros((len(arrays), 1))
    with np.errstate(all="ignore"):
        for index, entries in enumerate(map(np.ravel, arrays)):
            for first in range(0, entries.size, _BLOCK):
                block = entries[first : first + _BLOCK].astype(np.float64)
                projections = weights[:, : block.size] @ block
                values[index] += random.standard_normal(_NUM_PROJECTIONS) * projections
                norms[index] = np.hypot(norms[index], np.linalg.norm(block))
    return values, norms


def as_compiled(value: Any) -> np.ndarray:
    """On the host, with the dtype that compiled code would see."""
    array = to_host(value) if isinstance(value, jax.Array) else np.asarray(value)
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _digest(array: np.ndarray) -> str:
    return hashlib.sha256(array.ravel().view(np.uint8).data).hexdigest()


def _contents(part: Any) -> Iterator[Any]:
    """The variables, literals and closed-over arrays of a jaxpr, and of those within it."""
    if isinstance(part, ClosedJaxpr | Jaxpr):
        yield from getattr(part, "consts", ())
        yield from (body := getattr(part, "jaxpr", part)).outvars
        for equation in body.eqns:
            yield from equation.invars
            for setting in jax.tree.leaves(list(equation.params.values())):
                yield from _contents(setting)
