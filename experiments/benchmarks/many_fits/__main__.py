"""Fits 4,096 curves of each family, in float64 and in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

from experiments import reporting
from experiments.benchmarks import timing
from experiments.benchmarks.many_fits import solvers
from experiments.benchmarks.many_fits.families import FAMILIES
from experiments.saved import Saved

# The slow peers fit only the first few curves, and all are judged on the first thousand at most.
FITS, CHECKED, FITS_IN_SCIPY, FITS_IN_JAXOPT = 4096, 1024, 128, 256
SCIPY = {f"SciPy, {setting}": setting for setting in ("default", "dogbox")}


def compare(name: str) -> list[reporting.Row]:
    family = FAMILIES[name]
    truths, data = family.draw(FITS)
    goal = solvers.reference(family, truths[:CHECKED], data[:CHECKED])
    rows = []
    for dtype in "float64", "float32":
        with jax.enable_x64(dtype == "float64"):
            rows += compare_in(dtype, name, data, goal)
    return rows


def compare_in(dtype: str, name: str, data: np.ndarray, goal: np.ndarray) -> list[reporting.Row]:
    family = FAMILIES[name]
    calls = {
        solver: functools.partial(solvers.scipy_loop(family, setting), data[:FITS_IN_SCIPY])
        for solver, setting in SCIPY.items()
    }
    for solver, fit in solvers.compiled(family).items():
        curves = data[:FITS_IN_JAXOPT] if solver == "jaxopt" else data
        calls[solver] = functools.partial(fit, jnp.asarray(curves, dtype))
    first = {solver: timing.timed(call) for solver, call in calls.items()}
    times = {s: t / len(first[s][0].x) for s, t in timing.interleave(calls, rounds=3).items()}
    faster_scipy = min(SCIPY, key=lambda solver: np.median(times[solver]))

    def row(solver: str) -> reporting.Row:
        (x, counts), first_call = first[solver]
        x = np.asarray(x, float)[:CHECKED]
        lower, upper = (np.asarray(bound, dtype) for bound in (family.lower, family.upper))
        is_inside = np.all((lower <= x) & (x <= upper), axis=1)
        is_as_low = family.sum_of_squares(x, data) <= goal[: len(x)] * (1 + 1e-6)
        return {
            "family": name,
            "dtype": dtype,
            "solver": solver,
            "us a fit": float(np.median(times[solver])) * 1e6,
            "times the faster SciPy": timing.ratio(times, faster_scipy, solver),
            "own count": float(np.mean(counts)),
            "most": int(np.max(counts)),
            "% as good": f"{100 * np.mean(is_inside & is_as_low):.1f}",
            "first call, s": first_call,
        }

    return [row(solver) for solver in calls]


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    options = parser.parse_args()
    threadpoolctl.threadpool_limits(1)  # SciPy is faster without BLAS threads.
    saved = Saved(options.output / "many_fits.jsonl")
    results = [saved.get(name, functools.partial(compare, name)) for name in options.families]
    reporting.report([row for rows in results for row in rows], options.output / "many_fits.csv")


if __name__ == "__main__":
    main()
