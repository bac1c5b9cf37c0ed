"""Trains each task with autotune, with Adam at its best rate, and with two rate-free peers."""

from typing import Any

import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing
from experiments.benchmarks.training import tasks
from experiments.benchmarks.training.runs import Maker, geometric_mean, trainer, tune_adam

SEEDS = range(3)
TASKS = {make.__name__: make for make in (*tasks.DEVELOPMENT, *tasks.SET_ASIDE)}


def compare(name: str) -> dict[str, Any]:
    task = TASKS[name]()
    rate_free: dict[str, Maker] = {
        "autotune": lambda _, decay: ab.autotune(
            lower=task.lower, upper=task.upper, schedule=decay
        ),
        "Prodigy": lambda _, decay: optax.contrib.prodigy(decay),
        "D-Adapt": lambda _, decay: optax.contrib.dadapt_adamw(decay),
    }
    rate, adam = tune_adam(task, SEEDS)
    best = geometric_mean([adam(rate, seed) for seed in SEEDS])
    runs = {method: trainer(task, make) for method, make in rate_free.items()}
    losses = {method: [run(0.0, seed) for seed in SEEDS] for method, run in runs.items()}
    times = timing.interleave(
        {"autotune": lambda: runs["autotune"](0.0, 0), "Adam": lambda: adam(rate, 0)}, rounds=3
    )
    return {
        "task": name + " (set aside)" * (TASKS[name] in tasks.SET_ASIDE),
        "Adam's best rate": rate,
        **{method: geometric_mean(each) / best for method, each in losses.items()},
        "time / Adam's": timing.ratio(times, "autotune", "Adam"),
    }


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    options = parser.parse_args()
    rows = [compare(name) for name in options.tasks]
    columns = {name: [row[name] for row in rows] for name in list(rows[0])[2:]}
    for title, summarize in ("geometric mean", geometric_mean), ("worst", max):
        summary = {name: summarize(values) for name, values in columns.items()}
        rows.append({"task": title, "Adam's best rate": None, **summary})
    reporting.report(rows, options.output / "training.csv")


if __name__ == "__main__":
    main()
