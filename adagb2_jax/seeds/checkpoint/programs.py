"""What a traced program tells of itself without being run."""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from adagb2_jax.seeds.checkpoint.inputs import as_seen, digest_of, form_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Facts:
    """Static, so that compiled code can return those of its own program.

    Attributes:
        constants: the digest of the set of its numbers and closed-over arrays, which renaming and
            reordering keep.
        resolution: the machine epsilon of the coarsest dtype that it computes in.
    """

    constants: str
    resolution: float

    @classmethod
    def of(cls, program: Any) -> "Facts":
        parts = list(_parts(program))
        bodies = list(filter(_is_body, parts))
        equations = [equation for body in bodies for equation in body.eqns]
        atoms = [atom for each in equations for atom in each.invars]
        atoms += [atom for body in bodies for atom in body.outvars]
        constants = [atom.val for atom in atoms if isinstance(atom, jax.extend.core.Literal)]
        constants += [constant for part in parts for constant in getattr(part, "consts", ())]
        with jax.ensure_compile_time_eval():
            described = " ".join(sorted(set(map(_describe, constants))))
        return cls(hashlib.sha256(described.encode()).hexdigest(), _resolution(equations))


def _resolution(equations: list[Any]) -> float:
    dtypes = {getattr(out.aval, "dtype", bool) for each in equations for out in each.outvars}
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)


def _describe(constant: Any) -> str:
    if isinstance(constant, jax.Ref):  # Its contents are state, and no part of the program.
        return "ref"
    array = as_seen(constant)
    return repr(complex(array.item())) if array.size == 1 else form_of(array) + digest_of(array)


def _is_body(part: Any) -> bool:
    return isinstance(part, jax.extend.core.Jaxpr)


def _parts(program: Any) -> Iterator[Any]:
    """Every jaxpr within, closed or not, once each."""
    waiting, seen = [program], set()
    while waiting:
        part = waiting.pop()
        if id(part) in seen or not (
            _is_body(part) or isinstance(part, jax.extend.core.ClosedJaxpr)
        ):
            continue
        seen.add(id(part))
        yield part
        if _is_body(part):
            waiting += jax.tree.leaves([list(equation.params.values()) for equation in part.eqns])
        else:
            waiting.append(part.jaxpr)
