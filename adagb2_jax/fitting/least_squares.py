"""One call that fits."""

from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
import optax

from adagb2_jax.fitting import covariance
from adagb2_jax.fitting.gauss_newton import LOSSES, MOST_ROWS, FitProblem
from adagb2_jax.oracles.protocol import Function
from adagb2_jax.problem import Code, compilation
from adagb2_jax.settings import check_callable, check_number
from adagb2_jax.solving.keywords import explaining_keywords
from adagb2_jax.solving.monitor import Monitor
from adagb2_jax.solving.result import ExtendedResult, Result, with_extras
from adagb2_jax.solving.solve import solve
from adagb2_jax.solving.termination import Limits
from adagb2_jax.solving.tracing import with_traits
from adagb2_jax.vectors import Tree

_MOST_FOR_COVARIANCE = 1024


@jax.tree_util.register_pytree_with_keys_class
class Fit(ExtendedResult):
    """What `least_squares` found: a `Result`, and the parameters' errors.

    An error is NaN for a parameter that is fixed or on a bound, and for all if the fit has failed.
    It is infinite for one that the data do not determine. Rows and columns of the covariance are
    marked likewise.
    """

    @property
    def covariance(self) -> jax.Array:
        """A matrix over the parameters, in the order of `jax.flatten_util.ravel_pytree`."""
        return self._error("covariance")

    @property
    def standard_errors(self) -> Tree:
        """The square roots of the covariance's diagonal, as a tree like `x`."""
        return self._error("standard_errors")

    def _error(self, name: str) -> Any:
        if self._extras.get(name) is None:
            raise ValueError(
                f"This fit has no errors: they take a dense matrix, which is formed for at most "
                f"{_MOST_FOR_COVARIANCE} parameters, and for at most {MOST_ROWS} residuals if only "
                "reverse mode passes through them. For more, fit resampled data under jax.vmap."
            )
        return self._extras[name]


@explaining_keywords
def least_squares(
    residuals: Callable[..., Tree],
    x0: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    args: tuple[Any, ...] = (),
    loss: str = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    scale: Any = None,
    tol: float | None = None,
    max_steps: int = 10_000,
    max_evaluations: int = 100_000,
    has_aux: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    where: Any = None,
) -> Fit:
    """Minimizes half the sum of the squared residuals over a box. It works under `jit` and `vmap`.

    This is `minimize` with the Gauss-Newton matrix J'J in place of the Hessian. Up to 64 parameters
    that matrix is formed; beyond, only its products are. `residuals` is only ever evaluated inside
    the box. A derivative that is NaN at a finite value, as that of a power of 0, is handled as in
    `minimize`; for a root, a real power or a logarithm, also under `jit` and `vmap`.

    The covariance is (J'J)^-1 over the parameters that are strictly inside the box, times the
    residuals' variance 2 value / (observations - those parameters). Under `jit` it costs nothing
    unless it is used.

    Args:
        residuals: `residuals(params, *args)` returns an array, or any tree of arrays.
        x0: the start, as for `minimize`.
        lower: as for `adagb2`. `lower == upper` fixes a parameter.
        upper: as for `adagb2`.
        args: further arguments of `residuals`, such as the data.
        loss: "linear", or a robust one: "huber", "soft_l1" or "cauchy". As in SciPy, the value is
            then f_scale^2 sum(rho((r / f_scale)^2)) / 2.
        f_scale: the size of residual at which a robust loss begins to discount it.
        absolute_sigma: whether the residuals are already divided by their known errors. If so, the
            covariance is not scaled by their variance.
        scale: as for `minimize`.
        tol: as for `minimize`.
        max_steps: the most steps.
        max_evaluations: the most evaluations. A Jacobian counts one for each parameter.
        has_aux: whether `residuals` returns a pair (residuals, aux), for `fit.aux`.
        callback: as for `minimize`.
        progress: as for `minimize`.
        where: booleans like the residuals. One that is False marks a gap or padding, which takes no
            part in the fit, its errors or its derivatives, even if it is NaN.

    Example:
        >>> import jax.numpy as jnp, adagb2_jax as ab
        >>> t, y = jnp.arange(4.0), jnp.array([8.1, 3.9, 2.1, 0.9])
        >>> decay = lambda p, t, y: p["height"] * jnp.exp(-p["rate"] * t) - y
        >>> fit = ab.least_squares(decay, {"height": 1, "rate": 1}, lower=0, args=(t, y))
        >>> print(f"{fit.x['rate']:.2f} +- {fit.standard_errors['rate']:.2f}", fit.success)
        0.71 +- 0.02 True
    """
    check_callable("residuals", residuals, "(params, *args)")
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}; got {loss!r}.")
    check_number("f_scale", f_scale, above=0)
    code = Code(Function(residuals, takes_key=False), has_aux=bool(has_aux))
    monitor = Monitor(callback, progress)
    problem = FitProblem.of(code, x0, lower, upper, args, scale)
    problem = problem.replace(f_scale=f_scale, loss=loss, num_free=problem.count_free())
    problem = with_traits(problem.replace(where=_as_masks(where)))
    limits = Limits.of(problem, tol, max_steps, max_evaluations)
    problem, result = solve(problem, limits, monitor, None)
    errors = {"covariance": None, "standard_errors": None}
    if optax.tree.size(problem.x0) <= _MOST_FOR_COVARIANCE and not problem.is_quasi_newton:
        options = compilation.options(result) if compilation.can_read(result) else ()
        errors = covariance.estimate(problem, result, absolute_sigma, options=options)
    return cast(Fit, with_extras(problem, result, None, Fit, **errors))


def _as_masks(where: Any) -> Tree:
    def as_mask(leaf: Any) -> Any:
        mask = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if mask.dtype != bool:
            raise TypeError(
                f"where must hold booleans, such as ~jnp.isnan(y), but holds {mask.dtype}. To "
                "weigh the residuals, multiply them by the weights."
            )
        return mask

    return jax.tree.map(as_mask, where)
