"""A pickle names the module of each class in it, so those of released states stay findable."""

import importlib
import sys

_MOVES = {
    "_alignment": "box.alignment",
    "steps._preconditioner": "steps.newton_cg.preconditioner",
    "steps._radius": "steps.newton_cg.radius",
    "steps._trials": "contract",
}


def register() -> None:
    for former, present in _MOVES.items():
        sys.modules[f"{__package__}.{former}"] = importlib.import_module(f"{__package__}.{present}")
