"""Where the theory stops: constant bias and constant noise, neither of which meets AS.5."""

import numpy as np

from experiments import reporting
from experiments.paper.audit import at_least, at_most
from experiments.paper.faults import Faults
from experiments.paper.findings import Findings, label, late_exponent, plotted_steps
from experiments.paper.problems import RIPPLES
from experiments.paper.trial import Case, run_trials

KINDS, LEVELS = ("bias", "noise"), (0.01, 0.1, 1.0)


def run(*, num_seeds: int = 256, num_steps: int = 3000) -> Findings:
    figure, panels = reporting.new_figure(2)
    findings, k = Findings(figure), plotted_steps(num_steps)
    cases = {(kind, v): Case(RIPPLES, Faults(**{kind: v})) for kind in KINDS for v in LEVELS}
    trials = run_trials(cases, num_seeds=num_seeds, num_steps=num_steps)
    for kind, axes in zip(KINDS, panels, strict=True):
        for index, level in enumerate(LEVELS):
            trial = trials[kind, level]
            case, found, color = f"{kind} {level:g}", trial.audit.found, f"C{index}"
            late = trial.k >= num_steps / 2

            findings.band(axes, k + 1, trial.xi[:, k], f"RMSE = {level:g}", color)
            rmse = np.mean(found.rmse, axis=0)
            findings.line(
                axes,
                trial.audit.steps + 1,
                rmse,
                f"measured RMSE of {case}",
                label=None,
                color=color,
                ls="--",
            )
            growth = np.median(found.kappa_gg[:, -1] / found.kappa_gg[:, 0])
            findings.summary.append(
                {
                    "case": case,
                    "late Xi / RMSE": trial.xi[:, late].mean() / rmse[-1],
                    "late d / RMSE": trial.d[:, late].mean() / rmse[-1],
                    "exponent": late_exponent(k + 1, trial.xi[:, k].mean(axis=0)),
                    "first kappa_gg": np.median(found.kappa_gg[:, 0]),
                    "last kappa_gg": np.median(found.kappa_gg[:, -1]),
                }
            )
            findings.claims += [
                at_most(
                    case, "relative miss of the RMSE", np.max(np.abs(found.rmse / level - 1)), 1e-9
                ),
                at_least(case, "growth of kappa_gg", growth, 2),
                at_most(case, "excess over Lemma 4.1", trial.excess_over_lemma_4_1(), 1e-12),
            ]
        label(axes, f"constant {kind} (dashed: the RMSE)", "k + 1", r"$\|\Xi_k\|$")
    return findings
