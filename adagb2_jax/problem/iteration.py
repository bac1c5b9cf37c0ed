"""One run of an optax optimizer, and one iteration of it, for `minimize` and `monte_carlo`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import REQUEST, Goal, Request, Trial
from adagb2_jax.optimizer import Adagb2State, last_trial
from adagb2_jax.oracles.protocol import Draw, wrap_key
from adagb2_jax.problem.definition import Problem
from adagb2_jax.problem.optimizers import evaluations_between, has_refused_its_rate
from adagb2_jax.problem.status import Status
from adagb2_jax.vectors import Tree, trees


class Run(NamedTuple):
    """A run at x_k, with the oracle's answer there. A checkpoint stores these fields by name.

    Attributes:
        key_data: the run's own key. Sample k uses it folded with k, and nothing else.
        status: `MAX_STEPS` for as long as nothing else has stopped the run.
        carried: among many seeds, the arrays of this one's start that are no variables.
    """

    x: Tree
    value: jax.Array
    grads: Tree
    criticality: jax.Array
    opt_state: optax.OptState
    draw: Draw
    key_data: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array
    carried: Any = None

    @property
    def is_running(self) -> jax.Array:
        return self.status == Status.MAX_STEPS.value

    def stop_if(self, condition: jax.Array, status: Status) -> "Run":
        stops = self.is_running & condition
        return self._replace(status=jnp.where(stops, status.value, self.status))

    def key(self, index: jax.Array | int) -> jax.Array:
        return jax.random.fold_in(wrap_key(self.key_data), index)


def start(problem: Problem, optimizer: Any, key: jax.Array) -> Run:
    """Step 0, and the first evaluation. With no `optimizer`, the caller fills in its state."""
    x = problem.start
    draw = problem.oracle.init(problem.packing.unpack(x))
    value, grads, draw = problem.sample(draw, x, jax.random.fold_in(key, 0))
    run = Run(
        x=x,
        value=value,
        grads=grads,
        criticality=problem.box.criticality(x, grads),
        opt_state=None if optimizer is None else optimizer.init(x),
        draw=draw,
        key_data=jax.random.key_data(key),
        num_steps=jnp.zeros((), jnp.int32),
        num_evaluations=jnp.ones((), jnp.int32),
        status=jnp.asarray(Status.MAX_STEPS.value, jnp.int32),
    )
    run = run.stop_if(problem.box.is_empty(), Status.INVALID_BOUNDS)
    return run.stop_if(~(jnp.isfinite(value) & jnp.isfinite(run.criticality)), Status.NOT_FINITE)


def advance(problem: Problem, optimizer: Any, run: Run, goal: Goal | None = None) -> Run:
    """Steps 1 to 3, and the evaluation at the new point. A stopped run keeps its point."""
    loss = problem.value_fn(run.x, run.draw)

    # optax's line searches know no bounds, and refuse any keyword that value_fn does not name.
    def value_fn(params: Tree, driver_request: Request | None = None) -> jax.Array:
        return loss(problem.box.project(params))

    keywords = {"value": run.value, "grad": run.grads, "value_fn": value_fn}
    keywords |= request(problem, run.opt_state, run.draw, goal)
    updates, opt_state = optimizer.update(run.grads, run.opt_state, run.x, **keywords)
    run = run.stop_if(has_refused_its_rate(opt_state), Status.INVALID_BOUNDS)
    cost = evaluations_between(run.opt_state, opt_state)
    trial = last_trial(opt_state) if problem.is_deterministic else None
    if trial is None:
        # Projecting changes nothing after adagb2, and makes any other optimizer a projected one.
        x = problem.box.project(optax.apply_updates(run.x, updates))
        x = trees.select(run.is_running, x, run.x)
        value, grads, draw = problem.sample(run.draw, x, run.key(run.draw.count))
        cost += 1
    else:
        x, value, grads = trees.cast_like(tuple(trial), (run.x, run.value, run.grads))
        # Only an optimizer that was not given the bounds leaves the box.
        distance = trees.largest(trees.widen(optax.tree.sub(problem.box.project(x), x)))
        run, draw = run.stop_if(distance > 0, Status.INVALID_BOUNDS), run.draw
    evaluations = run.num_evaluations + jnp.where(run.is_running, cost, 0)
    run = run._replace(opt_state=opt_state, draw=draw, num_evaluations=evaluations)
    return arrive(problem, run, Trial(x, value, grads))


def arrive(problem: Problem, run: Run, at: Trial) -> Run:
    """Takes the step to `at`, or stops the run if the loss or its gradient is not finite there."""
    criticality = problem.box.criticality(at.params, at.gradient)
    moves = run.is_running & jnp.isfinite(at.loss) & jnp.isfinite(criticality)
    return run._replace(
        x=trees.select(moves, at.params, run.x),
        value=jnp.where(moves, at.loss, run.value),
        grads=at.gradient,
        criticality=jnp.where(moves, criticality, run.criticality),
        num_steps=run.num_steps + moves.astype(jnp.int32),
    ).stop_if(~moves, Status.NOT_FINITE)


def request(
    problem: Problem,
    state: optax.OptState,
    draw: Draw,
    goal: Goal | None = None,
    stand_in: Any = None,
) -> dict[str, Any]:
    """The keyword by which a driver speaks to an adagb2, if the optimizer holds one."""
    if not trees.nodes_of(state, Adagb2State):
        return {}
    args = problem.oracle.sampled_args(draw, *problem.args)
    key = None if problem.is_deterministic else draw.key
    return {REQUEST: Request(args, key, goal, stand_in)}
