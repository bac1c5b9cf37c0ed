"""Corollary 4.4: the share of seeds that have reached epsilon, against k."""

import numpy as np

from adagb2_jax import theory
from experiments import reporting
from experiments.paper.audit import at_least, at_most
from experiments.paper.faults import CONTROLLED
from experiments.paper.findings import Findings, label, plotted_steps
from experiments.paper.problems import TAIL
from experiments.paper.trial import Case, run_trials

DELTA, KAPPA_GG, KAPPA_ERR = 0.1, 2.0, 1.0


def run(
    *,
    num_seeds: int = 256,
    num_steps: int = 3000,
    tolerances: tuple[float, ...] = (0.4, 0.2, 0.1, 0.05),
) -> Findings:
    figure, (by_step, by_tolerance) = reporting.new_figure(2)
    findings, k = Findings(figure), plotted_steps(num_steps)
    cases = {"tail": Case(TAIL, CONTROLLED)}
    trial = run_trials(cases, num_seeds=num_seeds, num_steps=num_steps)["tail"]
    best, kappa_conv = np.minimum.accumulate(trial.xi, axis=1), trial.kappa_conv(KAPPA_GG)
    findings.claims += [
        at_most("tail", "kappa_gg", trial.audit.largest("kappa_gg"), KAPPA_GG),
        at_most("tail", "kappa_err", trial.audit.largest("kappa_err"), KAPPA_ERR),
    ]
    for epsilon in tolerances:
        share = np.mean(best <= epsilon, axis=0)
        needed = min(trial.k[share >= 1 - DELTA], default=np.inf)
        promised = theory.iteration_count(
            epsilon=epsilon, delta=DELTA, kappa_conv=kappa_conv, kappa_1=1 + KAPPA_ERR
        )
        findings.line(by_step, k + 1, share[k], rf"$\epsilon$ = {epsilon:g}")
        findings.summary.append(
            {
                "epsilon": epsilon,
                "measured k": needed,
                "k of the corollary": float(promised),
                "measured k epsilon^2": needed * epsilon**2,
            }
        )
        findings.claims.append(
            at_least(f"epsilon = {epsilon:g}", "corollary / measured", promised / needed, 1)
        )
    label(by_step, "tail", "k + 1", r"share of seeds with some $\|\Xi_j\| \leq \epsilon$", "linear")

    for name, style in [("k of the corollary", "--"), ("measured k", "-")]:
        counts = np.array([row[name] for row in findings.summary])
        findings.line(
            by_tolerance,
            np.array(tolerances),
            counts,
            name,
            color="black",
            ls=style,
            ms=4,
            marker="o",
        )
    label(by_tolerance, f"{1 - DELTA:.0%} of the seeds", r"$\epsilon$", "iterations")
    by_tolerance.set_xticks(tolerances, [f"{epsilon:g}" for epsilon in tolerances])
    by_tolerance.set_xticks([], minor=True)
    return findings
