"""Keywords that other libraries' solvers take, answered with what to write here."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Solver = TypeVar("Solver", bound=Callable[..., Any])

_BY_AUTODIFF = "Leave it out: JAX finds the derivatives. To give your own, use jax.custom_jvp."
_CURES = {
    "bounds": "Give the two sides apart. For bounds=[(0, 1), (None, 2)], write lower=[0, None], "
    "upper=[1, 2]; for bounds=(low, high), write lower=low, upper=high.",
    "constraints": "It takes no constraints but lower= and upper=.",
    "method": "Leave it out, or give an optax optimizer as optimizer=.",
    "options": "Give max_steps=, max_evaluations= and tol= as keywords.",
    "maxiter": "Write max_steps=.",
    "max_nfev": "Write max_evaluations=.",
    "x_scale": "Write scale=, or leave it out to have the scales found.",
    "disp": "Write progress=True.",
    "verbose": "Write progress=True.",
    "kwargs": "Bind them with functools.partial, or pass them in args=.",
    **dict.fromkeys(["jac", "hess", "hessp"], _BY_AUTODIFF),
    **dict.fromkeys(["ftol", "xtol", "gtol"], "Leave it out, or bound the criticality with tol=."),
}


def explaining_keywords(solver: Solver) -> Solver:
    @functools.wraps(solver)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name in _CURES:
                raise TypeError(f"{solver.__name__} has no argument {name!r}. {_CURES[name]}")
        return solver(*args, **keywords)

    return cast(Solver, checked)
