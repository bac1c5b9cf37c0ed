"""What an entry's figures may be: within its targets, and hardly above those that were kept."""

from collections.abc import Iterator

from experiments.accelerators.compiling import Figures
from experiments.accelerators.entries import Entry

# A figure may exceed the kept one by a twentieth and by this.
_SLACK = {"passes": 0.05, "copies": 0.05, "temporaries": 0.05, "kernels": 2}
# Compile time also depends on the machine.
_SLOWER_MACHINE, _SPARE_SECONDS = 3, 5
# These keep past vectors that a step both reads and replaces, or pass vectors to a branch or loop.
_MAY_COPY = "barzilai_borwein", "lbfgs", "finite_difference", "sketch", "newton_cg"


def targets(entry: Entry, target: str, chips: int, peer: Figures) -> Iterator[tuple[str, float]]:
    """Pairs of a figure's name and its limit."""
    is_a_whole_step = entry.group.startswith("GPT step")
    # A sharded GPT gathers its weights in any case, and XLA may group them in another way.
    yield "gathers", 1.1 * peer["gathers"] if is_a_whole_step else 0
    may_copy = entry.method.startswith(_MAY_COPY)
    if entry.group in ("update", "small leaves", "parts") and not may_copy:
        yield "copies", 0.1
    if is_a_whole_step:
        # A known miss, held only to its kept figure: the TPU compiler stores steer's step.
        if (entry.name, target) != ("GPT step, float32: steer", "v5e"):
            yield "temporaries", 1.15 * peer["temporaries"]
    elif entry.method == "adagb2":
        yield from [("passes", 5.0), ("kernels", 1.1 * peer["kernels"]), ("collectives", 0)]
    elif entry.method == "steer" and target == "h100" and chips == 1:
        yield from [("passes", 11.5), ("kernels", 2.2 * peer["kernels"]), ("temporaries", 0.3)]
    elif entry.method == "steer" and target == "h100":
        yield "collectives", 1


def regressions(kept: Figures) -> Iterator[tuple[str, float]]:
    for name, value in kept.items():
        if name == "seconds":
            yield name, _SLOWER_MACHINE * value + _SPARE_SECONDS
        else:
            yield name, 1.05 * value + _SLACK.get(name, 0)


def exceeded(figures: Figures, limits: Iterator[tuple[str, float]]) -> list[str]:
    return [
        f"{name} is {figures[name]:g}, above {round(limit, 2):g}"
        for name, limit in limits
        if figures[name] > limit
    ]
