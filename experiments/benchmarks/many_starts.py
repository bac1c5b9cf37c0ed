"""256 starts of bounded functions of 20 variables under vmap, beside jaxopt's LBFGSB."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing
from experiments.peers import solvers as peers
from experiments.saved import Saved

SIZE, STARTS, TOL = 20, 256, 1e-6
ORDER = np.arange(SIZE)
# jaxopt's steps grow costly with its memory, so it is tried with less than its default, not more.
MEMORIES = 5, 10


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def dixon_price(x: jax.Array) -> jax.Array:
    return (x[0] - 1) ** 2 + jnp.sum((ORDER[1:] + 1) * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def styblinski_tang(x: jax.Array) -> jax.Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def logistic_regression(x: jax.Array) -> jax.Array:
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(100, SIZE)) + rng.normal(size=(100, 1))
    labels = np.sign(inputs @ np.cos(ORDER) + 2 * rng.normal(size=100))
    return jnp.sum(jax.nn.softplus(-labels * (inputs @ x)))


def levy(x: jax.Array) -> jax.Array:
    w = (x - 1) / 4
    ripples = jnp.sum(w[:-1] ** 2 * (1 + 10 * jnp.sin(np.pi * w[:-1] + 1) ** 2))
    return jnp.sin(np.pi * w[0]) ** 2 + ripples + w[-1] ** 2 * (1 + jnp.sin(2 * np.pi * w[-1]) ** 2)


def charges(x: jax.Array) -> jax.Array:
    """The energy of ten like charges in a square."""
    places, (first, second) = x.reshape(-1, 2), np.triu_indices(SIZE // 2, 1)
    return jnp.sum((jnp.sum((places[first] - places[second]) ** 2, axis=1) + 1e-4) ** -0.5)


def factorization(x: jax.Array) -> jax.Array:
    """A 5 by 5 matrix as a product of rank 2. No minimum is isolated."""
    target = np.random.default_rng(0).uniform(size=(5, 5))
    return jnp.sum((x[:10].reshape(5, 2) @ x[10:].reshape(2, 5) - target) ** 2)


PROBLEMS = {
    "Rosenbrock, [-2, 2]": (rosenbrock, -2, 2),
    "Rosenbrock, [-1.5, 0.8 or 2]": (rosenbrock, -1.5, np.where(ORDER % 3 == 0, 0.8, 2)),
    "Dixon-Price, [-2, 0.9]": (dixon_price, -2, 0.9),
    "Styblinski-Tang, [-2.5, 4]": (styblinski_tang, -2.5, 4),
    "logistic regression, [0, 1]": (logistic_regression, 0, 1),
    # No default was chosen on these three.
    "Levy, [-10, 10]": (levy, -10, 10),
    "charges, [0, 1]": (charges, 0, 1),
    "factorization, [0, 2]": (factorization, 0, 2),
}


def compare(name: str) -> list[reporting.Row]:
    fun, *ends = PROBLEMS[name]
    lower, upper = (jnp.zeros(SIZE) + jnp.asarray(end) for end in ends)
    starts = jax.random.uniform(jax.random.key(0), (STARTS, SIZE), minval=lower, maxval=upper)

    def ours(x0: jax.Array) -> peers.Solution:
        result = ab.minimize(fun, x0, lower=lower, upper=upper, tol=TOL)
        return peers.Solution(result.x, result.num_evaluations)

    solvers = {"minimize": ours} | {
        f"jaxopt, {pairs} pairs": functools.partial(
            peers.by_jaxopt, peers.jaxopt_lbfgsb(fun, TOL, pairs), bounds=(lower, upper)
        )
        for pairs in MEMORIES
    }
    jax.clear_caches()
    calls = {s: functools.partial(jax.jit(jax.vmap(solve)), starts) for s, solve in solvers.items()}
    first = {solver: timing.timed(call) for solver, call in calls.items()}
    times = timing.interleave(calls, rounds=3)

    def row(solver: str) -> reporting.Row:
        (points, evaluations), first_call = first[solver]
        directions = np.clip(points - jax.vmap(jax.grad(fun))(points), lower, upper) - points
        # jaxopt stops on the largest entry of the direction, and is judged by that looser measure.
        order = 2 if solver == "minimize" else np.inf
        return {
            "problem": name,
            "solver": solver,
            "solved": int(np.sum(np.linalg.norm(directions, order, axis=1) <= TOL)),
            "seconds": float(np.median(times[solver])),
            "/ minimize's": timing.ratio(times, solver, "minimize"),
            "mean evaluations": float(np.mean(evaluations)),
            "most": int(np.max(evaluations)),
            "first call, s": first_call,
        }

    return [row(solver) for solver in solvers]


def main() -> None:
    output = reporting.parser(__doc__, "benchmarks").parse_args().output
    jax.config.update("jax_enable_x64", True)
    saved = Saved(output / "many_starts.jsonl")
    rows = [row for name in PROBLEMS for row in saved.get(name, functools.partial(compare, name))]
    reporting.report(rows, output / "many_starts.csv")


if __name__ == "__main__":
    main()
