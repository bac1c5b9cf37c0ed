"""256 starts of a bounded 20-variable Rosenbrock function under vmap, beside jaxopt's LBFGSB."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing

SIZE, STARTS, TOL = 20, 256, 1e-6


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def compare(top: float) -> list[reporting.Row]:
    lower, upper = jnp.full(SIZE, -2.0), jnp.full(SIZE, top)
    starts = jax.random.uniform(jax.random.key(0), (STARTS, SIZE), minval=lower[0], maxval=top)
    peer = jaxopt.LBFGSB(rosenbrock, tol=TOL, maxiter=1000, implicit_diff=False)
    solvers = {
        "minimize": lambda x: ab.minimize(rosenbrock, x, lower=lower, upper=upper, tol=TOL).x,
        "jaxopt": lambda x: peer.run(x, bounds=(lower, upper)).params,
    }
    jax.clear_caches()
    batched = {name: jax.jit(jax.vmap(solver)) for name, solver in solvers.items()}
    calls = {name: (lambda solve=solve: solve(starts)) for name, solve in batched.items()}
    first = {name: timing.seconds(call) for name, call in calls.items()}
    times = timing.interleave(calls, rounds=3)

    def solved(points: jax.Array, order: float) -> int:
        gradients = jax.vmap(jax.grad(rosenbrock))(points)
        directions = np.clip(points - gradients, -2.0, top) - points
        return int(np.sum(np.linalg.norm(directions, order, axis=1) <= TOL))

    # jaxopt stops on the largest entry of the direction, and is judged by that looser measure.
    return [
        {
            "box": f"[-2, {top}]",
            "solver": name,
            "solved": solved(calls[name](), np.inf if name == "jaxopt" else 2),
            "seconds": float(np.median(times[name])),
            "first call, s": first[name],
            "times faster than jaxopt": timing.ratio(times, "jaxopt", name),
        }
        for name in solvers
    ]


def main() -> None:
    output = reporting.parser(__doc__, "benchmarks").parse_args().output
    jax.config.update("jax_enable_x64", True)
    # The minimum is on the boundary of the first box, and inside the second.
    reporting.report([*compare(0.8), *compare(2.0)], output / "many_starts.csv")


if __name__ == "__main__":
    main()
