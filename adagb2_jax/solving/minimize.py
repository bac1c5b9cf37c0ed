"""One call that solves."""

from collections.abc import Callable
from typing import Any

import jax

from adagb2_jax.oracles.protocol import Oracle, as_key, as_oracle
from adagb2_jax.problem import Code, Problem
from adagb2_jax.problem.optimizers import OptimizerFactory
from adagb2_jax.settings import check_callable
from adagb2_jax.solving.keywords import explaining_keywords
from adagb2_jax.solving.monitor import Monitor
from adagb2_jax.solving.result import Result, with_extras
from adagb2_jax.solving.solve import solve
from adagb2_jax.solving.termination import Limits
from adagb2_jax.solving.tracing import with_traits


@explaining_keywords
def minimize(
    fun: Callable[..., Any] | Oracle,
    x0: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    args: tuple[Any, ...] = (),
    optimizer: OptimizerFactory | None = None,
    key: jax.Array | None = None,
    tol: float | None = None,
    max_steps: int = 10_000,
    max_evaluations: int = 100_000,
    scale: Any = None,
    has_aux: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    preconditioner: Callable[..., Any] | None = None,
    quasi_newton: bool = False,
) -> Result:
    """Minimizes `fun` over a box, in whatever units it is written. It works under `jit` and `vmap`.

    It succeeds when the Newton step that remains is negligible beside each variable, or when the
    decrease that remains is below the loss's rounding. It does not stop at a maximum or a saddle
    from which it finds a direction of descent. `fun` is only ever evaluated inside the box.

    A derivative may be NaN where the value is finite, as for a root or a norm at 0. Outside `jit`,
    `vmap` and `grad`, and without a key, a solve that fails on one goes on once more, with
    derivatives in which 0 * inf is 0. That compiles again, and `callback` sees new counts from 0.

    `result.x` and `result.value` can be differentiated with respect to `args`, the bounds and what
    `fun` closes over, by the implicit function theorem. Where no derivative exists, it is NaN.

    With a key, 1,024 fresh gradients are drawn at the returned point, and are judged with three
    standard errors of their mean. That cannot see a bias of the oracle, or events much rarer than
    1 in 300.

    Args:
        fun: `fun(params, *args)`. With a key, `fun(params, key, *args)` or an oracle.
        x0: the start, which is projected: a number, a list, an array or a pytree. Leaves that are
            not numbers are carried through, as are all but the float arrays of an equinox model.
        lower: as for `adagb2`.
        upper: as for `adagb2`.
        args: further arguments of `fun`. Pass large arrays here, so that they are not compiled in.
        optimizer: called as `optimizer(lower=..., upper=...)`, it returns an optax transformation.
            None uses the exact Hessian in scaled variables: a trust-region method that is dense for
            up to 64 variables, and takes Newton-CG steps for more.
        key: a JAX key, which makes the problem stochastic.
        tol: if given, success means ||P(x - G) - x|| <= tol instead, in the units of x and `fun`.
        max_steps: the most steps.
        max_evaluations: the most values, gradients and Hessian-vector products.
        scale: the size of a substantial change of each variable, in any form that a bound takes.
            Where it is None, it is found from the start, the box and the curvature. Give it for a
            variable that matters on a scale far below its own size, such as a line's position.
        has_aux: whether `fun` returns a pair (loss, aux). `result.aux` is then that at `result.x`.
        callback: called with the `Result` so far after each step. If it returns True or raises
            `StopIteration`, the solve ends as `STOPPED`. Not under `jit`, `vmap` or `grad`.
        progress: show a bar with the loss and the criticality. Not under those either.
        preconditioner: for Newton-CG. `preconditioner(params, vector)` returns about the Hessian's
            inverse times `vector`, in your units. Write `*args` after those to receive `args`. A
            poor one costs speed alone.
        quasi_newton: learn the curvature from the gradients, by L-BFGS, and take no product with
            the Hessian. For costly gradients; it takes the fewest with a `tol`.

    Example:
        >>> import jax.numpy as jnp, adagb2_jax as ab
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = ab.minimize(rosenbrock, [-1, 1], upper=[0.5, 2])
        >>> print(result.x.round(3), result.success)
        [0.5  0.25] True
    """
    if key is None and isinstance(fun, Oracle):
        raise ValueError("An oracle draws random samples: also pass key=jax.random.key(0).")
    if has_aux and isinstance(fun, Oracle):
        raise TypeError(
            "has_aux=True takes a plain function, not an oracle. Give the oracle the loss alone, "
            "as lambda *inputs: loss(*inputs)[0], and call loss at result.x for the rest."
        )
    if preconditioner is not None:
        check_callable("preconditioner", preconditioner, "(params, vector) -> about H^-1 @ vector")
    if optimizer is not None and (preconditioner is not None or quasi_newton):
        raise ValueError(
            "preconditioner and quasi_newton set up the default optimizer. For one of your own, "
            "use steps.newton_cg(preconditioner=...) and curvature.lbfgs() in it."
        )
    key = None if key is None else as_key(key)
    oracle = as_oracle(fun, takes_key=key is not None)
    code = Code(oracle, optimizer, bool(has_aux), preconditioner, bool(quasi_newton))
    monitor = Monitor(callback, progress)
    problem = with_traits(Problem.of(code, x0, lower, upper, args, scale))
    limits = Limits.of(problem, tol, max_steps, max_evaluations)
    return with_extras(*solve(problem, limits, monitor, key), key)
