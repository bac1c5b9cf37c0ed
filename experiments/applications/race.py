"""Tunes each contender on one seed, races them on fresh seeds, and reports."""

import itertools
import pathlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import optax
import threadpoolctl
import tqdm
from matplotlib.axes import Axes

from experiments import reporting
from experiments.applications.contenders import Application, Curve, Lbfgsb, Minimize, Optax, Setting
from experiments.peers import optimizers, solvers

ADAM = "projected Adam"
TUNING_SEED, SEEDS = 0, (1, 2, 3)
_MOST_WIDENINGS = 8
Contender = Optax | Lbfgsb | Minimize


def grid(steps: int, rates: Sequence[float], sampled: bool = False) -> list[Setting]:
    """Each rate, both constant and with a cosine decay to 0."""
    return [Setting(steps, *case, sampled) for case in itertools.product(rates, (True, False))]


def grid_with_horizons(steps: int, rates: Sequence[float]) -> list[Setting]:
    """`grid`, and decays over 1/2, 1/4 and 1/8 of the steps, which may meet a target sooner."""
    shorter = [Setting(steps // part, rate, True) for part in (4, 8, 2) for rate in rates]
    return shorter + grid(steps, rates)


def with_warm_ups(settings: list[Setting]) -> list[Setting]:
    """Each decay also with a warm-up, which Adam's users give it."""
    return settings + [each._replace(warms_up=True) for each in settings if each.decays]


def lbfgsb(evaluations: int) -> list[Contender]:
    return [Lbfgsb([Setting(evaluations)], memory) for memory in solvers.MEMORIES]


def peers(adam: list[Setting], adagrad: list[Setting], evaluations: int) -> list[Contender]:
    return [
        Optax(ADAM, optax.adam, with_warm_ups(adam), projected=True),
        Optax("projected AdaGrad", optimizers.adagrad, adagrad, projected=True),
        *lbfgsb(evaluations),
    ]


def rank(curve: Curve, target: float | None) -> tuple[float, float]:
    """Among one method's runs: the fewest evaluations to a fixed target, or else the lowest end."""
    return curve.cost_to(target or -np.inf)[1], curve.errors[-1]


def beyond_edges(tried: Collection[Setting], best: Setting) -> list[Setting]:
    """What a grid of decays lacks for `best` to have a neighbour on each side, along both axes."""

    def extended(values: set[float], at: float, factor: float) -> list[float]:
        more = [at / factor] * (at == min(values)) + [at * factor] * (at == max(values))
        return sorted(values | {float(f"{value:.2g}") for value in more})

    horizons = extended({setting.steps for setting in tried}, best.steps, 2**0.5)
    rates = extended({setting.rate for setting in tried}, best.rate, 10**0.5)
    wider = (best._replace(steps=int(steps), rate=rate) for steps in horizons for rate in rates)
    return [setting for setting in wider if setting not in tried]


def tune(application: Application, contender: Contender) -> list[Setting]:
    """The best constant rate and the best decaying one. Both race, since a constant rate can meet
    a target on one seed by a luck that the next does not have.
    """
    widens = isinstance(contender, Optax) and contender.widens
    untried = list(contender.settings)
    if len(untried) == 1 and not widens:
        return untried
    ranks: dict[Setting, tuple[float, float]] = {}
    for _ in range(_MOST_WIDENINGS + 1):
        for setting in tqdm.tqdm(untried, f"tuning {contender.name}", leave=False):
            deadline = min(ranks.values(), default=(np.inf,))[0]
            curve = contender.run(application, setting._replace(deadline=deadline), TUNING_SEED)
            ranks[setting] = steps, error = rank(curve, application.target)
            tqdm.tqdm.write(f"{contender.name}, {setting}: {steps} steps, error {error:.3g}")
        ranking = sorted(ranks, key=ranks.__getitem__)
        untried = beyond_edges(ranking, ranking[0]) if widens else []
        if not untried:
            return list({setting.decays: setting for setting in reversed(ranking)}.values())
    raise RuntimeError(
        f"The best setting of {contender.name}, {ranking[0]}, is still at the edge of its grid. "
        "Start the grid from there."
    )


def race(
    application: Application,
    contenders: list[Contender],
    axes: Axes,
    file: pathlib.Path,
    seeds: Sequence[int] = SEEDS,
) -> list[reporting.Row]:
    """Prints and saves medians over the seeds, and draws every run on `axes`."""
    threadpoolctl.threadpool_limits(1)  # L-BFGS-B is faster without BLAS threads.
    entrants = [(each, setting) for each in contenders for setting in tune(application, each)]
    heats: dict[str, dict[Setting, list[Curve]]] = {each.name: {} for each in contenders}
    # Entrants take turns within a seed, so that a slow spell of the machine hits them alike.
    for seed, (each, setting) in tqdm.tqdm(list(itertools.product(seeds, entrants)), leave=False):
        heats[each.name].setdefault(setting, []).append(each.run(application, setting, seed))

    def median_rank(runs: list[Curve]) -> tuple[float, float]:
        return sorted(rank(curve, application.target) for curve in runs)[len(runs) // 2]

    chosen = {
        name: min((median_rank(r), s) for s, r in heat.items())[1] for name, heat in heats.items()
    }
    curves = {name: heats[name][setting] for name, setting in chosen.items()}

    targets = [application.target or 1.03 * curve.errors[-1] for curve in curves[ADAM]]
    rows: list[reporting.Row] = []
    for index, contender in enumerate(contenders):
        runs, name = curves[contender.name], contender.name
        costs = [curve.cost_to(target) for curve, target in zip(runs, targets, strict=True)]
        seconds, evaluations = np.median(costs, axis=0)
        qualities = [
            application.quality(curve.x, application.instance(seed)[1])
            for curve, seed in zip(runs, seeds, strict=True)
        ]
        rows.append(
            {
                "method": name,
                "tuned rate": chosen[name] if isinstance(contender, Optax) else None,
                "seconds to target": _or_bound(seconds, [curve.seconds[-1] for curve in runs]),
                "evaluations": _or_bound(evaluations, [curve.evaluations[-1] for curve in runs]),
                f"final {application.error_name}": np.median([curve.errors[-1] for curve in runs]),
                application.quality_name: np.median(qualities),
                "worst violation": max(curve.violation for curve in runs),
            }
        )
        for curve in runs:
            label = name if curve is runs[0] else None
            axes.loglog(curve.seconds, curve.errors, color=f"C{index}", linewidth=1, label=label)
    axes.axhline(float(np.median(targets)), color="gray", linestyle=":", label="target")
    axes.set(xlabel="seconds, without compilation", ylabel=application.error_name)
    axes.legend(fontsize="x-small")
    reporting.report(rows, file)
    return rows


def _or_bound(cost: float, spent: list[Any]) -> float | str:
    return cost if np.isfinite(cost) else f"> {np.median(spent):,.5g}"
