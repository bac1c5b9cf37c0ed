"""Results that are saved as they come, so that a long benchmark resumes where it was stopped."""

import json
import pathlib
from collections.abc import Callable
from typing import Any


class Saved:
    """A file with one line of JSON for each result. Delete a line, or the file, to run it again."""

    def __init__(self, path: pathlib.Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self._path = path
        self._results = dict(map(json.loads, path.read_text().splitlines()))

    def get(self, key: str, compute: Callable[[], Any], again: bool = False) -> Any:
        if again or key not in self._results:
            line = json.dumps([key, compute()])
            with self._path.open("a") as file:
                file.write(line + "\n")
            self._results[key] = json.loads(line)[1]
        return self._results[key]
