"""A function and its derivatives in SciPy's conventions, evaluated on the host."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from adagb2_jax.scipy_bridge.differences import Differences


@dataclasses.dataclass
class Objective:
    """Counts the calls, and repeats none at the same point. Each gets a copy of x to itself.

    Attributes:
        jac: a function; True if `fun` returns the gradient too; anything else for differences.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    jac: Any
    hess: Any
    hessp: Any
    differences: Differences
    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    _known: dict[str, tuple[bytes, Any]] = dataclasses.field(default_factory=dict)

    def value_and_gradient(self, x: np.ndarray) -> np.ndarray:
        """End to end, in one vector."""
        return self._remembered("gradient", x, self._evaluate)

    def product(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if callable(self.hess):
            return _as_vector(self._remembered("hessian", x, self._matrix) @ vector, x, "hess")
        self.nhev += 1
        return _as_vector(self.hessp(x.copy(), vector.copy(), *self.args), x, "hessp")

    def _remembered(self, name: str, x: np.ndarray, compute: Callable[[np.ndarray], Any]) -> Any:
        if self._known.get(name, (None,))[0] != x.tobytes():
            self._known[name] = x.tobytes(), compute(x)
        return self._known[name][1]

    def _matrix(self, x: np.ndarray) -> Any:
        self.nhev += 1
        matrix = self.hess(x.copy(), *self.args)
        return matrix if np.ndim(matrix) == 2 else np.atleast_2d(matrix)

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        self.njev += 1
        if self.jac is True:
            self.nfev += 1
            value, gradient = self.fun(x.copy(), *self.args)
        elif callable(self.jac):
            value, gradient = self._value(x), self.jac(x.copy(), *self.args)
        else:
            value = self._value(x)
            gradient = self.differences.gradient(self._value, x, value)
        return np.append(_as_number(value), _as_vector(gradient, x, "jac"))

    def _value(self, x: np.ndarray) -> float:
        self.nfev += 1
        return _as_number(self.fun(x.copy(), *self.args))


def _as_number(value: Any) -> float:
    if np.size(value) != 1:
        raise ValueError(f"fun must return one number, but returned shape {np.shape(value)}.")
    return float(np.asarray(value).item())


def _as_vector(vector: Any, x: np.ndarray, name: str) -> np.ndarray:
    if np.size(vector) != x.size:
        raise ValueError(
            f"{name} must give one number for each of the {x.size} variables, but gave shape "
            f"{np.shape(vector)}."
        )
    return np.asarray(vector, float).ravel()
