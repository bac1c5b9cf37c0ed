"""Trains five real models with steer and with its peers, on one seed, and scores them held out."""

import functools
import pathlib

import jax

from experiments import reporting
from experiments.benchmarks import timing, tuning
from experiments.benchmarks.real_models.tasks import TASKS
from experiments.benchmarks.training.methods import OURS, Contest
from experiments.benchmarks.tuning import Outcome
from experiments.saved import Saved

SEED, TIMED_STEPS = 0, 60
METHODS = ["Adam", *OURS, "Muon", "Prodigy", "Mechanic", "schedule-free"]
WITH_WEIGHT_DECAY = "Adam", "steer", "schedule-free"
PLOTTED = {
    "steer": "navy",
    "Prodigy": "chocolate",
    "Mechanic": "gray",
}


def at_its_best(contest: Contest, method: str, again: bool = False) -> Outcome:
    if method in OURS:
        return contest.ours(method, again)
    adam = contest.peers.best_by_coordinates("Adam", TASKS[contest.name][1])
    rate = adam.setting.rate
    starts = {"Prodigy": 1e-4, "Mechanic": 1e-4, "Muon": rate, "schedule-free": 2 * rate}
    return adam if method == "Adam" else contest.peers.best_by_coordinates(method, starts[method])


def losses(contest: Contest, methods: list[str], again: bool = False) -> list[reporting.Row]:
    start, adam = contest.start, at_its_best(contest, "Adam")
    return [
        {
            "model": contest.name,
            "method": method,
            "best setting": None if method in OURS else tuning.describe(setting),
            "start": f"{start:.4g}",
            "held-out loss": f"{loss:.4g}",
            "% of Adam's fall": f"{100 * (start - loss) / (start - adam.loss):.1f}",
        }
        for method in methods
        if method in WITH_WEIGHT_DECAY or not contest.task.weight_decay
        for loss, setting, _ in [at_its_best(contest, method, again)]
    ]


def cost(contest: Contest) -> list[reporting.Row]:
    """The first steps of two runs, which take turns."""
    setting = at_its_best(contest, "Adam").setting
    trainers = {method: contest.trainer(method) for method in ("Adam", "steer")}
    programs = {method: timing.timed(trainer.compile) for method, trainer in trainers.items()}
    runs = {method: trainer.stretches(setting, SEED) for method, trainer in trainers.items()}
    calls = {method: functools.partial(next, run) for method, run in runs.items()}
    timing.interleave(calls, rounds=2)  # The start, and a step that finds its program.
    times = timing.interleave(calls, rounds=TIMED_STEPS)
    memory = {
        m: program.memory_analysis().temp_size_in_bytes for m, (program, _) in programs.items()
    }
    return [
        {
            "model": contest.name,
            "method": method,
            "step, ms": float(1e3 * times[method].mean()),
            "/ Adam's": timing.ratio(times, method, "Adam"),
            "temporary memory / Adam's": memory[method] / memory["Adam"],
            "compile, s": programs[method][1],
        }
        for method in trainers
    ]


def plot(rows: list[reporting.Row], path: pathlib.Path) -> None:
    """Ours and the other methods that take no rate, as bars beside tuned Adam."""
    models = list(dict.fromkeys(row["model"] for row in rows if row["model"] != "long gpt"))
    rows = [row for row in rows if row["model"] in models]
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
    parser = tuning.parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--cost", action="store_true", help="measure time and memory instead")
    options = parser.parse_args()
    kept, saved = (Saved(folder / "real_models.jsonl") for folder in (options.kept, options.output))
    rows: list[reporting.Row] = []
    for name in options.models:
        contest = Contest(name, TASKS[name][0](), [SEED], kept, saved)
        if options.cost:
            rows += saved.get(f"{name}, cost", functools.partial(cost, contest), options.again)
        else:
            rows += losses(contest, options.methods, options.again)
        jax.clear_caches()
    reporting.report(rows, options.output / f"real_models{'_cost' * options.cost}.csv")
    if not options.cost:
        plot(rows, options.output / "real_models.png")


if __name__ == "__main__":
    main()
