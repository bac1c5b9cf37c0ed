"""The appendix: noise that meets AS.5 only up to Q_j = (j + 1)^-p."""

import numpy as np

from adagb2_jax import theory
from experiments import reporting
from experiments.paper.audit import at_least, at_most
from experiments.paper.faults import Faults
from experiments.paper.findings import (
    Findings,
    label,
    late_exponent,
    plotted_steps,
    running_average,
)
from experiments.paper.problems import RIPPLES
from experiments.paper.trial import Case, run_trials

NOISE, KAPPA_Q = 4.0, 16.0


def noise_decay(p: float) -> float:
    """The q for which noise of size j^-q makes E|(G - g)'s| fall like j^-p.

    That term is about j^-2q / w_j, and w_j grows like j^(1/2 - q) if q < 1/2, or else is bounded.
    """
    return min(p - 0.5, p / 2)


def run(
    *,
    num_seeds: int = 256,
    num_steps: int = 3000,
    powers: tuple[float, ...] = (0.5, 0.75, 1.0, 1.5),
) -> Findings:
    figure, (rates, assumption) = reporting.new_figure(2)
    findings, k = Findings(figure), plotted_steps(num_steps)
    cases = {p: Case(RIPPLES, Faults(noise=NOISE, decay=noise_decay(p))) for p in powers}
    trials = run_trials(cases, num_seeds=num_seeds, num_steps=num_steps)
    for index, (p, trial) in enumerate(trials.items()):
        case, color, averages = f"p = {p:g}", f"C{index}", running_average(trial.d)
        bound = theory.relaxed_bound(
            k=trial.k,
            kappa_conv=trial.kappa_conv(kappa_gg=0),
            kappa_q=KAPPA_Q,
            q_sum=np.cumsum((trial.k + 1.0) ** -p),
            **{name: trial.constants[name] for name in ["kappa_b", "tau", "varsigma"]},
        )
        mean = averages.mean(axis=0)
        slack = np.min(bound / mean)
        j, along_step = trial.audit.steps + 1.0, trial.audit.found.directional_error

        findings.band(rates, k + 1, averages[:, k], case, color)
        findings.line(rates, k + 1, bound[k], f"bound: {case}", label=None, color=color, ls="--")
        findings.band(assumption, j, along_step, case, color)
        findings.line(
            assumption, j, KAPPA_Q * j**-p, f"limit: {case}", label=None, color=color, ls="--"
        )
        findings.summary.append(
            {
                "p": p,
                "exponent of Q": late_exponent(j, along_step.mean(axis=0)),
                "exponent of the average": late_exponent(k + 1, mean[k]),
                "of the bound": late_exponent(k + 1, bound[k]),
                "of the bound, in the limit": max(0.5 - p, -0.5),
                "least bound / mean": slack,
            }
        )
        findings.claims += [
            at_most(case, "kappa_q", np.max(along_step * j**p), KAPPA_Q),
            at_least(case, "bound / mean", slack, 1),
        ]
    label(rates, "rate (dashed: the bounds)", "k + 1", r"average of $\|d_j\|$ over $j \leq k$")
    label(assumption, r"AS.5bis (dashed: $\kappa_Q Q_j$)", "j + 1", r"$E_j|(G_j - g_j)^T s_j|$")
    return findings
