"""Many seeds of ADAGB2 on a known problem, with the audit of their oracle."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

import adagb2_jax as ab
from experiments.paper.audit import Audit, audit
from experiments.paper.faults import Faults, Faulty
from experiments.paper.problems import SIZE, Problem, random_start

# With the Cauchy step and varsigma = 1, kappa_conv is the smallest that the theorem allows.
FIRST_ORDER = functools.partial(ab.adagb2, initial_accumulator_value=1.0)
SECOND_ORDER = functools.partial(FIRST_ORDER, curvature=ab.curvature.hessian())


@dataclasses.dataclass(frozen=True)
class Trial:
    """||d_k||, ||Xi_k|| and ||g_k - G_k||, of shape (seeds, steps), and the bounds' constants."""

    d: np.ndarray
    xi: np.ndarray
    error: np.ndarray
    audit: Audit
    constants: dict[str, Any]

    @property
    def k(self) -> np.ndarray:
        return np.arange(self.d.shape[1])

    def kappa_conv(self, kappa_gg: float) -> float:
        return ab.theory.kappa_conv(**self.constants, kappa_gg=kappa_gg)

    def excess_over_lemma_4_1(self) -> float:
        return float(np.max(self.xi - self.d - self.error))


def run_trial(
    problem: Problem, faults: Faults, *, num_seeds: int, num_steps: int, hessian: bool = False
) -> Trial:
    oracle = _oracle(problem)
    shared: dict[str, Any] = {
        "optimizer": SECOND_ORDER if hessian else FIRST_ORDER,
        "lower": problem.lower,
        "upper": problem.upper,
        "args": (faults,),
        "num_steps": num_steps,
    }
    metrics = {"xi": oracle.true_criticality, "f": oracle.true_loss}
    runs = simulate(oracle, random_start, num_seeds=num_seeds, metrics=metrics, **shared)
    constants = {
        "n": SIZE,
        # kappa_conv is affine in Gamma_0, so random starts call for its mean.
        "gap": runs.history["f"][:, 0].mean(),
        "lipschitz": problem.lipschitz,
        "kappa_b": problem.lipschitz if hessian else 1,
        "kappa_s": 1,
        "tau": 1,
        "varsigma": 1,
    }
    checked = audit(oracle, random_start, true_grads=oracle.true_grads, **shared)
    d, xi, error = (runs.history[name] for name in ["criticality", "xi", "loss"])
    return Trial(d, xi, error, checked, constants)


def simulate(fun: Any, x0: Any, **settings: Any) -> ab.Runs:
    """`monte_carlo`, refusing a result from which seeds have dropped out."""
    runs = ab.monte_carlo(fun, x0, key=jax.random.key(0), **settings)
    if np.any(runs.status != ab.Status.MAX_STEPS):
        raise FloatingPointError("Some seeds stopped early, which would bias every average.")
    return runs


# Bound methods are equal only for the very same object, and unequal metrics compile again.
@functools.cache
def _oracle(problem: Problem) -> Faulty:
    return Faulty(problem)
