"""SciPy's protocol for a custom method. SciPy itself is imported only when it calls."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from adagb2_jax.problem import Status
from adagb2_jax.scipy_bridge.callbacks import CallersThread, loss
from adagb2_jax.scipy_bridge.differences import Differences
from adagb2_jax.scipy_bridge.objective import Objective
from adagb2_jax.solving.minimize import minimize
from adagb2_jax.solving.monitor import attach
from adagb2_jax.solving.result import Result

_MESSAGES = {
    Status.MAX_STEPS: "The steps ran out before the solve had converged. Raise maxiter.",
    Status.MAX_EVALUATIONS: "The evaluations ran out before the solve had converged. Raise maxfun.",
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    maxfun: int | None = None,
    disp: bool = False,
    **unknown: Any,
) -> Any:
    """`minimize` for `scipy.optimize.minimize(fun, x0, method=ab.scipy_method)`.

    The functions are called with NumPy arrays of float64, inside the box, and are never traced.
    No JAX setting is changed. The first solve of each size compiles, whatever its function.

    Args:
        fun: `fun(x, *args)`.
        x0: the start.
        args: further arguments of `fun`, `jac`, `hess` and `hessp`.
        jac: the gradient's function, or True if `fun` returns that too. Without it, a gradient
            takes two values for each variable.
        hess: the Hessian's function.
        hessp: that of its products. With neither, the solve is a quasi-Newton one.
        bounds: a `scipy.optimize.Bounds`, or a (low, high) pair for each variable.
        constraints: must be empty.
        callback: `callback(x)` or `callback(intermediate_result)`, after each step. It may raise
            `StopIteration`.
        tol: as for `minimize`.
        maxiter: the most steps.
        maxfun: the most gradients and Hessian products.
        disp: show a progress bar.
        **unknown: other options, which are ignored with a warning.

    Returns:
        A `scipy.optimize.OptimizeResult`, whose `status` is the number of a `Status`.
    """
    import scipy.optimize

    if constraints:
        raise ValueError("scipy_method takes bounds, but no constraints. For those, use SLSQP.")
    if names := [name for name, value in unknown.items() if value is not None]:
        message = f"scipy_method ignores the options {names}. It takes tol, maxiter, maxfun, disp."
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    x0 = np.array(x0, float).ravel()
    lower, upper = _sides(bounds, x0.size)
    objective = Objective(fun, args, jac, hess, hessp, Differences.from_start(x0, lower, upper))
    caller, latest = CallersThread(objective), None
    options: dict[str, Any] = {"lower": lower, "upper": upper, "tol": tol, "progress": disp}
    for name, most in ("max_steps", maxiter), ("max_evaluations", maxfun):
        if most is not None:
            options[name] = int(np.clip(most, 1, 2**31 - 1))

    def after_step(result: Result) -> bool:
        nonlocal latest
        latest = result = jax.device_get(result)
        return caller.ask(lambda: _says_stop(callback, result), if_gone=True)

    def solve() -> Result:
        inputs = np.int32(caller.number), "second" if callable(hess) or callable(hessp) else "first"
        # On an accelerator, each evaluation would be a round trip, and a TPU has no float64.
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
            return jax.device_get(minimize(loss, x0, args=inputs, callback=after_step, **options))

    try:
        result = caller.serve(solve)
    except KeyboardInterrupt as interrupt:
        if latest is not None:
            attach(interrupt, _in_scipys_terms(latest), float(latest.value))
        raise
    found = _in_scipys_terms(result)
    found.update(
        jac=objective.value_and_gradient(found.x)[1:],
        success=bool(result.success),
        status=int(result.status),
        message=_MESSAGES.get(Status(int(result.status)), result.message.splitlines()[0]),
        **{name: getattr(objective, name) for name in ("nfev", "njev", "nhev")},
    )
    return found


def _sides(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        if bounds is None:
            sides: Any = -np.inf, np.inf
        elif hasattr(bounds, "lb"):
            sides = bounds.lb, bounds.ub
        else:
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            sides = zip(*pairs, strict=True)
        lower, upper = (np.broadcast_to(np.ravel(side).astype(float), size) for side in sides)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds or (low, high) pairs, for {size} variables."
        ) from error
    return lower, upper


def _says_stop(callback: Callable[..., Any] | None, result: Result) -> bool:
    if callback is None:
        return False
    try:
        names = list(inspect.signature(callback).parameters)
    except (TypeError, ValueError):  # Some callables have no signature.
        names = []
    try:
        if names == ["intermediate_result"]:
            callback(intermediate_result=_in_scipys_terms(result))
        else:
            callback(np.array(result.x))
    except StopIteration:
        return True
    return False


def _in_scipys_terms(result: Result) -> Any:
    import scipy.optimize

    return scipy.optimize.OptimizeResult(
        x=np.array(result.x), fun=float(result.value), nit=int(result.num_steps)
    )
