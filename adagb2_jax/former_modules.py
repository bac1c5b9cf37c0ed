"""A pickle names the module of each class and function in it, so released names stay findable."""

import importlib
import sys

_MOVES = {
    "_alignment": "box.alignment",
    "steps._preconditioner": "steps.newton_cg.preconditioner",
    "steps._radius": "steps.newton_cg.radius",
    "steps._trials": "contract",
    "steps.steered.pace": "steps.steered.state",
    "steps.steered.start": "steps.steered.state",
    "drivers": "solving",
    "drivers.minimize": "solving.minimize",
    "drivers.result": "solving.result",
    "drivers.status": "problem.status",
    "drivers.monte_carlo": "seeds.monte_carlo",
    "drivers.least_squares": "fitting",
    "drivers.least_squares.front": "fitting.least_squares",
    "drivers.scipy_bridge": "scipy_bridge",
    "drivers.scipy_bridge.method": "scipy_bridge.method",
}


def register() -> None:
    for former, present in _MOVES.items():
        sys.modules[f"{__package__}.{former}"] = importlib.import_module(f"{__package__}.{present}")
