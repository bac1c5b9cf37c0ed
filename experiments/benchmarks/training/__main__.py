"""Trains each small task with no learning rate, beside Adam at its best and two rate-free peers."""

from typing import Any

import jax

from experiments import reporting
from experiments.benchmarks.training import tasks
from experiments.benchmarks.training.methods import OURS, Contest, Outcome
from experiments.benchmarks.training.runs import geometric_mean
from experiments.peers.optimizers import WARM_UP_SHARE, Setting
from experiments.saved import Saved

SEEDS, LONGER = range(3), 10
TASKS = {make.__name__: make for make in (*tasks.DEVELOPMENT, *tasks.SET_ASIDE)}
METHODS = [*OURS, "Prodigy", "Mechanic"]
LONG_METHODS = ["steer", "steer, Muon"]
FIRST_STEPS = 1e-8, 1e-6, 1e-4, 1e-3, 1e-2


def tuned_adam(contest: Contest, steps: int, rate: float) -> Outcome:
    """The better of Adam with a warm-up and without, each at its best rate."""
    warmed = contest.tuned("Adam", steps, Setting(rate, WARM_UP_SHARE * steps), margin=2)
    return min(warmed, contest.tuned("Adam", steps, Setting(warmed.setting.rate), margin=1))


def at_its_best(contest: Contest, method: str, steps: int) -> Outcome:
    if method in OURS:
        return contest.outcome(method, steps)
    plain, warmed = ([Setting(r, w) for r in FIRST_STEPS] for w in (0, WARM_UP_SHARE * steps))
    return min(
        contest.best_of(method, steps, plain),
        contest.best_of("warmed Prodigy" if method == "Prodigy" else method, steps, warmed),
    )


def compare(contest: Contest, methods: list[str], is_long: bool) -> dict[str, Any]:
    steps = contest.task.num_steps
    decades = [Setting(10.0**power, WARM_UP_SHARE * steps) for power in range(-5, 3)]
    adam = tuned_adam(contest, steps, contest.best_of("Adam", steps, decades).setting.rate)
    row: dict[str, Any] = {"task": contest.name + " †" * (TASKS[contest.name] in tasks.SET_ASIDE)}
    row |= {"Adam's best rate": adam.setting.rate}
    row |= {method: at_its_best(contest, method, steps).loss / adam.loss for method in methods}
    if is_long:
        adam = tuned_adam(contest, LONGER * steps, adam.setting.rate)
        for method in (method for method in methods if method in LONG_METHODS):
            row[f"long: {method}"] = contest.outcome(method, LONGER * steps).loss / adam.loss
    jax.clear_caches()
    return row


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--short", action="store_true", help="leave out the long runs")
    parser.add_argument("--again", action="store_true", help="rerun ours, and keep the peers' runs")
    options = parser.parse_args()
    saved, again = Saved(options.output / "training.jsonl"), OURS if options.again else ()
    rows = [
        compare(
            Contest(name, TASKS[name](), SEEDS, saved, again), options.methods, not options.short
        )
        for name in options.tasks
    ]
    set_aside = [row for row in rows if row["task"].endswith("†")]
    summaries: Any = [("geometric mean", geometric_mean, rows), ("worst", max, rows)]
    summaries += [("geometric mean of †", geometric_mean, set_aside)] * bool(set_aside)
    rows = rows + [
        {"task": title, "Adam's best rate": None}
        | {column: summarize([row[column] for row in chosen]) for column in list(rows[0])[2:]}
        for title, summarize, chosen in summaries
    ]
    reporting.report(rows, options.output / "training.csv")


if __name__ == "__main__":
    main()
