"""Traced programs apart from their data: running one, the inputs that it needs, its identity."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, primitives

# Their other parameters are rules of derivatives, which are new objects in each trace. A program
# that is only run, as these are, never calls them.
_CUSTOM_DERIVATIVES = primitives.custom_jvp_call_p, primitives.custom_vjp_call_p


def opened(closed: ClosedJaxpr) -> Jaxpr:
    """The program with its constants as its first inputs, so that it holds none of them."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def evaluate(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*inputs)


def needed_inputs(jaxpr: Jaxpr, is_wanted: Sequence[bool] | None = None) -> list[bool]:
    """For each input, whether the wanted results may depend on it."""
    is_wanted = [True] * len(jaxpr.outvars) if is_wanted is None else is_wanted
    live = {id(v) for v, wanted in zip(jaxpr.outvars, is_wanted, strict=True) if wanted}
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
    return [id(v) in live for v in jaxpr.invars]


def identity(jaxprs: Sequence[Jaxpr]) -> Hashable:
    """Equal only for programs that compute the same from the same inputs.

    What it cannot look into, such as a callback, is compared as an object. So a doubt costs a
    compilation, and never gives another program's results.
    """
    known: dict[int, Hashable] = {}

    def of_part(part: Any) -> Hashable:
        if isinstance(part, ClosedJaxpr | Jaxpr):
            if id(part) not in known:
                constants = tuple(map(_of_array, getattr(part, "consts", ())))
                known[id(part)] = constants, of_body(getattr(part, "jaxpr", part))
            return known[id(part)]
        if isinstance(part, tuple | list):
            return type(part), *map(of_part, part)
        try:
            hash(part)
        except TypeError:
            return object()
        return repr(part) if isinstance(part, float) else part  # 0.0 equals -0.0.

    def of_body(jaxpr: Any) -> Hashable:
        numbers: dict[int, int] = {}

        def of_atoms(*atoms: Any) -> Hashable:
            return tuple(
                (a.aval, _of_array(a.val))
                if isinstance(a, Literal)
                else (a.aval, numbers.setdefault(id(a), len(numbers)))
                for a in atoms
            )

        def of_equation(equation: Any) -> Hashable:
            params = equation.params
            if equation.primitive in _CUSTOM_DERIVATIVES:
                params = {"call_jaxpr": params["call_jaxpr"]}
            atoms = of_atoms(*equation.invars, *equation.outvars)
            return equation.primitive, atoms, *((k, of_part(v)) for k, v in params.items())

        inputs = of_atoms(*jaxpr.constvars, *jaxpr.invars)
        return inputs, *map(of_equation, jaxpr.eqns), of_atoms(*jaxpr.outvars)

    return of_part(tuple(jaxprs))


def _of_array(value: Any) -> Hashable:
    """A number by its bits. A larger array, which an inner `jit` holds, by the object."""
    if isinstance(value, jax.Array | jax.Ref) or np.size(value) > 1:
        return _Same(value)
    return np.asarray(value).tobytes()


class _Same:
    """Keeps its object alive, so that no other can take its `id`."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)
