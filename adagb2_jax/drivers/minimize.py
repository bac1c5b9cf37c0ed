"""One call that solves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Goal
from adagb2_jax.drivers import certificate, defaults, loop
from adagb2_jax.drivers.problem import OptimizerFactory, Problem, as_start
from adagb2_jax.drivers.status import Status
from adagb2_jax.oracles.protocol import Oracle, as_key, as_oracle
from adagb2_jax.settings import check_count, check_number
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.trees import Tree

_IDLE_STEPS = 25


class Result(NamedTuple):
    """What `minimize` found. Under `vmap` each field gains a leading axis.

    Attributes:
        x: the last point, which is inside the box.
        value: the loss at `x`; with a key, its mean over fresh samples.
        criticality: ||P(x - G) - x|| at `x`; with a key, an upper estimate of it.
        success: whether `criticality` met the tolerance.
        status: a `Status`, as an int32 array.
        num_steps: the steps taken.
        num_evaluations: values, gradients and Hessian-vector products, one each.
    """

    x: Tree
    value: jax.Array
    criticality: jax.Array
    success: jax.Array
    status: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array

    @property
    def message(self) -> str:
        """Why the run stopped, and what to try; a line for each status in a batch of runs."""
        return "\n".join(Status(code).message for code in sorted(set(self.status.ravel().tolist())))


def minimize(
    fun: Callable[..., jax.Array] | Oracle,
    x0: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    args: tuple[Any, ...] = (),
    optimizer: OptimizerFactory | None = None,
    key: jax.Array | None = None,
    tol: float | None = None,
    max_steps: int = 10_000,
    max_evaluations: int = 100_000,
) -> Result:
    """Minimizes `fun` over a box, in one compiled loop that works under `jit` and `vmap`.

    It stops when ||P(x - G) - x|| <= `tol`, or when a budget is spent. `fun` is only ever
    evaluated inside the box.

    With a key, success means this: 1,024 fresh gradients were drawn at the returned point, and
    the measure is at most `tol` for every gradient within three standard errors of their mean,
    entry by entry. That cannot see a bias of the oracle, or events much rarer than 1 in 300.

    Args:
        fun: `fun(params, *args)`. With a key, `fun(params, key, *args)` or an oracle.
        x0: the start, which is projected: a number, a list, an array or a pytree.
        lower: as for `adagb2`.
        upper: as for `adagb2`.
        args: further arguments of `fun`. Pass large arrays here, so that they are not compiled in.
        optimizer: called as `optimizer(lower=..., upper=...)`, it returns an optax transformation.
            None is `adagb2` with `curvature.hessian()` and `steps.newton_cg(check_values=True)`.
        key: a JAX key, which makes the problem stochastic.
        tol: None is 1e-6 in float64, 1e-4 in float32, and 1e-2 in half precision or with a key.
        max_steps: the most steps.
        max_evaluations: the most values, gradients and Hessian-vector products.

    Example:
        >>> import jax.numpy as jnp, adagb2_jax as ab
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = ab.minimize(rosenbrock, [-1, 1], upper=[0.5, 2])
        >>> print(result.x.round(3), result.success)
        [0.5  0.25] True
    """
    if key is None and isinstance(fun, Oracle):
        raise ValueError("An oracle draws random samples: also pass key=jax.random.key(0).")
    oracle = as_oracle(fun, takes_key=key is not None)
    x0 = as_start(x0)
    if tol is None:
        tol = defaults.tolerance(x0, stochastic=key is not None)
    check_number("tol", tol, at_least=0)
    for name, budget in ("max_steps", max_steps), ("max_evaluations", max_evaluations):
        if is_concrete(budget):
            check_count(name, budget.item() if isinstance(budget, jax.Array) else budget)
    optimizer = defaults.solver if optimizer is None else optimizer
    problem = Problem.of(oracle, x0, lower, upper, args, optimizer)
    return _solve(
        problem, x0, None if key is None else as_key(key), tol, max_steps, max_evaluations
    )


class _Search(NamedTuple):
    """A run, how long its point has not changed, and the fewest evaluations that a step took."""

    run: loop.Run
    idle_steps: jax.Array
    cheapest_step: jax.Array


@jax.jit
def _solve(
    problem: Problem,
    x0: Tree,
    key: jax.Array | None,
    tol: Any,
    max_steps: Any,
    max_evaluations: Any,
) -> Result:
    run = loop.start(problem, x0, as_key(jax.random.key(0)) if key is None else key)
    tol = jnp.asarray(tol, run.criticality.dtype)
    max_steps, max_evaluations = (jnp.asarray(n, jnp.int32) for n in (max_steps, max_evaluations))
    search = _Search(run, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))
    solve = _solve_exactly if key is None else _solve_in_stages
    run = solve(problem, search, tol, max_steps, max_evaluations)
    run = run.stop_if(run.num_steps < max_steps, Status.MAX_EVALUATIONS)
    return Result(
        x=run.x,
        value=run.value,
        criticality=run.criticality,
        success=run.status == Status.CONVERGED.value,
        status=run.status,
        num_steps=run.num_steps,
        num_evaluations=run.num_evaluations,
    )


def _solve_exactly(
    problem: Problem, search: _Search, tol: jax.Array, max_steps: jax.Array, budget: jax.Array
) -> loop.Run:
    def judge(search: _Search) -> _Search:
        run = search.run.stop_if(search.run.criticality <= tol, Status.CONVERGED)
        return search._replace(run=run.stop_if(search.idle_steps >= _IDLE_STEPS, Status.STALLED))

    return control.while_loop(
        lambda search: _can_step(search, max_steps, budget),
        lambda search: judge(_step(problem, search, tol, budget)),
        judge(search),
        search.run.criticality,
    ).run


def _solve_in_stages(
    problem: Problem, search: _Search, tol: jax.Array, max_steps: jax.Array, budget: jax.Array
) -> loop.Run:
    """Stages grow by a quarter, which keeps both the cost of the checks and their number low."""
    step_budget = budget - jnp.minimum(certificate.NUM_SAMPLES, budget // 4)
    anchor = search.run.criticality

    def stage(carry: tuple[_Search, jax.Array]) -> tuple[_Search, jax.Array]:
        taken = carry[0].run.num_steps
        end = taken + jnp.minimum(jnp.maximum(taken // 4, 64), max_steps - taken)
        search = control.while_loop(
            lambda search: _can_step(search, end, step_budget),
            lambda search: _step(problem, search, tol, step_budget),
            carry[0],
            anchor,
        )
        run, mean_value = certificate.certify(problem, search.run, tol, budget)
        return search._replace(run=run), mean_value

    # The run keeps its own sample's value to the end, since the next step is judged against it.
    search, mean_value = control.while_loop(
        lambda carry: _can_step(carry[0], max_steps, step_budget),
        stage,
        (search, search.run.value),
        anchor,
    )
    return search.run._replace(value=mean_value)


def _can_step(search: _Search, max_steps: jax.Array, budget: jax.Array) -> jax.Array:
    run = search.run
    can_pay = budget - run.num_evaluations >= jnp.maximum(search.cheapest_step, 1)
    return run.is_running & (run.num_steps < max_steps) & can_pay


def _step(problem: Problem, search: _Search, tol: jax.Array, budget: jax.Array) -> _Search:
    before = search.run
    run = loop.advance(problem, before, Goal(tol, budget - before.num_evaluations - 1))
    is_idle = trees.every(jax.tree.map(jnp.equal, run.x, before.x))
    cost = run.num_evaluations - before.num_evaluations
    cheapest = jnp.where(before.num_steps == 0, cost, jnp.minimum(search.cheapest_step, cost))
    return _Search(run, jnp.where(is_idle, search.idle_steps + 1, 0), cheapest)
