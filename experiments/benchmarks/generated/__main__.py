"""Solves generated fits of 2 to 500 variables in both dtypes, and looks for false successes."""

import functools
import itertools
import warnings
from typing import Any

import jax
import numpy as np
import threadpoolctl
import tqdm

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks.generated import problems
from experiments.peers import solvers as peers
from experiments.saved import Saved

BUDGET = 20_000
SOLVERS = ["minimize", "least_squares", "L-BFGS-B", "SciPy default", "SciPy tight"]


def solve(solver: str, problem: problems.Generated) -> tuple[Any, bool]:
    """The answer, and whether it is claimed to be a minimum. SciPy always computes in float64."""
    box: dict[str, Any] = {"lower": problem.lower, "upper": problem.upper}
    if solver in SOLVERS[:2]:
        fun: Any = problems.loss if solver == "minimize" else problems.residuals
        found = getattr(ab, solver)(
            fun, problem.x0, args=problem.args, max_evaluations=BUDGET, **box
        )
        return found.x, bool(found.success)

    x0, lower, upper, *args = (np.asarray(v, float) for v in (*problem[:3], *problem.args))
    matrix, targets, _, weights = args

    def residuals(x: np.ndarray) -> np.ndarray:
        return problems.residuals(x, *args, xp=np)

    def slopes(x: np.ndarray) -> np.ndarray:
        """Those of the residuals by the misfit, in two rows."""
        misfit = matrix @ x - targets
        return weights[:, None] * np.array([np.ones_like(misfit), 2 * misfit])

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        r = residuals(x)
        return r @ r / 2, np.sum(slopes(x) * r.reshape(2, -1), axis=0) @ matrix

    def jacobian(x: np.ndarray) -> np.ndarray:
        return (slopes(x)[..., None] * matrix).reshape(-1, len(x))

    if solver == "L-BFGS-B":  # Its stopping tests are off, so it claims nothing.
        memory = max(peers.MEMORIES)
        return peers.scipy_minimize(
            solver, value_and_grad, x0, (lower, upper), BUDGET, memory
        ).x, False
    # It refuses a box that rounding has closed, and a Jacobian counts one for each variable.
    bounds, setting = (lower, np.maximum(upper, np.nextafter(lower, np.inf))), solver.split()[1]
    most = BUDGET // len(x0)
    try:
        fit = peers.scipy_least_squares(residuals, jacobian, x0, bounds, (), setting, most)
    except np.linalg.LinAlgError:  # Its singular value decomposition can fail to converge.
        return x0, False
    return fit.x, bool(fit.success)


def outcomes(solver: str, size: int, dtype: str, seeds: range) -> list[tuple[float, bool]]:
    found = []
    with jax.enable_x64(dtype == "float64"):
        for seed in seeds:
            problem = problems.generate(seed, size, dtype)
            x, success = solve(solver, problem)
            found.append((problem.excess(x), success))
    return found


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    threadpoolctl.threadpool_limits(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's trial points may overflow.
    saved, rows = Saved(options.output / "generated.jsonl"), []
    for solver, dtype in itertools.product(options.solvers, ["float32", "float64"]):
        found = []
        for size, count in tqdm.tqdm(problems.COUNTS.items(), f"{solver}, {dtype}"):
            seeds = range(options.first_seed, options.first_seed + count)
            run = functools.partial(outcomes, solver, size, dtype, seeds)
            found += saved.get(f"{solver} {size} {dtype} {seeds}", run)
        excess, claims = np.array(found).T
        rows.append(
            {
                "solver": solver,
                "dtype": dtype,
                "problems": len(found),
                "solved, %": 100 * np.mean(excess <= 1),
                "of which it says so, %": 100 * np.mean(claims[excess <= 1]),
                "false successes": int(np.sum(claims[excess > problems.FAR_OFF])),
            }
        )
    reporting.report(rows, options.output / "generated.csv")


if __name__ == "__main__":
    main()
