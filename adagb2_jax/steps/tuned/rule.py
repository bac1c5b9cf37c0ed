"""The rule: when to probe, the probe itself, and the step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.curvature.protocol import Model, Packable, build_packed
from adagb2_jax.settings import scheduled_rate
from adagb2_jax.steps.safeguard import propose
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.steps.tuned.estimate import Estimate, Probe
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.trees import Tree

# s^L has rate 1, and the right rate may be anything. So kappa_s is large enough for the flattest
# loss, and tau small enough for the steepest.
RADIUS_FACTOR, DECREASE_FRACTION = 1e30, 1e-20
# Every step is probed at first. Then the gaps grow by a step for each few that have passed.
_DENSE_PROBES, _STEPS_TO_WIDEN = 12, 6


class Probing(NamedTuple):
    """The state that only a probe changes.

    Attributes:
        orientation: -1 if the optimizer's updates point uphill, as those of `scale_by_adam` do.
        model: the state of the curvature model.
    """

    estimate: Estimate
    orientation: jax.Array
    last_probe: jax.Array
    model: Any


class TunedState(NamedTuple):
    """The state of `autotune`'s rule.

    Attributes:
        rate: that of the last step: the rate that was found, times the schedule.
        inner: the state of the optimizer that gives the direction.
    """

    rate: jax.Array
    inner: optax.OptState
    probing: Probing


@dataclasses.dataclass(frozen=True)
class Tuned(Packable):
    """The products serve the rate alone, so steps are admissible for B_k = 0."""

    optimizer: optax.GradientTransformation
    schedule: optax.ScalarOrSchedule
    model: Model
    probe_every: int

    def init(self, params: Tree) -> TunedState:
        dtype, inner = trees.scalar_dtype(params), self.optimizer.init(trees.widen(params))
        never = jnp.full((), -1, jnp.int32)
        probing = Probing(Estimate.none(dtype), jnp.ones((), dtype), never, self.model.init(params))
        return TunedState(jnp.zeros((), dtype), inner, probing)

    def choose(self, state: TunedState, problem: Subproblem) -> tuple[Tree, TunedState, Work]:
        count, old = problem.point.count, state.probing
        direction, inner = propose(self.optimizer, state.inner, problem)
        gap = jnp.clip(1 + (old.last_probe - _DENSE_PROBES) // _STEPS_TO_WIDEN, 1, self.probe_every)
        is_due = count - old.last_probe >= gap
        as_it_was = old, Work(jnp.int32(0), jnp.int32(0))
        probing, work = control.cond(
            control.in_any_lane(is_due),
            lambda: trees.select(is_due, self._probe(old, direction, problem), as_it_was),
            lambda: as_it_was,
            problem.gradient,
        )
        rate = probing.estimate.found_rate * scheduled_rate(self.schedule, count, state.rate.dtype)
        proposal = trees.scale(probing.orientation * rate, direction)
        step = problem.admit(proposal, RADIUS_FACTOR, DECREASE_FRACTION).step
        # A rate that is NaN must show, and `admit` would put s^L in its place.
        step = jax.tree.map(lambda s: jnp.where(jnp.isnan(rate), jnp.nan, s), step)
        return step, TunedState(rate, inner, probing), work

    def _probe(self, old: Probing, direction: Tree, problem: Subproblem) -> tuple[Probing, Work]:
        point, rate = problem.point, old.estimate.found_rate
        is_uphill = trees.dot(problem.gradient, direction) > 0
        orientation = jnp.where(rate > 0, old.orientation, jnp.where(is_uphill, -1, 1))

        # u is the direction as far as a step can follow it: cut to the box, and 0 where Delta is.
        def on_leaf(u: jax.Array, down: Any, up: Any, radius: jax.Array) -> jax.Array:
            u, known = orientation.astype(u.dtype) * u, rate.astype(u.dtype)
            room = jnp.where(u < 0, down, up)
            cut = jnp.where(known * jnp.abs(u) > jnp.abs(room), room / known, u)
            return jnp.where((radius == 0) | (room == 0), 0, cut)

        u = jax.tree.map(on_leaf, direction, *point.box.room(point.params), problem.radius)
        length = trees.wide_norm(u)
        operator, model = build_packed(self.model, old.model, point)
        image, cost = operator.product_at_bounds(u)
        probe = Probe(
            slope=jnp.abs(trees.dot(problem.gradient, u)),
            bend=jnp.abs(trees.dot(u, image)),
            length=length,
            size=trees.wide_norm(trees.widen(point.params)),
        )
        estimate = old.estimate.after(probe, point.count, point.count - old.last_probe)
        work = Work(1, cost).plus(Work(operator.products, operator.evaluations))
        return (
            Probing(estimate, orientation, point.count, model),
            Work(*(jnp.asarray(number, jnp.int32) for number in work)),
        )
