"""The kept figures, and the table of them in the docs."""

import json
import pathlib
import re

from experiments.accelerators.compiling import Figures
from experiments.accelerators.entries import every_entry
from experiments.accelerators.targets import TITLES

KEPT = pathlib.Path(__file__).with_name("kept.jsonl")
PAGE = pathlib.Path(__file__).parents[2] / "docs" / "scaling.md"
# The title of each column, its figure, and the chips that it is measured on.
_COLUMNS = [
    ("passes", "passes", 1),
    ("kernels", "kernels", 1),
    ("loops", "loops", 1),
    ("temporaries", "temporaries", 1),
    ("compile, s", "seconds", 1),
    ("collectives on four", "collectives", 4),
]


def key(name: str, target: str, chips: int) -> str:
    return f"{name}, on {chips} {target}"


def read_kept() -> dict[str, Figures]:
    return dict(map(json.loads, KEPT.read_text().splitlines()))


def keep(figures: dict[str, Figures]) -> None:
    """Replaces these rows, drops those of entries that are gone, and rewrites the docs' table."""
    known = read_kept() | figures
    keys = [key(e.name, t, chips) for e in every_entry() for t in TITLES for chips in e.chips]
    KEPT.write_text("".join(json.dumps([k, known[k]]) + "\n" for k in keys if k in known))
    page = re.sub(r"^\| program \|.*\n(\|.*\n)*", markdown(known), PAGE.read_text(), flags=re.M)
    PAGE.write_text(page)


def markdown(figures: dict[str, Figures]) -> str:
    """A cell has a figure for each target. An entry with no figures has no row."""

    def cell(name: str, figure: str, chips: int) -> str:
        found = [figures.get(key(name, target, chips)) for target in TITLES]
        return " / ".join("-" if f is None else f"{round(f[figure], 1):g}" for f in found)

    rows = [["program", "method", *(title for title, *_ in _COLUMNS)]]
    rows.append(["---"] * len(rows[0]))
    for entry in every_entry():
        if any(k.startswith(f"{entry.name}, on ") for k in figures):
            cells = [cell(entry.name, figure, chips) for _, figure, chips in _COLUMNS]
            rows.append(["" if entry.peer else entry.group, entry.method, *cells])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
