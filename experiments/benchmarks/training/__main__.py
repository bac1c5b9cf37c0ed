"""Trains each small task with no learning rate, beside Adam at its best and two rate-free peers."""

from typing import Any

import jax

from experiments import reporting
from experiments.benchmarks import tuning
from experiments.benchmarks.training import tasks
from experiments.benchmarks.training.methods import OURS, Contest
from experiments.benchmarks.tuning import geometric_mean
from experiments.saved import Saved

SEEDS = range(3)
TASKS = {make.__name__: make for make in tasks.TASKS}
METHODS = [*OURS, "Prodigy", "Mechanic"]


def compare(contest: Contest, methods: list[str], again: bool) -> dict[str, Any]:
    adam = contest.peers.best_of_grid("Adam", [10.0**power for power in range(-5, 3)])
    row: dict[str, Any] = {"task": contest.name, "Adam's best rate": adam.setting.rate}
    for method in methods:
        best = contest.ours(method, again) if method in OURS else contest.peers.best_of_grid(method)
        row[method] = best.loss / adam.loss
    jax.clear_caches()
    return row


def main() -> None:
    parser = tuning.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    files = Saved(options.kept / "training.jsonl"), Saved(options.output / "training.jsonl")
    rows = [
        compare(Contest(name, TASKS[name](), SEEDS, *files), options.methods, options.again)
        for name in options.tasks
    ]
    summaries: Any = [("geometric mean", geometric_mean), ("worst", max)]
    rows = rows + [
        {"task": title, "Adam's best rate": None}
        | {column: summarize([row[column] for row in rows]) for column in list(rows[0])[2:]}
        for title, summarize in summaries
    ]
    reporting.report(rows, options.output / "training.csv")


if __name__ == "__main__":
    main()
