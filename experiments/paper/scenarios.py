"""Theorem 4.2 and Corollary 4.3: the true ||Xi|| in four scenarios, all of which meet AS.5."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adagb2_jax import theory
from experiments import reporting
from experiments.paper.audit import at_least, at_most
from experiments.paper.faults import CONTROLLED, Faults
from experiments.paper.findings import (
    Findings,
    label,
    late_exponent,
    plotted_steps,
    running_average,
)
from experiments.paper.problems import FREE_RIPPLES, RIPPLES, Problem
from experiments.paper.trial import Case, Trial, run_trials

_Verdict = tuple[np.ndarray, list[reporting.Row]]


def _coherent(case: str, trial: Trial, kappa_conv: float) -> _Verdict:
    bound = theory.coherent_bound(k=trial.k, kappa_conv=kappa_conv, kappa_opt=1)
    return bound, [at_most(case, "kappa_opt", trial.audit.largest("kappa_opt"), 1)]


def _controlled(case: str, trial: Trial, kappa_conv: float) -> _Verdict:
    found = trial.audit.found
    return theory.controlled_bound(k=trial.k, kappa_conv=kappa_conv, kappa_err=1), [
        at_most(case, "kappa_err", trial.audit.largest("kappa_err"), 1),
        at_most(case, "RMSE / mean d", np.nanmax(found.rmse / found.criticality), 1),
    ]


def _probabilistic(case: str, trial: Trial, kappa_conv: float) -> _Verdict:
    # The true p is 0.8. The claim leaves room for the error of the least of many estimates.
    p, kappa_err2 = 0.7, RIPPLES.largest_gradient
    bound = theory.probabilistic_bound(
        k=trial.k, kappa_conv=kappa_conv, kappa_pec=1, kappa_err2=kappa_err2, p=p
    )
    return bound, [
        at_least(case, "P(error <= d)", trial.audit.least_share_within(1), p),
        at_most(case, "largest error", np.max(trial.error), kappa_err2),
    ]


def _general(case: str, trial: Trial, kappa_conv: float) -> _Verdict:
    mean_error = running_average(trial.error.mean(axis=0))
    return theory.general_bound(k=trial.k, kappa_conv=kappa_conv, mean_error=mean_error), []


class Scenario(NamedTuple):
    problem: Problem
    faults: Faults
    kappa_gg: float
    judge: Callable[[str, Trial, float], _Verdict]


SCENARIOS = {
    "coherent": Scenario(FREE_RIPPLES, Faults(relative_noise=2.0), 4.0, _coherent),
    "controlled": Scenario(RIPPLES, CONTROLLED, 2.0, _controlled),
    "probabilistic": Scenario(RIPPLES, CONTROLLED._replace(dropout=0.2), 2.0, _probabilistic),
    # The step is 0 in every entry that is wrong, so AS.5 holds although the error stays.
    "general": Scenario(RIPPLES, Faults(threshold=0.2), 0.0, _general),
}


def run(*, num_seeds: int = 256, num_steps: int = 3000) -> Findings:
    figure, panels = reporting.new_figure(2, 2)
    findings, k = Findings(figure), plotted_steps(num_steps)
    cases = {name: Case(each.problem, each.faults) for name, each in SCENARIOS.items()}
    trials = run_trials(cases, num_seeds=num_seeds, num_steps=num_steps)
    for (case, scenario), axes in zip(SCENARIOS.items(), panels, strict=True):
        trial = trials[case]
        bound, claims = scenario.judge(case, trial, trial.kappa_conv(scenario.kappa_gg))
        averages = running_average(trial.xi)
        mean = averages.mean(axis=0)
        slack = np.min(bound / mean)

        findings.line(axes, k + 1, bound[k], "bound", color="black", ls="--")
        findings.band(axes, k + 1, averages[:, k], r"$\|\Xi_j\|$", "C0")
        for name, curves, color in [
            (r"$\|d_j\|$", trial.d, "C1"),
            (r"$\|g_j - G_j\|$", trial.error, "C2"),
        ]:
            average = running_average(curves.mean(axis=0))
            findings.line(axes, k + 1, average[k], name, color=color, ls=":")
        label(axes, case, "k + 1", r"average over $j \leq k$")
        findings.summary.append(
            {
                "case": case,
                "last average": mean[-1],
                "last average error": trial.error.mean(),
                "exponent": late_exponent(k + 1, mean[k]),
                "least bound / mean": slack,
            }
        )
        findings.claims += [
            at_most(case, "kappa_gg", trial.audit.largest("kappa_gg"), scenario.kappa_gg),
            *claims,
            at_most(case, "excess over Lemma 4.1", trial.excess_over_lemma_4_1(), 1e-12),
            at_least(case, "bound / mean", slack, 1),
        ]
    return findings
