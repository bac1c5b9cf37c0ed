"""How a checkpoint knows an `adagb2`: by its settings, and never by the steps of our own rules.

A setting that is a plain value is stored. One that is the user's code is made into an optax
optimizer, which `probes` then treats as it does any other. The names of our models' and rules'
classes and fields are thus part of the stored format. A field that is None or False is left out,
so one can be added with such a default.
"""

import dataclasses
import hashlib
import numbers
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import optax

from adagb2_jax.curvature import Model, hessian
from adagb2_jax.optimizer import adagb2
from adagb2_jax.point import Point
from adagb2_jax.settings import is_optimizer, scheduled, taking_keywords
from adagb2_jax.steps.protocol import Rule
from adagb2_jax.vectors import Tree, trees

# The name and the value of each setting of one `adagb2`, with PROBED in place of the user's code.
Description = tuple[tuple[str, str | float], ...]
PROBED = "(probed)"


def describe(settings: Mapping[str, Any], point: Point) -> Description:
    """It begins with the leaves that are updated, which tell the groups of a partition apart."""
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(point.params)]
    leaves = "leaves", hashlib.sha256(ascii(paths).encode()).hexdigest()
    return leaves, *((name, _plain(value)) for name, value in _flattened(settings))


def as_optimizer(
    settings: Mapping[str, Any], name: str, point: Point
) -> optax.GradientTransformationExtraArgs:
    """An optimizer whose updates show what the setting of that name does at `point`."""
    part = dict(_flattened(settings))[name]
    if isinstance(part, Rule):
        model = None if settings["curvature"] is None else hessian()
        return adagb2(lower=point.box.lower, upper=point.box.upper, curvature=model, step=part)
    if isinstance(part, Model):

        def multiply(grads: Tree, state: Any, params: Tree = None, **keywords: Any) -> Any:
            here = dataclasses.replace(point, grads=grads, keywords=keywords)
            operator, state = part.build(state, here)
            return operator.product(grads)[0], state

        return optax.GradientTransformationExtraArgs(lambda _: part.init(point.params), multiply)
    if name.endswith("preconditioner"):
        precondition = point.bind(part, positional=2)
        part = optax.stateless(lambda grads, _: trees.widen(precondition(point.params, grads)))
    if is_optimizer(part):
        return taking_keywords(part)
    return taking_keywords(optax.scale_by_schedule(lambda count: scheduled(part, count)))


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if value is None or value is False or _is_our_default_direction(value):
            continue
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith("adagb2_jax."):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            # A model such as `gauss_newton` is only the user's functions, which its product shows.
            if not (isinstance(value, Model) and any(map(callable, fields.values()))):
                yield prefix + name, type(value).__name__.lstrip("_")
                yield from _flattened(fields, f"{prefix}{name}.")
                continue
        yield prefix + name, value


def _is_our_default_direction(value: Any) -> bool:
    """Whether this is an optax optimizer that one of our modules holds as a constant."""
    ours = (module for name, module in list(sys.modules.items()) if name.startswith("adagb2_jax."))
    return is_optimizer(value) and any(value is v for m in ours for v in vars(m).values())


def _plain(value: Any) -> str | float:
    """A JAX array is probed, since it may be traced, as under `optax.inject_hyperparams`."""
    if isinstance(value, str):
        return value
    return float(value) if isinstance(value, numbers.Real | np.ndarray | np.generic) else PROBED
