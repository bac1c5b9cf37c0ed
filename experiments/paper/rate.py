"""Theorem 3.4 and Corollary 3.5: the average of ||d_j|| against kappa_conv / sqrt(k + 1)."""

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
from experiments.paper.problems import RIPPLES, TAIL, Problem
from experiments.paper.trial import Case, run_trials

# Each oracle, with the kappa_gg that is claimed for it.
ORACLES = {"exact": (Faults(), 0.0), "AS.5": (CONTROLLED, 2.0)}


def run(
    *, num_seeds: int = 256, num_steps: int = 3000, problems: tuple[Problem, ...] = (RIPPLES, TAIL)
) -> Findings:
    figure, panels = reporting.new_figure(len(problems))
    findings, k = Findings(figure), plotted_steps(num_steps)
    for problem, axes in zip(problems, panels, strict=True):
        # Curvature of at most 1 gives gamma = 1, so there the Hessian would change no step.
        hessians = [False, True] if problem.lipschitz > 1 else [False]
        cases = {(h, o): Case(problem, ORACLES[o][0], h) for h in hessians for o in ORACLES}
        trials = run_trials(cases, num_seeds=num_seeds, num_steps=num_steps)
        for index, ((hessian, oracle), trial) in enumerate(trials.items()):
            kappa_gg = ORACLES[oracle][1]
            name = f"{oracle}, {'Hessian' if hessian else 'B = 0'}"
            case, averages = f"{problem.name}, {name}", running_average(trial.d)
            mean, kappa_conv = averages.mean(axis=0), trial.kappa_conv(kappa_gg)
            bound = theory.direction_bound(k=trial.k, kappa_conv=kappa_conv)
            slack = np.min(bound / mean)

            findings.band(axes, k + 1, averages[:, k], name, f"C{index}")
            findings.line(
                axes, k + 1, bound[k], f"bound: {name}", label=None, color=f"C{index}", ls="--"
            )
            findings.summary.append(
                {
                    "case": case,
                    "kappa_conv": kappa_conv,
                    "last average": mean[-1],
                    "exponent": late_exponent(k + 1, mean[k]),
                    "least bound / mean": slack,
                }
            )
            # Two compilations of an exact gradient may differ by an ulp, and this is a square root.
            limit = max(kappa_gg, 1e-6)
            findings.claims += [
                at_most(case, "kappa_gg", trial.audit.largest("kappa_gg"), limit),
                at_least(case, "bound / mean", slack, 1),
            ]
        title = f"{problem.name} (dashed: the bounds)"
        label(axes, title, "k + 1", r"average of $\|d_j\|$ over $j \leq k$")
    return findings
