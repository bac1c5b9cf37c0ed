"""Fits each problem from two starts, as it comes and in random units, in float64."""

import pathlib
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks.regression.problems import Regression, make_up, read_nist
from experiments.peers import solvers as peers

SOLVERS = ["minimize", "least_squares", *(f"SciPy {name}" for name in peers.LEAST_SQUARES)]


def runs_of(problem: Regression, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Each parameter's unit is off by up to 1e9 either way, and the data's by up to 1e7."""

    def residuals(b: Any, units: Any, factor: Any) -> jax.Array:
        return factor * (problem.model(b / units, problem.x) - problem.y)

    def half_squares(*inputs: Any) -> jax.Array:
        return jnp.sum(residuals(*inputs) ** 2) / 2

    on_host, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    (lower, upper), size = problem.bounds(), len(problem.solution)
    plain = np.ones(size), np.float64(1)

    def by_scipy(x0: Any, args: Any, setting: str) -> Any:
        return peers.scipy_least_squares(on_host, jacobian, x0, (lower, upper), args, setting)

    def solve(solver: str, x0: np.ndarray, args: Any) -> tuple[Any, Any, Any, Any]:
        if solver.startswith("SciPy"):
            try:
                found = by_scipy(x0, args, solver.removeprefix("SciPy "))
            except np.linalg.LinAlgError:  # dogbox raises if the Jacobian overflows.
                return x0, False, 0, None
            return found.x, found.success, found.nfev + size * found.njev, None
        if solver == "minimize":
            result = ab.minimize(half_squares, x0, lower=lower, upper=upper, args=args)
            return result.x, result.success, result.num_evaluations, None
        fit = ab.least_squares(residuals, x0, lower=lower, upper=upper, args=args)
        return fit.x, fit.success, fit.num_evaluations, fit.standard_errors

    # Where the residuals are mere rounding, so are the errors and any further decrease.
    rounding = 1e-24 * np.sum(problem.y**2)
    runs = []
    for start, is_rescaled in np.ndindex(2, 2):
        units, factor = 10 ** rng.uniform(-9, 9, size), 10 ** rng.uniform(-7, 7, ())
        args = (units, factor) if is_rescaled else plain
        for solver in SOLVERS:
            x, success, evaluations, errors = solve(solver, problem.starts[start] * args[0], args)
            x = np.asarray(x) / args[0]
            value = float(half_squares(x, *plain))
            has_errors = errors is not None and value > rounding
            runs.append(
                {
                    "problem": f"{problem.name} {start + 1}",
                    "units": "random" if is_rescaled else "as given",
                    "solver": solver,
                    "right": bool(success) and np.allclose(x, problem.solution, rtol=1e-6, atol=0),
                    "false": bool(success)
                    and by_scipy(x, plain, "tight").cost < 0.99 * value - rounding,
                    "evaluations": int(evaluations),
                    "error": np.max(np.abs(errors / args[0] / problem.errors - 1))
                    if has_errors
                    else 0,
                }
            )
    return runs


def summarize(name: str, problems: list[Regression]) -> list[reporting.Row]:
    rng = np.random.default_rng(0)
    runs = [run for problem in problems for run in runs_of(problem, rng)]
    rows: list[reporting.Row] = []
    for solver in SOLVERS:
        for units in "as given", "random":
            own = [run for run in runs if (run["solver"], run["units"]) == (solver, units)]
            right = [run for run in own if run["right"]]
            rows.append(
                {
                    "problems": name,
                    "solver": solver,
                    "units": units,
                    "6 digits": f"{len(right)} of {len(own)}",
                    "false successes": sum(run["false"] for run in own),
                    "evaluations": np.exp(np.mean(np.log([run["evaluations"] for run in right]))),
                    "worst standard error": float(max(run["error"] for run in right)) or None,
                    "missed": ""
                    if "SciPy" in solver
                    else ", ".join(r["problem"] for r in own if not r["right"]),
                }
            )
    return rows


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--nist", type=pathlib.Path, help="a folder with NIST's .dat files")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's trial points may overflow.
    rows = summarize("NIST", read_nist(options.nist)) if options.nist else []
    reporting.report(rows + summarize("made up", make_up()), options.output / "regression.csv")


if __name__ == "__main__":
    main()
