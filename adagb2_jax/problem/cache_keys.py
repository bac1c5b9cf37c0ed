"""When two calls may share compiled code: never where `jax.jit` would have traced again.

A key is a nest of tuples. Where it holds an object's `id`, that object is added to `owners`, and
the key is good only for as long as all of them live.
"""

import dataclasses
import functools
import inspect
import weakref
from typing import Any

_LIBRARIES = ("adagb2_jax", "optax", "jax", "jaxlib", "numpy")


class MayChange(Exception):
    """Nothing can tell whether an object is as it was."""


def of_code(code: Any, owners: list[Any]) -> Any:
    """As for the function that is given to `jax.jit`: the same object computes the same.

    A library's partial, and a frozen record such as an oracle, are built anew for each call, and
    read no state of the user's. So these go by their parts.
    """
    is_library_partial = isinstance(code, functools.partial) and _is_from_library(code.func)
    if callable(code) and not is_library_partial:
        return _of_object(code, owners)
    try:
        return _by_parts(code, owners, of_value if is_library_partial else of_code)
    except MayChange:
        if isinstance(code, list | dict | set) or hasattr(code, "__array__"):
            raise
        return _of_object(code, owners)


def of_value(value: Any, owners: list[Any]) -> Any:
    """As for an argument: any change must be seen."""
    if inspect.ismethod(value):
        return of_value((value.__func__, value.__self__), owners)
    if isinstance(value, functools.partial):
        own = None if _is_from_library(value.func) else _of_object(value, owners)
        return own, _by_parts(value, owners, of_value)
    is_function = inspect.isfunction(value) or (callable(value) and _is_from_library(value))
    is_device_array = hasattr(value, "sharding") and _is_from_library(type(value))
    if is_function or is_device_array:
        return _of_object(value, owners)
    return _by_parts(value, owners, of_value)


def _by_parts(whole: Any, owners: list[Any], of_part: Any) -> Any:
    parts: Any
    if isinstance(whole, functools.partial):
        parts = whole.func, whole.args, tuple(sorted(whole.keywords.items()))
    elif isinstance(whole, tuple):
        parts = whole
    elif dataclasses.is_dataclass(whole) and not isinstance(whole, type):
        if not whole.__dataclass_params__.frozen:  # type: ignore[attr-defined]
            raise MayChange
        fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)}
        parts = (fields | getattr(whole, "__dict__", {})).items()
    elif type(whole).__hash__ in (None, object.__hash__) or hasattr(whole, "__self__"):
        raise MayChange
    else:
        try:
            # 0.0 equals -0.0, and an object that has changed still equals itself.
            return type(whole), repr(whole) if isinstance(whole, float) else whole, hash(whole)
        except TypeError:
            raise MayChange from None
    return type(whole), *[part if part is None else of_part(part, owners) for part in parts]


def _of_object(thing: Any, owners: list[Any]) -> Any:
    try:
        weakref.ref(thing)
    except TypeError:
        if not _is_from_library(thing):
            raise MayChange from None
        return id(thing), thing
    owners.append(thing)
    return id(thing)


def _is_from_library(thing: Any) -> bool:
    """Whether this is a library's function or class, or an instance of such a class."""
    maker = thing if inspect.isroutine(thing) or inspect.isclass(thing) else type(thing)
    return (getattr(maker, "__module__", None) or "").partition(".")[0] in _LIBRARIES
