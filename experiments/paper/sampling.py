"""Adaptive sampling beside fixed batches, by the rows of data used.

The finite sum is a sigmoid's squared error at telling odd from even among the 1,797 handwritten
digits of scikit-learn, with weights in [-0.5, 0.5].
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import adagb2_jax as ab
from experiments import reporting
from experiments.paper.audit import at_least, at_most, audit
from experiments.paper.findings import Findings, label
from experiments.paper.trial import FIRST_ORDER, complete

BOUND, KAPPA = 0.5, 0.5
Data = tuple[jax.Array, jax.Array]


def load() -> Data:
    pixels, digits = load_digits(return_X_y=True)
    return jnp.asarray(pixels / 16), jnp.asarray(digits % 2, float)


def loss(weights: jax.Array, batch: Data) -> jax.Array:
    pixels, is_odd = batch
    return jnp.mean((jax.nn.sigmoid(pixels @ weights) - is_odd) ** 2)


true_grads = jax.grad(loss)


def true_criticality(weights: jax.Array, data: Data) -> jax.Array:
    return ab.criticality(weights, true_grads(weights, data), -BOUND, BOUND)


def _start(key: jax.Array) -> jax.Array:
    return jax.random.uniform(key, (64,), minval=-BOUND, maxval=BOUND)


@dataclasses.dataclass(frozen=True)
class _AllRows(ab.oracles.Oracle):
    num_rows: int

    def batch_size(self) -> int:
        return self.num_rows

    def value_fn(
        self, draw: ab.oracles.Draw, params: jax.Array, *args: Any
    ) -> Callable[[jax.Array], jax.Array]:
        return lambda weights: loss(weights, *args)


class _Method(NamedTuple):
    oracle: ab.oracles.Oracle
    controls_error: bool
    learning_rate: float = 1.0


def _methods(num_rows: int) -> dict[str, _Method]:
    return {
        "adaptive": _Method(
            ab.oracles.adaptive(loss, kappa=KAPPA, block_size=32, min_blocks=4), True
        ),
        "all rows": _Method(_AllRows(num_rows), True),
        "batch 256": _Method(ab.oracles.minibatch(loss, 256), False),
        "batch 32": _Method(ab.oracles.minibatch(loss, 32), False),
        "batch 32, rate 0.1": _Method(ab.oracles.minibatch(loss, 32), False, 0.1),
    }


def run(*, num_seeds: int = 200, passes: int = 50, only: tuple[str, ...] = ()) -> Findings:
    figure, (by_rows, assumption) = reporting.new_figure(2)
    findings, data = Findings(figure), load()
    num_rows = len(data[1])
    budget = passes * num_rows
    grid = np.geomspace(num_rows, budget, 60)
    for index, (case, method) in enumerate(_methods(num_rows).items()):
        if only and case not in only:
            continue
        # Adaptive samples have no fixed size, so it is checked below that their steps suffice.
        size = method.oracle.batch_size()
        num_steps = budget // size if size else 2 * passes + 40
        stride = max(num_steps // (2 * passes), 1)
        shared: dict[str, Any] = {
            "optimizer": functools.partial(FIRST_ORDER, method.learning_rate),
            "lower": -BOUND,
            "upper": BOUND,
            "args": (data,),
            "num_steps": num_steps + stride,
        }
        recording: dict[str, Any] = {"metrics": {"xi": true_criticality}, "record_every": stride}
        # The methods take different numbers of steps, so they are no cells of one sweep.
        seeds: dict[str, Any] = {"key": jax.random.key(0), "num_seeds": num_seeds}
        runs = complete(ab.monte_carlo(method.oracle, _start, **seeds, **recording, **shared))
        used = runs.history["samples"]
        if used[:, -1].min() < budget:
            raise RuntimeError(f"{case} left part of the budget unused. Give it more steps.")
        xi = np.array([np.interp(grid, *run) for run in zip(used, runs.history["xi"], strict=True)])
        checked = audit(
            method.oracle, _start, true_grads=true_grads, num_runs=4, num_draws=64, **shared
        )
        first, last = checked.found.kappa_gg[:, [0, -1]].mean(axis=0)

        findings.band(by_rows, grid, xi, case, f"C{index}")
        findings.band(assumption, checked.steps + 1, checked.found.kappa_err, case, f"C{index}")
        findings.summary.append(
            {
                "case": case,
                "Xi after 2 passes": np.interp(2 * num_rows, grid, xi.mean(axis=0)),
                "at the end": xi[:, -1].mean(),
                "first kappa_gg": first,
                "last kappa_gg": last,
                "largest kappa_err": checked.largest("kappa_err"),
            }
        )
        # Chebyshev's inequality, at twice the RMSE that `adaptive` aims for.
        compare = at_least if method.controls_error else at_most
        share = checked.least_share_within(2 * KAPPA)
        findings.claims.append(compare(case, "P(error <= d)", share, 0.75))
    label(by_rows, "digits, odd or even", "rows of data used", r"$\|\Xi_k\|$")
    ratio = r"$E_k\|g_k - G_k\| \;/\; E_k\|d_k\|$"
    label(assumption, "error control", "k + 1", ratio, "linear")
    return findings
