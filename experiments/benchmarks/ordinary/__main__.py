"""Runs steer on each ordinary problem in its three plainest calls, beside Adam at its best."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import tuning
from experiments.benchmarks.ordinary import suite
from experiments.benchmarks.ordinary.problem import Problem
from experiments.peers import optimizers as peers
from experiments.saved import Saved

SEEDS = range(5)
SETS = {
    "hard": suite.HARD,
    "development": suite.DEVELOPMENT,
    "large": suite.LARGE,
    "set-aside": suite.SET_ASIDE,
    "large-set-aside": suite.LARGE_SET_ASIDE,
}
CALLS: dict[str, Callable[[int], dict[str, Any]]] = {
    "num_steps": lambda steps: {"num_steps": steps},
    "schedule": lambda steps: {"schedule": optax.cosine_decay_schedule(1.0, steps)},
    "averaged": lambda _: {},
}
# In a mean, a great win on one problem must not hide losses on others.
LEAST_RATIO = 0.7


def tuned_adam(make: suite.Maker, kept: Saved) -> tuning.Outcome:
    def adam(problem: Problem, setting: peers.Setting) -> optax.GradientTransformation:
        return peers.adam(setting, optax.cosine_decay_schedule(1.0, problem.num_steps))

    run = suite.runner(make, adam)
    tuner = tuning.Tuner(make.__name__, suite.num_steps(make), lambda _, s: run(s, SEEDS), kept)
    return tuner.best_of_grid("Adam", [10.0**power for power in range(-5, 4)])


def ours(make: suite.Maker, call: str) -> list[float]:
    def steer(problem: Problem, _: None) -> optax.GradientTransformation:
        return ab.steer(lower=problem.lower, upper=problem.upper, **CALLS[call](problem.num_steps))

    if call == "averaged":
        return suite.runner(make, steer, ab.averaged)(None, SEEDS)
    return suite.runner(make, steer)(None, SEEDS)


def compare(make: suite.Maker, kept: Saved, saved: Saved, again: bool) -> dict[str, Any]:
    adam = tuned_adam(make, kept)
    row = {
        "problem": make.__name__,
        "steps": suite.num_steps(make),
        "Adam's rate": adam.setting.rate,
    }
    for call in CALLS:
        scores = saved.get(f"{make.__name__}, {call}", functools.partial(ours, make, call), again)
        row[call] = tuning.geometric_mean(scores) / adam.loss
        row[f"{call}, worst seed"] = max(scores) / adam.loss
    jax.clear_caches()
    return row


def summary(name: str, call: str, rows: list[dict[str, Any]]) -> reporting.Row:
    ratios = [row[call] for row in rows]
    return {
        "set": name,
        "call": call,
        "mean": tuning.geometric_mean([max(ratio, LEAST_RATIO) for ratio in ratios]),
        "median": sorted(ratios)[len(ratios) // 2],
        "above 1.5": sum(ratio > 1.5 for ratio in ratios),
        "above 3": sum(ratio > 3 for ratio in ratios),
        "worst": max(ratios),
        "worst seed": max(row[f"{call}, worst seed"] for row in rows),
    }


def main() -> None:
    parser = tuning.parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    options = parser.parse_args()
    kept, saved = (Saved(folder / "ordinary.jsonl") for folder in (options.kept, options.output))
    sets = {
        name: [compare(make, kept, saved, options.again) for make in SETS[name]]
        for name in options.sets
    }
    sets["all"] = [row for rows in sets.values() for row in rows]
    reporting.report(sets["all"], options.output / "ordinary.csv")
    summaries = [summary(name, call, rows) for call in CALLS for name, rows in sets.items()]
    reporting.report(summaries, options.output / "ordinary_summary.csv")


if __name__ == "__main__":
    main()
