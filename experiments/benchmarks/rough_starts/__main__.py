"""Fits each curve from 200 rough starts with no bounds, and looks for false successes."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks.rough_starts.curves import DEVELOPMENT, SET_ASIDE, Case, Curve
from experiments.peers import solvers as peers
from experiments.saved import Saved

SETS = {"development": DEVELOPMENT, "set aside": SET_ASIDE}
SOLVERS = [
    *(f"{name}, float{bits}" for name in ("least_squares", "minimize") for bits in (32, 64)),
    "SciPy, default",
    "SciPy, tight",
]
FITS, MOST_STEPS_IN_SCIPY = 200, 1000
# A fit is solved within this factor of the least loss. Its success is false if SciPy lowers the
# loss by as much from there.
MARGIN = 1.1


def by_scipy(curve: Curve, case: Case, setting: str) -> tuple[np.ndarray, ...]:
    """Each fit's end, whether it is claimed to be a minimum, and its evaluations."""

    def residuals(p: np.ndarray, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return curve.model(np, p, t) - y

    def jacobian(p: np.ndarray, t: np.ndarray, _: np.ndarray) -> np.ndarray:
        # Complex steps are exact, and one call of NumPy takes all of them.
        points = p[:, None] + 1e-60j * np.eye(len(p))
        return curve.model(np, points[..., None], t).imag.T * 1e60

    def fit(start: np.ndarray, *data: np.ndarray) -> tuple[Any, ...]:
        try:
            found = peers.scipy_least_squares(
                residuals, jacobian, start, (-np.inf, np.inf), data, setting, MOST_STEPS_IN_SCIPY
            )
        except (ValueError, np.linalg.LinAlgError):  # It raises if the Jacobian overflows.
            return start, False, 0
        return found.x, found.success, found.nfev + len(start) * found.njev

    return tuple(map(np.array, zip(*map(fit, *case), strict=True)))


def by_ours(curve: Curve, case: Case, name: str) -> tuple[np.ndarray, ...]:
    def residuals(p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        return curve.model(jnp, p, t) - y

    def fit(start: jax.Array, *data: jax.Array) -> tuple[jax.Array, ...]:
        if name == "minimize":
            found = ab.minimize(lambda *a: jnp.sum(residuals(*a) ** 2), start, args=data)
        else:
            found = ab.least_squares(residuals, start, args=data)
        return found.x, found.success, found.num_evaluations

    return jax.device_get(jax.jit(jax.vmap(fit))(*case))


def losses(curve: Curve, case: Case, x: np.ndarray) -> np.ndarray:
    return np.sum((curve.model(np, x.astype(float).T[..., None], case.t) - case.y) ** 2, axis=1)


@functools.cache
def least_losses(curve_set: str, name: str, seed: int) -> np.ndarray:
    """What SciPy finds from the true parameters."""
    curve = SETS[curve_set][name]
    case = curve.draw(FITS, seed)._replace(start=np.ones((FITS, 1)) * curve.truth)
    return losses(curve, case, by_scipy(curve, case, "tight")[0])


def outcome(curve_set: str, name: str, solver: str, seed: int) -> dict[str, float]:
    curve, (method, setting) = SETS[curve_set][name], solver.split(", ")
    case = curve.draw(FITS, seed)
    with jax.enable_x64(setting == "float64"):
        is_peer = method == "SciPy"
        x, claims, cost = (
            by_scipy(curve, case, setting) if is_peer else by_ours(curve, case, method)
        )
    found = losses(curve, case, x)
    is_solved = found <= MARGIN * least_losses(curve_set, name, seed)
    is_doubtful, false = claims & ~is_solved, 0
    if is_doubtful.any():
        ends = Case(x[is_doubtful].astype(float), case.t[is_doubtful], case.y[is_doubtful])
        lowered = losses(curve, ends, by_scipy(curve, ends, "tight")[0])
        false = np.sum(MARGIN * lowered < found[is_doubtful])
    return {
        "solved": int(is_solved.sum()),
        "other successes": int(is_doubtful.sum()),
        "of which false": int(false),
        "median evaluations": float(np.median(cost)),
    }


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    threadpoolctl.threadpool_limits(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # Trial points may overflow.
    saved, rows = Saved(options.output / "rough_starts.jsonl"), []
    for curve_set in options.sets:
        for solver in options.solvers:
            runs = [(curve_set, name, solver, options.seed) for name in SETS[curve_set]]
            found = [saved.get(f"{run}", functools.partial(outcome, *run)) for run in runs]
            solved = [100 * each["solved"] / FITS for each in found]
            rows.append(
                {
                    "curves": curve_set,
                    "solver": solver,
                    "solved, %": np.mean(solved),
                    "worst curve, %": min(solved),
                    "other successes": sum(each["other successes"] for each in found),
                    "of which false": sum(each["of which false"] for each in found),
                    "median evaluations": np.median([each["median evaluations"] for each in found]),
                }
            )
    reporting.report(rows, options.output / "rough_starts.csv")


if __name__ == "__main__":
    main()
