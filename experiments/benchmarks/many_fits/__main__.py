"""Fits 4,096 curves of each family, in float64 and in float32."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import threadpoolctl

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing
from experiments.benchmarks.many_fits.families import FAMILIES, Family

SOLVERS = ["least_squares", "least_squares,vmap", "minimize", "optimistix", "jaxopt"]
FITS, BLOCK = 4096, 64
# The slow peers are timed on the first few curves, and judged on the first thousand.
TIMED_IN_SCIPY, CHECKED, PEERS_FITS = 64, 1024, 256
TIGHT = {"x_scale": "jac", "xtol": 1e-12, "ftol": 1e-12, "gtol": None}


def by_scipy(family: Family, data: np.ndarray, **options: Any) -> np.ndarray:
    t, bounds = family.t, (family.lower, family.upper)

    def fit(y: np.ndarray) -> np.ndarray:
        return scipy.optimize.least_squares(
            lambda p: family.curve(np, p, t) - y, family.start, bounds=bounds, **options
        ).x

    return np.array([fit(y) for y in data])


def one_fit(family: Family, solver: str) -> Callable[[jax.Array], jax.Array]:
    """The peers have no scaling of their own, so they are given variables of size 1."""
    import jaxopt
    import optimistix

    bounds: dict[str, Any] = {"lower": family.lower, "upper": family.upper}
    units = np.abs(family.truths).max(axis=1)
    start, lower, upper = (jnp.asarray(v / units) for v in (family.start, *bounds.values()))
    tol = 1e-8 if start.dtype == jnp.float64 else 1e-4

    def residuals(p: jax.Array, y: jax.Array) -> jax.Array:
        return family.curve(jnp, p, family.t) - y

    def in_units(p: jax.Array, y: jax.Array) -> jax.Array:
        return residuals(p * units, y) / family.noise

    def squares(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        return lambda p, y: jnp.sum(function(p, y) ** 2) / 2

    marquardt: Any = optimistix.LevenbergMarquardt(tol, tol)
    lbfgsb = jaxopt.LBFGSB(squares(in_units), tol=1e-2, implicit_diff=False)
    return {
        "least_squares": lambda y: ab.least_squares(residuals, family.start, args=(y,), **bounds).x,
        "minimize": lambda y: ab.minimize(squares(residuals), family.start, args=(y,), **bounds).x,
        "optimistix": lambda y: (
            optimistix.least_squares(in_units, marquardt, start, y, throw=False).value * units
        ),
        "jaxopt": lambda y: lbfgsb.run(start, (lower, upper), y).params * units,
    }[solver]


def compare(name: str, dtype: str, best: np.ndarray, solvers: list[str]) -> list[reporting.Row]:
    family = FAMILIES[name]
    data = family.data(FITS)
    sizes = {"SciPy loop": TIMED_IN_SCIPY}
    calls: dict[str, Callable[[], Any]] = {
        "SciPy loop": lambda: by_scipy(family, data[:TIMED_IN_SCIPY])
    }
    for solver in solvers:
        fit = one_fit(family, solver.split(",")[0])
        in_blocks = functools.partial(jax.lax.map, fit, batch_size=BLOCK)
        sizes[solver] = PEERS_FITS if solver in ("optimistix", "jaxopt") else FITS
        calls[solver] = functools.partial(
            jax.jit(jax.vmap(fit) if "vmap" in solver else in_blocks),
            jnp.asarray(data[: sizes[solver]], dtype),
        )
    first = {solver: timing.timed(call) for solver, call in calls.items()}
    times = {solver: t / sizes[solver] for solver, t in timing.interleave(calls, rounds=5).items()}

    def share_as_good(solver: str) -> float:
        """Inside the box, with a sum of squares at most that of SciPy at tight tolerances."""
        x = np.asarray(first[solver][0], float)[:CHECKED]
        lower, upper = (np.asarray(bound, dtype) for bound in (family.lower, family.upper))
        is_inside = np.all((lower <= x) & (x <= upper), axis=1)
        values, goal = (sum_of_squares(family, p, data) for p in (x, best[: len(x)]))
        return float(np.mean(is_inside & (values <= goal * (1 + 1e-6))))

    return [
        {
            "family": name,
            "dtype": dtype,
            "solver": solver,
            "us a fit": float(np.median(times[solver])) * 1e6,
            "times the SciPy loop": timing.ratio(times, "SciPy loop", solver),
            "% as good": f"{100 * share_as_good(solver):.1f}",
            "first call, s": first[solver][1],
        }
        for solver in calls
    ]


def sum_of_squares(family: Family, x: np.ndarray, data: np.ndarray) -> np.ndarray:
    return np.sum((family.curve(np, x.T[..., None], family.t) - data[: len(x)]) ** 2, axis=1)


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    options = parser.parse_args()
    threadpoolctl.threadpool_limits(1)  # SciPy is faster without BLAS threads.
    rows = []
    for name in options.families:
        best = by_scipy(FAMILIES[name], FAMILIES[name].data(FITS)[:CHECKED], **TIGHT)
        for dtype in "float64", "float32":
            with jax.enable_x64(dtype == "float64"):
                rows += compare(name, dtype, best, options.solvers)
    reporting.report(rows, options.output / "many_fits.csv")


if __name__ == "__main__":
    main()
