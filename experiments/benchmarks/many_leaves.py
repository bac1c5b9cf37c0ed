"""What a pytree costs beside one vector, and a network of many leaves beside Adam."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing
from experiments.benchmarks.networks import residual_loss, residual_network
from experiments.benchmarks.update_cost import BOUND, trainer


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
    bfgs: Any = optimistix.BFGS(1e-5, 1e-5)
    solvers = {
        "minimize": lambda fun: ab.minimize(fun, x0, lower=0.0, upper=2.0),
        "BFGS": lambda fun: optimistix.minimise(fun, bfgs, x0, throw=False).value,
    }
    first, _ = first_and_later(solvers, rounds=7)
    return {
        "variables": size,
        "first call, s": float(np.median(first["minimize"])),
        "/ optimistix's BFGS": timing.ratio(first, "minimize", "BFGS"),
    }


def network_rows(num_leaves: int, width: int, names: list[str]) -> list[reporting.Row]:
    params, batch = residual_network(num_leaves, width)
    bounded = functools.partial(ab.adagb2, lower=-BOUND, upper=BOUND)
    optimizers = {
        "Adam and a clip": optax.adam(1e-3),
        "safeguard(adam)": bounded(step=ab.steps.safeguard(optax.adam(1e-3))),
        "hessian, cauchy": bounded(0.01, curvature=ab.curvature.hessian()),
        "hessian, newton_cg": bounded(curvature=ab.curvature.hessian(), step=ab.steps.newton_cg()),
    }
    calls = {
        name: trainer(optimizers[name], residual_loss, params, batch, clip="clip" in name)
        for name in ["Adam and a clip", *names]
    }
    # Newton-CG's steps take as many products as they need, so they are not timed.
    times = timing.interleave({n: c for n, c in calls.items() if "newton" not in n}, rounds=200)
    return [
        {
            "leaves": num_leaves,
            "width": width,
            "optimizer": name,
            "step, ms": float(np.median(times[name])) * 1e3 if name in times else None,
            "/ Adam's": timing.ratio(times, name, "Adam and a clip") if name in times else None,
            "compile, s": call.compile_seconds,
        }
        for name, call in calls.items()
    ]


def main() -> None:
    output = reporting.parser(__doc__, "benchmarks").parse_args().output
    unequal: list[Any] = [(), (2,), (3,), (2, 2), (5,), (1,), (1, 2), (3, 1), (4,), (1, 5)]
    trees: list[Any] = [unequal * 2, [()] * 10, [(3,)] * 30]
    reporting.report([tree_row(shapes) for shapes in trees], output / "tree_solves.csv")
    reporting.report([first_call_row(size) for size in (2, 10, 60)], output / "first_call.csv")
    every = ["safeguard(adam)", "hessian, cauchy", "hessian, newton_cg"]
    rows = network_rows(80, 32, every) + network_rows(80, 128, every[:1])
    reporting.report(rows + network_rows(800, 32, every[::2]), output / "many_leaves.csv")


if __name__ == "__main__":
    main()
