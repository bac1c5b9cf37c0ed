"""Each solver on one problem, under the same rules.

A solver may stop as soon as the criticality measure meets the tolerance, and its other stopping
tests are switched off. Whether it has succeeded is then judged here, from the point it returns.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import adagb2_jax as ab
from experiments.benchmarks.cutest.problems import Problem
from experiments.peers import compiling
from experiments.peers import solvers as peers

BUDGET = 10_000


class Answer(NamedTuple):
    x: Any
    evaluations: Any
    claims_success: Any


# A run can be timed twice, with compiling and without.
Run = Callable[[], Answer]
# Given a problem and a tolerance, ours return one run, and a peer one for each way to compile it.
Solver = Callable[[Problem, float], list[Run]]


def criticality(problem: Problem, x: Any, gradient: Any) -> float:
    return float(np.linalg.norm(np.clip(-gradient, problem.lower - x, problem.upper - x)))


def through_minimize(optimizer: Any = None, **options: Any) -> Solver:
    def prepare(problem: Problem, tol: float) -> list[Run]:
        def run() -> Answer:
            result = ab.minimize(
                problem.fun,
                problem.x0,
                lower=problem.lower,
                upper=problem.upper,
                optimizer=optimizer,
                tol=tol,
                max_evaluations=BUDGET,
                **options,
            )
            return Answer(result.x, result.num_evaluations, result.success)

        return [run]

    return prepare


def adagb2(curvature: Any = None, step: Any = None) -> Solver:
    return through_minimize(functools.partial(ab.adagb2, curvature=curvature, step=step))


class _Reached(Exception):
    """Stops SciPy as soon as it has evaluated a point that meets the tolerance."""


def scipy_solver(method: str, memory: int = peers.MEMORIES[0]) -> Solver:
    def prepare(problem: Problem, tol: float) -> list[Run]:
        def run(value_and_grad: Callable[..., Any]) -> Answer:
            calls, lowest = 0, np.inf

            def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
                nonlocal calls, lowest
                calls += 1
                value, gradient = value_and_grad(x)
                value, gradient = float(value), np.asarray(gradient)
                lowest = min(lowest, value)
                # A flat spot uphill is a trial point that the line search would turn down.
                is_lowest = value <= lowest + 1e-10 * max(1, abs(lowest))
                if is_lowest and criticality(problem, x, gradient) <= tol:
                    raise _Reached(x.copy())
                return value, gradient

            bounds = problem.lower, problem.upper
            try:
                found = peers.scipy_minimize(method, fun, problem.x0, bounds, BUDGET, memory)
            except _Reached as reached:
                return Answer(reached.args[0], calls, True)
            return Answer(found.x, calls, False)

        ways = compiling.each_way(jax.value_and_grad(problem.fun), low_effort=True)
        return [functools.partial(run, way) for way in ways]

    return prepare


def jaxopt_lbfgsb(problem: Problem, tol: float) -> list[Run]:
    solver = peers.jaxopt_lbfgsb(problem.fun, tol=0, memory=max(peers.MEMORIES))

    def solve(x0: jax.Array, bounds: tuple[jax.Array, jax.Array]) -> Answer:
        def is_rough(x: jax.Array, state: Any) -> jax.Array:
            return ab.criticality(x, state.grad, *bounds) > tol

        x, state = jax.lax.while_loop(
            lambda at: is_rough(*at) & (at[1].num_fun_eval < BUDGET),
            lambda at: tuple(solver.update(*at, bounds)),
            (x0, solver.init_state(x0, bounds)),
        )
        return Answer(x, state.num_fun_eval, jnp.isfinite(state.value) & ~is_rough(x, state))

    ways = compiling.each_way(solve, low_effort=True)
    return [functools.partial(way, problem.x0, (problem.lower, problem.upper)) for way in ways]


_CHECKED = ab.steps.newton_cg(check_values=True)
SOLVERS: dict[str, Solver] = {
    "minimize": through_minimize(),
    "no-values": adagb2(ab.curvature.hessian(), ab.steps.newton_cg()),
    "quasi-newton": through_minimize(quasi_newton=True),
    "lbfgs": adagb2(ab.curvature.lbfgs(memory_size=20), _CHECKED),
    "finite-difference": adagb2(ab.curvature.finite_difference(), _CHECKED),
    "sketch": adagb2(ab.curvature.sketch(), _CHECKED),
    "barzilai-borwein": adagb2(ab.curvature.barzilai_borwein()),
    "cauchy": adagb2(ab.curvature.hessian()),
    "first-order": adagb2(),
    **{f"L-BFGS-B-{pairs}": scipy_solver("L-BFGS-B", pairs) for pairs in peers.MEMORIES},
    "TNC": scipy_solver("TNC"),
    "jaxopt": jaxopt_lbfgsb,
}
