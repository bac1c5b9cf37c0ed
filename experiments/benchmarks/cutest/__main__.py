"""Solves the CUTEst problems with each solver, in float64 and 10,000 evaluations."""

import functools
import pathlib
import warnings
from typing import Any

import jax
import numpy as np
import threadpoolctl
import tqdm

from experiments import reporting
from experiments.benchmarks import timing
from experiments.benchmarks.cutest import problems, solvers
from experiments.saved import Saved

REFERENCE = "L-BFGS-B-20"
MAIN_SOLVERS = ["minimize", "quasi-newton", "L-BFGS-B-10", REFERENCE]
Outcome = dict[str, Any]


def solve(problem_name: str, names: list[str]) -> dict[str, Outcome]:
    problem = problems.load(problem_name)
    value_and_grad = jax.jit(jax.value_and_grad(problem.fun))

    def measure(x: np.ndarray) -> tuple[float, float]:
        value, gradient = value_and_grad(x)
        return float(value), solvers.criticality(problem, x, np.asarray(gradient))

    tol = 1e-6 * max(1, min(measure(problem.x0)[1], 1000))

    def outcome(run: solvers.Run) -> Outcome:
        answer, cold = timing.timed(run)
        x = np.asarray(answer.x)
        value, criticality = measure(x)
        inside = bool(np.all((problem.lower <= x) & (x <= problem.upper)))
        solved = bool(inside and criticality <= tol and np.isfinite(value))
        return {
            "solved": solved,
            "false_success": bool(answer.claims_success) and not solved,
            "value": value if np.isfinite(value) else np.inf,
            "evaluations": int(answer.evaluations),
            "cold_seconds": cold,
            "warm_seconds": timing.timed(run)[1] if solved else np.inf,
        }

    outcomes = {
        name: best_of([outcome(run) for run in solvers.SOLVERS[name](problem, tol)])
        for name in names
    }
    jax.clear_caches()
    return outcomes


def best_of(ways: list[Outcome]) -> Outcome:
    """The fastest way to compile a peer, but with the shortest first call of any that does as well.

    It also keeps the times of the first way, which has XLA's defaults.
    """
    best = min(ways, key=lambda way: way["warm_seconds"])
    cold = min(way["cold_seconds"] for way in ways if way["solved"] == best["solved"])
    defaults = {f"default_{field}": ways[0][field] for field in ("warm_seconds", "cold_seconds")}
    return best | defaults | {"cold_seconds": cold}


def summarize(results: list[dict[str, Outcome]], name: str) -> reporting.Row:
    """Ratios are geometric means over the problems that both it and the reference solve."""
    lowest = np.array([min(outcome["value"] for outcome in each.values()) for each in results])
    own, reference = ([each[key] for each in results] for key in (name, REFERENCE))
    values = np.array([outcome["value"] for outcome in own])
    both = [(a, b) for a, b in zip(own, reference, strict=True) if a["solved"] and b["solved"]]

    def ratio(field: str) -> float:
        return float(np.exp(np.mean([np.log(a[field] / b[field]) for a, b in both])))

    def over_defaults(field: str) -> float:
        solved = [each for each in own if np.isfinite(each["default_warm_seconds"])]
        return float(np.exp(np.mean([np.log(a[field] / a[f"default_{field}"]) for a in solved])))

    return {
        "solver": name,
        "solved": sum(outcome["solved"] for outcome in own),
        "best value": int(np.sum(values <= lowest + 1e-4 * np.maximum(1, np.abs(lowest)))),
        "false success": sum(outcome["false_success"] for outcome in own),
        "median evaluations": float(np.median([outcome["evaluations"] for outcome in own])),
        "evaluations ratio": ratio("evaluations"),
        "time ratio": ratio("warm_seconds"),
        "with compilation": ratio("cold_seconds"),
        "median first call, s": float(np.median([outcome["cold_seconds"] for outcome in own])),
        "time / own with XLA's defaults": over_defaults("warm_seconds"),
        "first call / the same": over_defaults("cold_seconds"),
    }


def plot_profiles(results: list[dict[str, Outcome]], names: list[str], path: pathlib.Path) -> None:
    figure, panels = reporting.new_figure(columns=2)
    costs = {"evaluations": "evaluations", "warm_seconds": "time once compiled"}
    for axes, (field, label) in zip(panels, costs.items(), strict=True):
        cost = np.array(
            [[each[n][field] if each[n]["solved"] else np.inf for n in names] for each in results]
        )
        factors = np.geomspace(1, 1000, 300)
        for name, ratios in zip(names, (cost / cost.min(axis=1, keepdims=True)).T, strict=True):
            axes.step(factors, (ratios[:, None] <= factors).mean(axis=0), where="post", label=name)
        axes.set(xscale="log", xlim=(1, 1000), ylim=(0, 1), ylabel="share of problems solved")
        axes.set_xlabel(f"{label}, as a multiple of the best solver's")
    panels[1].legend(loc="lower right", fontsize="small")
    reporting.save_figure(figure, path)


def main() -> None:
    parser = reporting.parser(__doc__, "cutest")
    parser.add_argument("--set", choices=problems.SETS, default="main")
    parser.add_argument("--solvers", nargs="+", choices=solvers.SOLVERS, default=MAIN_SOLVERS)
    parser.add_argument("--every", type=int, default=1, help="take one problem in so many")
    options = parser.parse_args()
    if options.every < 1:
        parser.error("--every must be at least 1")
    jax.config.update("jax_enable_x64", True)
    threadpoolctl.threadpool_limits(1)  # SciPy's solvers are faster without BLAS threads.
    warnings.simplefilter("ignore", RuntimeWarning)  # Overflow is part of some problems.

    file = options.output / f"{options.set}.jsonl"
    saved, names = Saved(file), list(dict.fromkeys([*options.solvers, REFERENCE]))
    table = [
        saved.get(f"{problem}: {' '.join(names)}", functools.partial(solve, problem, names))
        for problem in tqdm.tqdm(problems.SETS[options.set][:: options.every], unit="problem")
    ]
    reporting.report([summarize(table, name) for name in names], file.with_suffix(".csv"))
    plot_profiles(table, names, file.with_suffix(".png"))


if __name__ == "__main__":
    main()
