"""Trains five real models with steer and with its peers, on one seed, and scores them held out."""

import functools
import pathlib

import jax

from experiments import reporting
from experiments.benchmarks import timing
from experiments.benchmarks.real_models.tasks import TASKS
from experiments.benchmarks.training.methods import OURS, Contest, Outcome
from experiments.benchmarks.training.runs import STRETCH
from experiments.peers.optimizers import WARM_UP_SHARE, Setting
from experiments.saved import Saved

SEED = 0
METHODS = ["Adam", *OURS, "Muon", "Prodigy", "Mechanic", "schedule-free"]
PLOTTED = {
    "steer": "navy",
    "steer, no value_fn": "royalblue",
    "Prodigy": "chocolate",
    "Mechanic": "gray",
}


def at_its_best(contest: Contest, method: str) -> Outcome:
    steps = contest.task.num_steps
    warm_up = WARM_UP_SHARE * steps
    if method in OURS:
        return contest.outcome(method, steps)
    if method in ("Prodigy", "Mechanic"):  # As it comes, and with a warm-up from a longer step.
        warmed = "warmed Prodigy" if method == "Prodigy" else method
        return min(
            contest.outcome(method, steps, Setting(1e-6)),
            contest.outcome(warmed, steps, Setting(1e-4, warm_up)),
        )
    rate = TASKS[contest.name][1] if method == "Adam" else at_its_best(contest, "Adam").setting.rate
    return contest.tuned(method, steps, Setting(rate, warm_up), margin=1)


def losses(contest: Contest, methods: list[str], saved: Saved) -> list[reporting.Row]:
    def at_the_start() -> float:
        trainer = contest.trainer("Adam")
        return trainer.score(*next(trainer.stretches(Setting(), SEED)))

    start, adam = saved.get(f"{contest.name}, start", at_the_start), at_its_best(contest, "Adam")
    return [
        {
            "model": contest.name,
            "method": method,
            "rate or first step": None if method in OURS else setting.rate,
            "start": f"{start:.4g}",
            "held-out loss": f"{loss:.4g}",
            "% of Adam's fall": f"{100 * (start - loss) / (start - adam.loss):.1f}",
        }
        for method in methods
        for loss, setting in [at_its_best(contest, method)]
    ]


def cost(contest: Contest) -> list[reporting.Row]:
    """Whole runs, which take turns by the stretch."""
    setting, steps = at_its_best(contest, "Adam").setting, contest.task.num_steps
    trainers = {method: contest.trainer(method) for method in METHODS[:3]}
    programs = {method: timing.timed(trainer.compile) for method, trainer in trainers.items()}
    runs = {method: trainer.stretches(setting, SEED) for method, trainer in trainers.items()}
    calls = {method: functools.partial(next, run) for method, run in runs.items()}
    timing.interleave(calls, rounds=1)  # The start.
    times = timing.interleave(calls, rounds=steps // STRETCH)
    memory = {
        m: program.memory_analysis().temp_size_in_bytes for m, (program, _) in programs.items()
    }
    return [
        {
            "model": contest.name,
            "method": method,
            "step, ms": float(1e3 * times[method].sum() / steps),
            "/ Adam's": float(times[method].sum() / times["Adam"].sum()),
            "temporary memory / Adam's": memory[method] / memory["Adam"],
            "compile, s": programs[method][1],
        }
        for method in trainers
    ]


def plot(rows: list[reporting.Row], path: pathlib.Path) -> None:
    """Ours and the other methods that take no rate, as bars beside tuned Adam."""
    models = list(dict.fromkeys(row["model"] for row in rows))
    figure, (axes,) = reporting.new_figure()
    figure.set_size_inches(8, 3.2)
    width = 0.8 / len(PLOTTED)
    for place, (method, colour) in enumerate(PLOTTED.items()):
        own = [row for row in rows if row["method"] == method]
        places = [models.index(row["model"]) + (place + 0.5) * width - 0.4 for row in own]
        falls = [float(row["% of Adam's fall"]) for row in own]
        bars = axes.bar(places, falls, width, label=method, color=colour)
        axes.bar_label(bars, fmt="%.0f", fontsize=8, padding=-11, color="white")
    axes.axhline(100, color="black", linestyle="--", linewidth=1, label="tuned Adam")
    axes.set_xticks(range(len(models)), models)
    axes.set_ylabel("fall of the held-out loss,\n% of tuned Adam's")
    figure.legend(loc="outside upper center", ncols=len(PLOTTED) + 1, frameon=False)
    reporting.save_figure(figure, path)


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--models", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--cost", action="store_true", help="measure time and memory instead")
    parser.add_argument("--again", action="store_true", help="rerun ours, and keep the peers' runs")
    options = parser.parse_args()
    saved, rows = Saved(options.output / "real_models.jsonl"), []
    for name in options.models:
        contest = Contest(name, TASKS[name][0](), [SEED], saved, OURS if options.again else ())
        if options.cost:
            rows += saved.get(f"{name}, cost", functools.partial(cost, contest), options.again)
        else:
            rows += losses(contest, options.methods, saved)
        jax.clear_caches()
    reporting.report(rows, options.output / f"real_models{'_cost' * options.cost}.csv")
    if not options.cost:
        plot(rows, options.output / "real_models.png")


if __name__ == "__main__":
    main()
