"""Short tables of results, as text for a terminal and as HTML for a notebook."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from adagb2_jax.problem import Status
from adagb2_jax.seeds.analysis import curves
from adagb2_jax.seeds.analysis.curves import Curves
from adagb2_jax.seeds.single import BUILT_IN_CURVES

_MOST_ROWS, _MOST_CURVES = 20, 4


class Table(NamedTuple):
    """`rows` begin with the columns' heads."""

    title: str
    rows: list[list[str]]
    notes: list[str]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in self.rows]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        head, body = self.rows[0], "".join(f"<tr>{tagged('td', row)}</tr>" for row in self.rows[1:])
        table = f"<table><thead><tr>{tagged('th', head)}</tr></thead><tbody>{body}</tbody></table>"
        return tagged("p", [self.title]) + table + tagged("p", self.notes)


def of_runs(runs: Curves, where: str) -> Table:
    """A row for each curve."""
    last = runs.steps[-1]
    rows = [["curve", "mean at step 0", f"mean at {last}", "10 %", "median", "90 %"]]
    for name, values in sorted(runs.history.items(), key=lambda item: item[0] != "loss"):
        if _is_scalar(values):
            ends = values[:, -1].astype(float)
            quantiles = curves.over_seeds(ends, lambda v, axis: np.nanquantile(v, [0.1, 0.5, 0.9]))
            rows.append([name, *map(_number, [*curves.mean(values[:, [0, -1]]), *quantiles])])
        else:
            rows.append([name, f"{values.dtype}{list(values.shape[2:])}", *[""] * 4])
    notes = []
    if lost := int(runs.diverged.sum()):
        causes = ", ".join(Status(code).name for code in np.unique(runs.status[runs.diverged]))
        notes = [f"{lost} of {len(runs.status)} seeds diverged ({causes}), and are left out above."]
    notes += _notes_on_nan([runs], runs.history)
    return Table(f"Runs of {len(runs.status)} seeds{where}", rows, notes)


def of_cells(title: str, cells: Sequence[Curves], labels: Mapping[str, Sequence[str]]) -> Table:
    """A row for each of the first and the last cells. `labels` has a column for each setting."""
    shown = [i for i in range(len(cells)) if min(i, len(cells) - 1 - i) < _MOST_ROWS // 2]
    found = (name for i in shown for name, v in cells[i].history.items() if _is_scalar(v))
    own = [name for name in dict.fromkeys(found) if name not in BUILT_IN_CURVES]
    names = ["loss", *own][:_MOST_CURVES]
    rows = [[*labels, *names, "diverged"]]
    for index in shown:
        if index and index - 1 not in shown:
            rows.append(["..."] * len(rows[0]))
        history = {k: v for k, v in cells[index].history.items() if _is_scalar(v)}
        means = [_number(curves.mean(history[k][:, -1])) if k in history else "" for k in names]
        texts = [column[index] for column in labels.values()]
        rows.append([*texts, *means, str(cells[index].diverged.sum())])
    notes = [f"Means over {len(cells[0].status)} seeds at step {cells[0].steps[-1]}."]
    if lost := [count for cell in cells if (count := int(cell.diverged.sum()))]:
        notes.append(
            f"They leave out {sum(lost)} seeds that diverged, in {len(lost)} of the cells."
        )
    return Table(title, rows, notes + _notes_on_nan(cells, names))


def _notes_on_nan(cells: Sequence[Curves], names: Iterable[str]) -> list[str]:
    """A metric may end as NaN in a seed that has not diverged, and a mean skips that too."""
    notes = []
    for name in names:
        having = [cell for cell in cells if name in cell.history and _is_scalar(cell.history[name])]
        if count := sum(np.sum(np.isnan(c.history[name][:, -1]) & ~c.diverged) for c in having):
            notes.append(f"{name} leaves out {count} seeds that did not diverge, but end as NaN.")
    return notes


def _is_scalar(values: np.ndarray) -> bool:
    return values.ndim == 2 and not np.iscomplexobj(values)


def _number(value: np.ndarray) -> str:
    return f"{float(value):.4g}"
