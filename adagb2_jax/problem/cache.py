"""Carries the user's functions through `jit`, and keeps the code that was compiled for them.

JAX's caches never let go of what is static in a call, so a loss would keep its data alive forever.
Here JAX sees only a serial number. Each set of functions has jitted functions of its own, which
are dropped as soon as one of those functions is.
"""

import contextlib
import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

from adagb2_jax.problem import cache_keys
from adagb2_jax.problem.compilation import Options, full_precision

_SERIALS = itertools.count()


@dataclasses.dataclass
class Entry:
    """It outlasts the call, so what is put in `memo` must not refer to the user's objects."""

    serial: int = dataclasses.field(default_factory=_SERIALS.__next__)
    memo: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    weak_references: list[Any] = dataclasses.field(default_factory=list)


_ENTRIES: dict[Hashable, Entry] = {}
_IN_USE: "weakref.WeakValueDictionary[int, Static]" = weakref.WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """A pytree without leaves. `code` and `values` are compared as `cache_keys` says."""

    code: Any
    values: Any
    entry: Entry

    @classmethod
    def of(cls, code: Any, values: Any) -> "Static":
        entry = _entry_for(code, values)
        return _IN_USE.setdefault(entry.serial, cls(code, values, entry))

    @classmethod
    def recent(cls, code: Any, key: Hashable) -> "Static":
        """For traced programs, which `key` tells apart. They hold no data, so the latest stay."""
        entry = _recent_entry(key)
        return _IN_USE.setdefault(entry.serial, cls(code, None, entry))

    def tree_flatten(self) -> tuple[tuple[()], int]:
        return (), self.entry.serial

    @classmethod
    def tree_unflatten(cls, serial: int, _: Any) -> "Static":
        return _IN_USE[serial]


def compiled(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` for a function of a `Problem` and more, whose code lives as long as the loss."""

    @functools.wraps(function)
    def call(problem: Any, *args: Any, options: Options = ()) -> Any:
        memo = problem.static.entry.memo
        if (function, options) not in memo:
            # JAX keeps a function's traces while that function lives, so each entry has a copy.
            own = memo.setdefault(function, functools.wraps(function)(lambda *a: function(*a)))
            memo[function, options] = jax.jit(own, compiler_options=dict(options), **settings)
        is_solved = getattr(problem.static.code, "is_solved", False)
        with full_precision() if is_solved else contextlib.nullcontext():
            return memo[function, options](problem, *args)

    return call


@functools.lru_cache(maxsize=32)
def _recent_entry(_: Hashable) -> Entry:
    return Entry()


def _entry_for(code: Any, values: Any) -> Entry:
    owners: list[Any] = []
    try:
        key = cache_keys.of_code(code, owners), cache_keys.of_value(values, owners)
    except cache_keys.MayChange:
        return Entry()
    if key not in _ENTRIES:
        forget = _ENTRIES.pop  # At exit, a module loses its names before the owners are freed.
        references = [weakref.ref(owner, lambda _: forget(key, None)) for owner in owners]
        _ENTRIES[key] = Entry(weak_references=references)
    return _ENTRIES[key]
