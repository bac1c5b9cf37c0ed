"""Replicas that each hold the same parameters and a part of the batch."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax

from adagb2_jax.vectors import Tree


@dataclasses.dataclass(frozen=True)
class Replicas:
    """Those along a named axis. With no name there is one replica, and nothing is changed."""

    axis_name: Hashable | None = None

    def mean(self, tree: Tree) -> Tree:
        return tree if self.axis_name is None else jax.lax.pmean(tree, self.axis_name)

    def shared(self, params: Tree) -> Tree:
        """`params`, such that derivatives with respect to them are averaged."""
        return params if self.axis_name is None else _shared(self.axis_name, params)

    def averaged_keywords(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """optax's `value`, `grad` and `value_fn`, for the mean of the replicas' losses."""
        averaged = dict(keywords)
        averaged |= self.mean({k: keywords[k] for k in ("value", "grad") if k in keywords})
        if self.axis_name is not None and callable(value_fn := keywords.get("value_fn")):
            averaged["value_fn"] = self._averaged(value_fn)
        return averaged

    def _averaged(self, loss: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        # A mean of the values alone would leave each replica with its own gradient.
        @functools.wraps(loss)
        def averaged(params: Tree, *args: Any, **keywords: Any) -> jax.Array:
            return self.mean(loss(self.shared(params), *args, **keywords))

        return averaged


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shared(axis_name: Hashable, params: Tree) -> Tree:
    return params


@_shared.defjvp
def _(axis_name: Hashable, primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    return _shared(axis_name, *primals), jax.lax.pmean(tangents[0], axis_name)
