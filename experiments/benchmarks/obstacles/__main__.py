"""Membranes over five obstacles from cold starts, with and without a Poisson preconditioner."""

import functools

import jax
import numpy as np

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing
from experiments.benchmarks.obstacles.problems import OBSTACLES, energy, fields, poisson
from experiments.saved import Saved

SIDES, TOL = (127, 255), 1e-7


def compare(name: str, side: int) -> reporting.Row:
    lower, load = fields(name, side)
    solve = functools.partial(
        ab.minimize, energy, np.maximum(lower, 0), lower=lower, args=(load,), tol=TOL
    )
    calls = {"plain": solve, "preconditioned": functools.partial(solve, preconditioner=poisson)}
    plain, fast = (call() for call in calls.values())
    return {
        "obstacle": name,
        "side": side,
        "contact, %": 100 * float(np.mean(fast.x <= lower)),
        "both succeed": bool(plain.success & fast.success),
        "evaluations, plain": int(plain.num_evaluations),
        "preconditioned": int(fast.num_evaluations),
        "time over plain": timing.ratio(timing.interleave(calls, 3), "preconditioned", "plain"),
    }


def main() -> None:
    output = reporting.parser(__doc__, "benchmarks").parse_args().output
    jax.config.update("jax_enable_x64", True)
    saved = Saved(output / "obstacles.jsonl")
    rows = [
        saved.get(f"{name} {side}", functools.partial(compare, name, side))
        for name in OBSTACLES
        for side in SIDES
    ]
    reporting.report(rows, output / "obstacles.csv")


if __name__ == "__main__":
    main()
