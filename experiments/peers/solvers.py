"""The solvers of SciPy, jaxopt and optimistix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

# The pairs that L-BFGS keeps: the peers' default, and what our quasi-Newton mode has.
MEMORIES = 10, 20
# SciPy's least_squares: as it comes, as its manual advises for a small problem with bounds, and as
# exact as it can be.
LEAST_SQUARES: dict[str, dict[str, Any]] = {
    "default": {},
    "dogbox": {"method": "dogbox"},
    "tight": {"x_scale": "jac", "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000},
}


class Solution(NamedTuple):
    """A peer's answer, and its own count of iterations or evaluations."""

    x: Any
    count: Any


def scipy_minimize(
    method: str,
    value_and_grad: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x0: Any,
    bounds: tuple[Any, Any],
    budget: int,
    memory: int = MEMORIES[0],
    callback: Callable[[np.ndarray], None] | None = None,
) -> Solution:
    """L-BFGS-B or TNC with their stopping tests off, since the caller judges all solvers by one."""
    own = {"L-BFGS-B": {"maxiter": budget, "maxcor": memory}, "TNC": {"xtol": 0}}[method]
    found = scipy.optimize.minimize(
        value_and_grad,
        x0,
        jac=True,
        method=method,
        bounds=scipy.optimize.Bounds(*bounds),
        callback=callback,
        options={"maxfun": budget, "ftol": 0, "gtol": 0, **own},
    )
    return Solution(found.x, found.nfev)


def scipy_least_squares(
    residuals: Callable[..., Any],
    jacobian: Callable[..., Any],
    x0: Any,
    bounds: tuple[Any, Any],
    args: tuple[Any, ...],
    setting: str,
    most_steps: int | None = None,
) -> scipy.optimize.OptimizeResult:
    """The Jacobian is required: SciPy's difference step of 1.5e-8 is wrong for a small variable."""
    options = LEAST_SQUARES[setting] | ({} if most_steps is None else {"max_nfev": most_steps})
    return scipy.optimize.least_squares(residuals, x0, jacobian, bounds, args=args, **options)


def jaxopt_lbfgsb(fun: Callable[..., Any], tol: float, memory: int = MEMORIES[0]) -> Any:
    """jaxopt's solver, with room to converge, where its default is 50 iterations.

    `implicit_diff` must keep its default. Without it jaxopt unrolls its loop and its line search,
    and under `vmap` then runs every iteration that it is allowed.
    """
    import jaxopt

    return jaxopt.LBFGSB(fun, tol=tol, maxiter=1000, history_size=memory)


def by_jaxopt(solver: Any, x0: Any, bounds: tuple[Any, Any], *args: Any) -> Solution:
    x, state = solver.run(x0, bounds, *args)
    return Solution(x, state.num_fun_eval)


def optimistix_least_squares(
    residuals: Callable[[Any, Any], Any], x0: Any, args: Any, tol: float, cholesky: bool
) -> Solution:
    """Levenberg-Marquardt, by its default QR or by the normal equations. It takes no bounds."""
    import lineax
    import optimistix

    linear: Any = lineax.Normal(lineax.Cholesky()) if cholesky else lineax.QR()
    solver: Any = optimistix.LevenbergMarquardt(tol, tol, linear_solver=linear)
    found: Any = optimistix.least_squares(residuals, solver, x0, args, throw=False)
    return Solution(found.value, found.stats["num_steps"])


def optimistix_bfgs(fun: Callable[[Any, Any], Any], x0: Any, tol: float) -> Solution:
    import optimistix

    solver: Any = optimistix.BFGS(tol, tol)
    found: Any = optimistix.minimise(fun, solver, x0, throw=False)
    return Solution(found.value, found.stats["num_steps"])
