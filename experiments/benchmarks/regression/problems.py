"""NIST's regression problems, read from their files, and made-up ones of the same kind."""

import pathlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import arctan, cos, exp, log, pi, sin

Model = Callable[[Any, Any], Any]


class Regression(NamedTuple):
    name: str
    model: Model
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    solution: np.ndarray
    errors: np.ndarray

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sign on which the starts and the solution agree."""
        known = np.vstack([self.starts, self.solution])
        return np.where((known > 0).all(0), 0, -np.inf), np.where((known < 0).all(0), 0, np.inf)


def _bell(x: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * exp(-(((x - centre) / width) ** 2))


def _wave(x: Any, period: Any, even: Any, odd: Any) -> Any:
    return even * cos(2 * pi * x / period) + odd * sin(2 * pi * x / period)


def _rational(b: Any, x: Any) -> Any:
    top = len(b) // 2 + 1
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


# By the first letters of a file's name.
_NIST: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + _wave(x, 12, *b[1:3]) + _wave(x, *b[3:6]) + _wave(x, *b[6:9]),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": lambda b, x: b[0] * exp(-b[1] * x) + _bell(x, *b[2:5]) + _bell(x, *b[5:8]),
    "Hahn1": _rational,
    "Lanczos": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


def read_nist(folder: pathlib.Path) -> list[Regression]:
    """Those of the folder's `.dat` files whose model is known here."""
    found = []
    for file in sorted(folder.glob("*.dat")):
        text = file.read_text()
        table = np.array([row.split() for row in re.findall(r"^ *b\d+ *=(.*)$", text, re.M)], float)
        data = np.array(text.rsplit("Data:", 1)[1].split()[2:], float).reshape(-1, 2)
        found += [
            Regression(file.stem, model, data[:, 1], data[:, 0], table.T[:2], *table.T[2:])
            for prefix, model in _NIST.items()
            if file.stem.startswith(prefix)
        ]
    if not found:
        raise SystemExit(f"{folder} holds none of NIST's nonlinear regression files.")
    return found


# The model, the true parameters and the range of x. No default was chosen on these.
_MADE_UP: dict[str, tuple[Model, list[float], tuple[float, float]]] = {
    "Arrhenius": (lambda b, x: b[0] * exp(-b[1] / x), [3e9, 6500], (290, 380)),
    "Hill": (lambda b, x: b[0] + b[1] / (1 + (b[2] / x) ** b[3]), [4, 90, 3e-7, 1.6], (2e-8, 2e-6)),
    "Gompertz": (lambda b, x: b[0] * exp(-b[1] * exp(-b[2] * x)), [720, 6, 0.35], (0, 18)),
    "Richards": (
        lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** b[3],
        [55, 4, 0.02, 0.7],
        (0, 500),
    ),
    "diode": (lambda b, x: b[0] * log(x / b[1] + 1) + b[2] * x, [0.045, 2e-9, 1.5], (1e-4, 0.1)),
    "resonance": (
        lambda b, x: b[0] / (1 + ((x - b[1]) / b[2]) ** 2) + b[3],
        [2e-3, 8e6, 3e6, 1e-4],
        (1e6, 2e7),
    ),
    "stretched": (lambda b, x: b[0] * exp(-((x / b[1]) ** b[2])), [1.2e4, 4e-6, 0.6], (1e-7, 3e-5)),
    "two decays": (
        lambda b, x: b[0] + b[1] * exp(-b[2] * x) - b[3] * exp(-b[4] * x),
        [0.4, 2, 0.01, 1.6, 0.04],
        (0, 400),
    ),
    "rational": (_rational, [1.5, -0.1, 3e-3, 2e-3, 4e-5], (10, 400)),
    "power": (lambda b, x: b[0] + b[1] * (x + b[2]) ** -b[3], [1.7, 400, 50, 0.8], (10, 5000)),
}


def make_up(seed: int = 0) -> list[Regression]:
    """Noisy data, with one start off by factors of up to 1.5 and one by up to 4.

    The solution is what SciPy finds from the true parameters, polished by Gauss-Newton steps.
    """
    rng, made = np.random.default_rng(seed), []
    for name, (model, values, ends) in _MADE_UP.items():
        truth, x = np.array(values, float), np.linspace(*ends, 40)
        y = np.asarray(model(truth, x))
        y = y + 0.002 * np.ptp(y) * rng.normal(size=x.size)

        def misfit(ratio: Any, model: Model = model, data: Any = (truth, x, y)) -> Any:
            return (model(ratio * data[0], data[1]) - data[2]) / np.ptp(data[2])

        jacobian = jax.jit(jax.jacfwd(misfit))
        ratio = scipy.optimize.least_squares(misfit, np.ones(len(truth)), jacobian, xtol=1e-14).x
        for _ in range(20):
            ratio = ratio - np.linalg.lstsq(jacobian(ratio), misfit(ratio))[0]
        variance = np.sum(misfit(ratio) ** 2) / (x.size - len(truth))
        errors = np.linalg.norm(np.linalg.pinv(jacobian(ratio)), axis=1) * variance**0.5
        starts = truth * np.array([[4], [1.5]]) ** rng.uniform(-1, 1, (2, len(truth)))
        made.append(Regression(name, model, x, y, starts, ratio * truth, errors * np.abs(truth)))
    return made
