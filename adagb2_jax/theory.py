"""The constants and bounds of arXiv:2505.06374, evaluated in float64 on the host.

Every bound is on an expected average over the iterations j = 0, ..., k, and rests on AS.5::

    E_k |(G_k - g_k)'s_k| <= kappa_gg^2 E_k ||s_k||^2

That needs noise that shrinks with the step, which minibatches of a fixed size do not have.
`oracles.diagnose` estimates an oracle's constants, under the names that are used here.

>>> import adagb2_jax as ab
>>> constant = ab.theory.kappa_conv(n=1, gap=1.0, lipschitz=1.0, kappa_b=1.0, kappa_gg=0.0,
...                                 kappa_s=1.0, tau=1.0, varsigma=1.0)
>>> print(round(constant, 2), ab.theory.direction_bound(k=[0, 99], kappa_conv=constant).round(2))
16.64 [16.64  1.66]
"""

import fractions
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adagb2_jax.settings import check_count, check_number
from adagb2_jax.vectors import is_concrete

__all__ = [
    "coherent_bound",
    "controlled_bound",
    "direction_bound",
    "general_bound",
    "iteration_count",
    "kappa_conv",
    "probabilistic_bound",
    "relaxed_bound",
]

_Floats = NDArray[np.float64]


def kappa_conv(
    *,
    n: int,
    gap: float,
    lipschitz: float,
    kappa_b: float,
    kappa_gg: float,
    kappa_s: float,
    tau: float,
    varsigma: float,
) -> float:
    """The constant of Theorem 3.4, or infinity if it is too large for a float.

    It grows with kappa_s^2 / tau, so it is astronomically large at the defaults of
    `steps.newton_cg` and `steps.safeguard`. `steps.cauchy` has kappa_s = tau = 1.

    Args:
        n: the number of variables.
        gap: Gamma_0 = f(x_0) - f_low > 0.
        lipschitz: L >= 0, the Lipschitz constant of the gradient.
        kappa_b: a bound on ||B_k||, at least 1 even if B_k = 0.
        kappa_gg: the constant of AS.5; 0 for exact gradients.
        kappa_s: the step rule's `radius_factor`, at least 1.
        tau: the step rule's `decrease_fraction`, in (0, 1].
        varsigma: `initial_accumulator_value`, in (0, 1].
    """
    check_count("n", n)
    gap = _number("gap", gap, above=0)
    lipschitz = _number("lipschitz", lipschitz, at_least=0)
    kappa_gg = _number("kappa_gg", kappa_gg, at_least=0)
    kappa_s = _number("kappa_s", kappa_s, at_least=1)
    factor = _gap_factor(kappa_b, tau, varsigma)
    # Products overflow to infinity, where a Python power would raise.
    kappa_star = kappa_s * kappa_s * (kappa_gg * kappa_gg + (float(kappa_b) + lipschitz) / 2)
    weight = 2 * int(n) * kappa_star
    return factor * (1 + gap + weight * (math.log(weight * factor / math.sqrt(varsigma)) - 1))


def direction_bound(*, k: ArrayLike, kappa_conv: float) -> _Floats:
    """Theorem 3.4: the average of ||d_j|| is at most kappa_conv / sqrt(k + 1).

    With exact gradients d_j is Xi_j, and this is Corollary 3.5.

    Args:
        k: the last iteration of the average, or an array of them. So in every bound.
        kappa_conv: what `theory.kappa_conv` returns. So in every bound.
    """
    return _number("kappa_conv", kappa_conv, above=0) / np.sqrt(_iterations(k) + 1)


def coherent_bound(*, k: ArrayLike, kappa_conv: float, kappa_opt: float) -> _Floats:
    """Theorem 4.2's bound on the average of ||Xi_j||, if E||Xi_j|| <= kappa_opt E||d_j||.

    An unbiased oracle has kappa_opt = 1 where there are no bounds, and may have none otherwise.
    """
    return _number("kappa_opt", kappa_opt, above=0) * direction_bound(k=k, kappa_conv=kappa_conv)


def controlled_bound(*, k: ArrayLike, kappa_conv: float, kappa_err: float) -> _Floats:
    """Theorem 4.2's bound on the average of ||Xi_j||, if E_j||g_j - G_j|| <= kappa_err E_j||d_j||.

    It is also the bound of Corollary 4.3, whose condition is RMSE_j <= kappa_err E_j||d_j||.
    """
    kappa_1 = 1 + _number("kappa_err", kappa_err, at_least=0)
    return kappa_1 * direction_bound(k=k, kappa_conv=kappa_conv)


def probabilistic_bound(
    *, k: ArrayLike, kappa_conv: float, kappa_pec: float, kappa_err2: float, p: float
) -> _Floats:
    """Theorem 4.2's bound on the average of ||Xi_j||, under probabilistic error control.

    ||g_j - G_j|| must be at most kappa_pec ||d_j|| with probability p or more, and always below
    kappa_err2. The bound levels off at (1 - p) kappa_err2.
    """
    kappa_1 = 1 + _number("kappa_pec", kappa_pec, at_least=0)
    kappa_3 = (1 - _probability("p", p)) * _number("kappa_err2", kappa_err2, at_least=0)
    return kappa_1 * direction_bound(k=k, kappa_conv=kappa_conv) + kappa_3


def general_bound(*, k: ArrayLike, kappa_conv: float, mean_error: ArrayLike) -> _Floats:
    """Theorem 4.2's bound on the average of ||Xi_j||, with no condition beyond AS.5.

    `mean_error` is the average of E||g_j - G_j|| over j <= k, or of the larger RMSE_j: one number,
    or one for each k. The bound levels off there.
    """
    return direction_bound(k=k, kappa_conv=kappa_conv) + _for_each_k("mean_error", mean_error, k)


def relaxed_bound(
    *,
    k: ArrayLike,
    kappa_conv: float,
    kappa_q: float,
    q_sum: ArrayLike,
    kappa_b: float,
    tau: float,
    varsigma: float,
) -> _Floats:
    """The appendix's bound on the average of ||d_j||, if AS.5 holds only up to kappa_q Q_j.

    The extra term has the factor 4 kappa_b / (tau varsigma^2). The paper's proof yields it, its
    statement omits it, and the bound is false without it.

    Args:
        k: the last iteration of the average, or an array of them.
        kappa_conv: what `theory.kappa_conv` returns.
        kappa_q: the constant of AS.5bis, at least 0.
        q_sum: Q_0 + ... + Q_k: one number, or one for each k.
        kappa_b: as given to `theory.kappa_conv`.
        tau: likewise.
        varsigma: likewise.
    """
    extra_gap = _number("kappa_q", kappa_q, at_least=0) * _for_each_k("q_sum", q_sum, k)
    extra = _gap_factor(kappa_b, tau, varsigma) * extra_gap / np.sqrt(_iterations(k) + 1)
    return direction_bound(k=k, kappa_conv=kappa_conv) + extra


def iteration_count(*, epsilon: float, delta: float, kappa_conv: float, kappa_1: float) -> int:
    """Corollary 4.4: the least k above (kappa_1 kappa_conv / (delta epsilon))^2.

    By then some ||Xi_j|| has been at most epsilon, with probability 1 - delta or more.

    Args:
        epsilon: the tolerance, above 0.
        delta: the probability of failure, in (0, 1).
        kappa_conv: what `theory.kappa_conv` returns.
        kappa_1: kappa_opt in the coherent scenario, and 1 + kappa_err under controlled error.
    """
    # Fractions, since the square may be too large for a float.
    ratio = fractions.Fraction(_number("kappa_1", kappa_1, above=0))
    ratio *= fractions.Fraction(_number("kappa_conv", kappa_conv, above=0))
    ratio /= fractions.Fraction(_number("epsilon", epsilon, above=0))
    ratio /= fractions.Fraction(_probability("delta", delta))
    return math.floor(ratio**2) + 1


def _gap_factor(kappa_b: float, tau: float, varsigma: float) -> float:
    """4 kappa_b / (tau varsigma^2): what each unit of Gamma_0 adds to kappa_conv."""
    kappa_b = _number("kappa_b", kappa_b, at_least=1)
    tau = _number("tau", tau, above=0, at_most=1)
    varsigma = _number("varsigma", varsigma, above=0, at_most=1)
    return 4 * kappa_b / tau / varsigma / varsigma


def _number(name: str, value: Any, **limits: float) -> float:
    _refuse_traced(name, value)
    check_number(name, value, **limits)
    return float(value)


def _probability(name: str, value: Any) -> float:
    number = _number(name, value, above=-math.inf)
    if not 0 < number < 1:
        raise ValueError(f"{name} is a probability and must be in (0, 1), got {number:g}.")
    return number


def _nonnegative(name: str, value: Any) -> _Floats:
    _refuse_traced(name, value)
    # An iteration count can outgrow int64.
    array = np.asarray(float(value) if type(value) is int else value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}.")
    wrong = array[~(np.isfinite(array) & (array >= 0))]
    if wrong.size:
        raise ValueError(f"{name} must be finite and at least 0, got {wrong[0]:g}.")
    return array.astype(np.float64)


def _iterations(k: Any) -> _Floats:
    array = _nonnegative("k", k)
    fractional = array[array != np.floor(array)]
    if fractional.size:
        raise ValueError(f"k counts iterations, but holds {fractional[0]:g}. Round it first.")
    return array


def _for_each_k(name: str, value: Any, k: Any) -> _Floats:
    array = _nonnegative(name, value)
    if array.ndim and array.shape != np.shape(k):
        raise ValueError(
            f"{name} has shape {array.shape} and k has shape {np.shape(k)}. Give one number, or "
            "one for each k, taken over the iterations up to that k."
        )
    return array


def _refuse_traced(name: str, value: Any) -> None:
    if not is_concrete(value):
        raise TypeError(
            f"{name} is traced, but theory computes with NumPy. Call it outside jit and vmap."
        )
