"""Reading and rewriting traced programs, with those nested in their loops and branches."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr


def inner(equation: Any) -> list[Jaxpr]:
    settings = jax.tree.leaves(list(equation.params.values()))
    programs = [getattr(setting, "jaxpr", setting) for setting in settings]
    return [each for each in programs if isinstance(each, Jaxpr)]


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for each in inner(equation):
            yield from equations(each)


def rewritten(part: Any, change: Callable[[Any], Any]) -> Any:
    """A program, or a setting of one of its equations, with `change` applied to each equation."""
    if type(part) is tuple:  # The branches of a `cond`.
        return tuple(rewritten(each, change) for each in part)
    if isinstance(part, Jaxpr):  # In the newest JAX, a closed program is a `Jaxpr` too.
        changed = [
            change(old.replace(params={k: rewritten(v, change) for k, v in old.params.items()}))
            for old in part.eqns
        ]
        return part.replace(eqns=changed)
    if isinstance(part, ClosedJaxpr):
        return part.map_jaxpr(lambda jaxpr: rewritten(jaxpr, change))
    return part
