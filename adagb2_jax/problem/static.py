"""Carries functions and other objects through `jit`, and keeps the code compiled for them.

JAX's caches hold on to whatever is static in a call. Here they see only a number, and each set of
objects has jitted functions of its own, which are dropped as soon as one of the objects is.
"""

import dataclasses
import itertools
import weakref
from collections.abc import Hashable
from typing import Any

import jax

from adagb2_jax.problem import cache_keys

_SERIALS = itertools.count()


@dataclasses.dataclass
class _Shelf:
    serial: int = dataclasses.field(default_factory=_SERIALS.__next__)
    memo: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    watchers: list[Any] = dataclasses.field(default_factory=list)


_SHELVES: dict[Hashable, _Shelf] = {}
_IN_USE: "weakref.WeakValueDictionary[int, Static]" = weakref.WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """A pytree without leaves. `code` and `values` are compared as `identity` says."""

    code: Any
    values: Any
    _shelf: _Shelf

    @classmethod
    def of(cls, code: Any, values: Any) -> "Static":
        shelf = _shelf_for(code, values)
        return _IN_USE.setdefault(shelf.serial, cls(code, values, shelf))

    @property
    def memo(self) -> dict[Hashable, Any]:
        """Outlasts the call. What is put here must not refer to `code` or `values`."""
        return self._shelf.memo

    def tree_flatten(self) -> tuple[tuple[()], int]:
        return (), self._shelf.serial

    @classmethod
    def tree_unflatten(cls, serial: int, _: Any) -> "Static":
        return _IN_USE[serial]


def _shelf_for(code: Any, values: Any) -> _Shelf:
    owners: list[Any] = []
    try:
        key = cache_keys.of_code(code, owners), cache_keys.of_value(values, owners)
    except cache_keys.MayChange:
        return _Shelf()
    if (shelf := _SHELVES.get(key)) is None:
        shelves = _SHELVES  # At exit, a module's names go before the objects that are watched.
        watchers = [weakref.ref(owner, lambda _: shelves.pop(key, None)) for owner in owners]
        shelf = _SHELVES[key] = _Shelf(watchers=watchers)
    return shelf
