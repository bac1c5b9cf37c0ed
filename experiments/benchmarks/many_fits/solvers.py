"""Each solver on the curves of one family.

The peers have no scaling of their own, so they get variables and noise of size 1. Ours get the
problem as it is written, and once more in the peers' units, with a tolerance as rough as theirs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adagb2_jax as ab
from experiments.benchmarks.many_fits.families import Family
from experiments.peers import solvers as peers
from experiments.peers.solvers import Solution

BLOCK = 64
# On the gradient, for variables and noise of size 1.
ROUGH_TOL = 1e-2
Fitter = Callable[[Any], Solution]


def scipy_loop(family: Family, setting: str) -> Fitter:
    """SciPy on one curve after another, always in float64. The count is of residuals."""
    t, units = family.t, family.units
    start, lower, upper = (v / units for v in (family.start, family.lower, family.upper))
    nudges = 1e-30j * np.diag(units)

    def residuals(p: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (family.curve(np, p * units, t) - y) / family.noise

    def jacobian(p: np.ndarray, _: np.ndarray) -> np.ndarray:
        # Complex steps are exact, and one call of NumPy takes all of them.
        points = (p * units)[:, None] + nudges
        return family.curve(np, points[..., None], t).imag.T * (1e30 / family.noise)

    def fit(data: np.ndarray) -> Solution:
        fits = [
            peers.scipy_least_squares(residuals, jacobian, start, (lower, upper), (y,), setting)
            for y in data
        ]
        return Solution(np.array([f.x for f in fits]) * units, np.array([f.nfev for f in fits]))

    return fit


def reference(family: Family, truths: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The sums of squares that judge all solvers: SciPy's at its tightest."""
    values = family.sum_of_squares(scipy_loop(family, "tight")(data).x, data)
    if misses := np.sum(values > family.sum_of_squares(truths, data)):
        raise RuntimeError(
            f"{misses} of the reference's fits are worse than the parameters that made the data, "
            "so it cannot judge others. Check its units and its start."
        )
    return values


def compiled(family: Family) -> dict[str, Fitter]:
    """The solvers in JAX. Ours count evaluations, as jaxopt does, and optimistix counts steps."""
    box: dict[str, Any] = {"lower": family.lower, "upper": family.upper}
    units = family.units
    start, lower, upper = (jnp.asarray(v / units) for v in (family.start, *box.values()))

    def residuals(p: jax.Array, y: jax.Array) -> jax.Array:
        return family.curve(jnp, p, family.t) - y

    def in_units(p: jax.Array, y: jax.Array) -> jax.Array:
        return residuals(p * units, y) / family.noise

    def squares(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        return lambda p, y: jnp.sum(function(p, y) ** 2) / 2

    def ours(solve: Callable[..., Any], function: Callable[..., Any], y: jax.Array) -> Solution:
        result = solve(function, family.start, args=(y,), **box)
        return Solution(result.x, result.num_evaluations)

    def ours_in_units(y: jax.Array) -> Solution:
        fit = ab.least_squares(in_units, start, lower=lower, upper=upper, args=(y,), tol=ROUGH_TOL)
        return Solution(fit.x * units, fit.num_evaluations)

    def optimistix(tol: float, cholesky: bool, y: jax.Array) -> Solution:
        x, steps = peers.optimistix_least_squares(in_units, start, y, tol, cholesky)
        return Solution(x * units, steps)

    def jaxopt(y: jax.Array) -> Solution:
        solver = peers.jaxopt_lbfgsb(squares(in_units), tol=ROUGH_TOL)
        x, evaluations = peers.by_jaxopt(solver, start, (lower, upper), y)
        return Solution(x * units, evaluations)

    own: dict[str, Fitter] = {
        "least_squares": functools.partial(ours, ab.least_squares, residuals),
        "least_squares, tol": ours_in_units,
        "minimize": functools.partial(ours, ab.minimize, squares(residuals)),
    }
    fitters = {name: jax.vmap(fit) for name, fit in own.items()}
    # The peers are faster in blocks than in one vmap, and the best size depends on the family.
    fitters["optimistix, QR"] = _in_blocks(functools.partial(optimistix, 1e-4, False), BLOCK)
    for size in BLOCK // 4, BLOCK // 2, BLOCK:
        cholesky = functools.partial(optimistix, 1e-4, True)
        fitters[f"optimistix, Cholesky, {size}"] = _in_blocks(cholesky, size)
    # In float32 its line search fails near the minimum, and a block waits for such fits.
    if start.dtype == "float64":
        fitters["jaxopt"] = _in_blocks(jaxopt, BLOCK)
    return {name: jax.jit(fit) for name, fit in fitters.items()}


def _in_blocks(fit: Fitter, size: int) -> Fitter:
    return functools.partial(jax.lax.map, fit, batch_size=size)
