"""256 starts of bounded functions of 20 variables under vmap, beside jaxopt's LBFGSB."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing

SIZE, STARTS, TOL = 20, 256, 1e-6
ORDER = np.arange(SIZE)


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


PROBLEMS = {
    "Rosenbrock, [-2, 2]": (rosenbrock, -2, 2),
    "Rosenbrock, [-1.5, 0.8 or 2]": (rosenbrock, -1.5, np.where(ORDER % 3 == 0, 0.8, 2)),
    "Dixon-Price, [-2, 0.9]": (dixon_price, -2, 0.9),
    "Styblinski-Tang, [-2.5, 4]": (styblinski_tang, -2.5, 4),
    "logistic regression, [0, 1]": (logistic_regression, 0, 1),
}


def compare(name: str) -> reporting.Row:
    fun, *ends = PROBLEMS[name]
    lower, upper = (jnp.zeros(SIZE) + jnp.asarray(end) for end in ends)
    starts = jax.random.uniform(jax.random.key(0), (STARTS, SIZE), minval=lower, maxval=upper)
    peer = jaxopt.LBFGSB(fun, tol=TOL, maxiter=1000, implicit_diff=False)
    solvers: dict[str, Callable[[jax.Array], jax.Array]] = {
        "minimize": lambda x: ab.minimize(fun, x, lower=lower, upper=upper, tol=TOL).x,
        "jaxopt": lambda x: peer.run(x, bounds=(lower, upper)).params,
    }
    jax.clear_caches()
    batched = {solver: jax.jit(jax.vmap(solve)) for solver, solve in solvers.items()}
    calls = {solver: (lambda solve=solve: solve(starts)) for solver, solve in batched.items()}
    first = {solver: timing.timed(call) for solver, call in calls.items()}
    times = timing.interleave(calls, rounds=2)

    def solved(solver: str, order: float) -> int:
        points = first[solver][0]
        directions = np.clip(points - jax.vmap(jax.grad(fun))(points), lower, upper) - points
        return int(np.sum(np.linalg.norm(directions, order, axis=1) <= TOL))

    return {
        "problem": name,
        "solved": solved("minimize", 2),
        # jaxopt stops on the largest entry of the direction, and is judged by that looser measure.
        "jaxopt solved": solved("jaxopt", np.inf),
        "seconds": float(np.median(times["minimize"])),
        "times faster": timing.ratio(times, "jaxopt", "minimize"),
        "first call, s": first["minimize"][1],
        "jaxopt's first call, s": first["jaxopt"][1],
    }


def main() -> None:
    output = reporting.parser(__doc__, "benchmarks").parse_args().output
    jax.config.update("jax_enable_x64", True)
    reporting.report([compare(name) for name in PROBLEMS], output / "many_starts.csv")


if __name__ == "__main__":
    main()
