"""What a pytree costs beside one vector, and a network of many leaves beside Adam."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing
from experiments.benchmarks.networks import residual_loss, residual_network
from experiments.benchmarks.update_cost import BOUND, Stepper, trainer
from experiments.peers import compiling
from experiments.peers import solvers as peers


def chain(params: Any, _: Any = None) -> jax.Array:
    x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)])
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2) + jnp.sum((1 - x) ** 2)


def first_and_later(solvers: dict[str, Callable[[Any], Any]], rounds: int) -> Any:
    """The times of a call with a function that is new, and of one with a function seen before."""
    later = {name: functools.partial(solve, chain) for name, solve in solvers.items()}
    timing.interleave(later, rounds=1)
    first = {
        name: (lambda solve=solve: solve(lambda *inputs: chain(*inputs)))
        for name, solve in solvers.items()
    }
    return timing.interleave(first, rounds), timing.interleave(later, rounds=200)


def tree_row(shapes: list[tuple[int, ...]]) -> reporting.Row:
    tree = {f"p{index:02}": jnp.full(shape, 0.5, float) for index, shape in enumerate(shapes)}
    vector = jnp.full(optax.tree.size(tree), 0.5, float)
    solve = functools.partial(ab.minimize, lower=0.0, upper=2.0)
    first, later = first_and_later(
        {"tree": lambda fun: solve(fun, tree), "vector": lambda fun: solve(fun, vector)}, rounds=3
    )
    return {
        "variables": vector.size,
        "leaves": len(shapes),
        "first call, s": float(np.median(first["tree"])),
        "/ one vector's": timing.ratio(first, "tree", "vector"),
        "later calls, ms": float(np.median(later["tree"])) * 1e3,
        "/ one vector's later": timing.ratio(later, "tree", "vector"),
    }


def first_call_row(size: int) -> reporting.Row:
    x0 = jnp.full(size, 0.5, float)

    def ours() -> ab.Result:
        return ab.minimize(lambda x: chain(x), x0, lower=0.0, upper=2.0)

    def bfgs(start: jax.Array) -> peers.Solution:
        return peers.optimistix_bfgs(lambda x, _: chain(x), start, 1e-5)

    def compile_and_solve(way: int) -> peers.Solution:
        return compiling.each_way(bfgs, low_effort=True)[way](x0)

    ways = range(len(compiling.each_way(bfgs, low_effort=True)))
    theirs = {f"BFGS {way}": functools.partial(compile_and_solve, way) for way in ways}
    # These calls also pay for what a process does only once. Every call has a new function.
    steps, their_steps = int(ours().num_steps), int(compile_and_solve(0).count)
    first = timing.interleave({"minimize": ours, **theirs}, rounds=5)
    best = min(theirs, key=lambda name: np.median(first[name]))
    return {
        "variables": size,
        "first call, s": float(np.median(first["minimize"])),
        "/ optimistix's BFGS": timing.ratio(first, "minimize", best),
        "/ that with XLA's defaults": timing.ratio(first, "minimize", "BFGS 0"),
        "steps": steps,
        "BFGS's steps": their_steps,
    }


def network_steps(num_leaves: int, width: int, names: list[str], loss: Any) -> dict[str, Stepper]:
    params, batch = residual_network(num_leaves, width)
    box: dict[str, Any] = {"lower": -BOUND, "upper": BOUND}
    bounded, hessian = functools.partial(ab.adagb2, **box), ab.curvature.hessian()
    optimizers = {
        "Adam and a clip": optax.adam(1e-3),
        "safeguard(adam)": bounded(step=ab.steps.safeguard(optax.adam(1e-3))),
        "steer": ab.steer(**box),
        "autotune": ab.autotune(**box),
        "hessian, cauchy": bounded(learning_rate=0.01, curvature=hessian),
        "hessian, newton_cg": bounded(curvature=hessian, step=ab.steps.newton_cg()),
    }
    return {n: trainer(optimizers[n], loss, params, batch, clip="clip" in n) for n in names}


def growth_row(name: str) -> reporting.Row:
    """With a tanh after each sum. XLA takes quadratic time over a long chain of bare sums."""
    loss = functools.partial(residual_loss, activation=jnp.tanh)
    few, many = (network_steps(n, 16, [name], loss)[name].compile_seconds for n in (80, 800))
    return {"optimizer": name, "compile, s": few, "at 800 leaves, s": many, "ratio": many / few}


def network_rows(width: int, names: list[str]) -> list[reporting.Row]:
    calls = network_steps(80, width, names, residual_loss)
    # Newton-CG's steps take as many products as they need, so they are not timed.
    times = timing.interleave({n: c for n, c in calls.items() if "newton" not in n}, rounds=600)
    # A mean, since some steps probe.
    means = {name: float(np.mean(each)) for name, each in times.items()}
    return [
        {
            "width": width,
            "optimizer": name,
            "step, ms": means[name] * 1e3 if name in means else None,
            "/ Adam's": means[name] / means[names[0]] if name in means else None,
            "compile, s": call.compile_seconds,
        }
        for name, call in calls.items()
    ]


def main() -> None:
    parser, parts = reporting.parser(__doc__, "benchmarks"), ["solves", "network", "growth"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    if "solves" in options.parts:
        unequal: list[Any] = [(), (2,), (3,), (2, 2), (5,), (1,), (1, 2), (3, 1), (4,), (1, 5)]
        rows = [tree_row(shapes) for shapes in (unequal * 2, unequal[:1] * 10, unequal[2:3] * 30)]
        reporting.report(rows, options.output / "tree_solves.csv")
        reporting.report(
            [first_call_row(n) for n in (2, 10, 60)], options.output / "first_call.csv"
        )
    first_order = ["Adam and a clip", "safeguard(adam)", "steer", "autotune"]
    if "network" in options.parts:
        rows = network_rows(32, [*first_order, "hessian, cauchy", "hessian, newton_cg"])
        reporting.report(rows + network_rows(128, first_order), options.output / "network.csv")
    if "growth" in options.parts:
        rows = [growth_row(name) for name in (*first_order[:2], "hessian, newton_cg")]
        reporting.report(rows, options.output / "compile_growth.csv")


if __name__ == "__main__":
    main()
