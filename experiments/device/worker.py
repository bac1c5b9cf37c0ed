"""Runs one part of the report, in a process of its own, and saves its section."""

import contextlib
import importlib.util
import json
import pathlib
import sys
import time
import types
from typing import Any


class _NoBar(contextlib.AbstractContextManager["_NoBar"]):
    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def update(self, *_: Any) -> None:
        pass

    def __exit__(self, *_: Any) -> None:
        pass


def section(name: str, size: str, seconds: float) -> dict[str, Any]:
    deadline = time.monotonic() + seconds
    if importlib.util.find_spec("tqdm") is None:
        # The package imports it for its progress bars, and nothing here shows one.
        sys.modules["tqdm"] = types.SimpleNamespace(tqdm=_NoBar)  # type: ignore[assignment]
    if name == "tests":
        from experiments.device import core_tests

        return core_tests.run(size, deadline)
    from experiments.device import parts

    return parts.describe(size) if name == "device" else parts.PARTS[name](parts.SIZES[size])


if __name__ == "__main__":
    name, size, seconds, path = sys.argv[1:]
    pathlib.Path(path).write_text(json.dumps(section(name, size, float(seconds))))
