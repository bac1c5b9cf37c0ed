"""Many seeds of ADAGB2 on a known problem, with the audit of their oracle."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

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


class Case(NamedTuple):
    problem: Problem
    faults: Faults
    hessian: bool = False

    def keywords(self) -> dict[str, Any]:
        """Those that the runs and their audit share."""
        optimizer = SECOND_ORDER if self.hessian else FIRST_ORDER
        box = {"lower": self.problem.lower, "upper": self.problem.upper}
        return {"optimizer": optimizer, "args": (self.faults,), **box}


def run_trials(cases: Mapping[Any, Case], *, num_seeds: int, num_steps: int) -> dict[Any, Trial]:
    """One sweep. Faults are data, so the cases of one problem and one B share a compiled loop."""

    def setup(case: Case) -> dict[str, Any]:
        oracle = _oracle(case.problem)
        metrics = {"xi": oracle.true_criticality, "f": oracle.true_loss}
        return {"fun": oracle, "x0": random_start, "metrics": metrics, **case.keywords()}

    grid = {"case": list(cases.values())}
    study = ab.sweep(setup, grid, key=jax.random.key(0), num_seeds=num_seeds, num_steps=num_steps)
    return {name: _trial(cases[name], study.sel(case=cases[name])) for name in cases}


def complete(runs: ab.Runs) -> ab.Runs:
    """Refuses a result from which seeds have dropped out."""
    if runs.diverged.any():
        raise FloatingPointError("Some seeds stopped early, which would bias every average.")
    return runs


def _trial(case: Case, runs: ab.Runs) -> Trial:
    oracle, history = _oracle(case.problem), complete(runs).history
    constants = {
        "n": SIZE,
        # kappa_conv is affine in Gamma_0, so random starts call for its mean.
        "gap": history["f"][:, 0].mean(),
        "lipschitz": case.problem.lipschitz,
        "kappa_b": case.problem.lipschitz if case.hessian else 1,
        "kappa_s": 1,
        "tau": 1,
        "varsigma": 1,
    }
    keywords = {"true_grads": oracle.true_grads, "num_steps": runs.steps[-1], **case.keywords()}
    checked = audit(oracle, random_start, **keywords)
    return Trial(history["criticality"], history["xi"], history["loss"], checked, constants)


# Bound methods are equal only for the very same object, and unequal ones compile again.
@functools.cache
def _oracle(problem: Problem) -> Faulty:
    return Faulty(problem)
