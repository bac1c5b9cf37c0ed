"""The rule: the direction, the sums that steer its rate, the first probes, and the step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.box.alignment import has_masked_parts
from adagb2_jax.curvature import hessian
from adagb2_jax.curvature._autodiff import REFUSALS
from adagb2_jax.curvature.protocol import Model
from adagb2_jax.point import Point
from adagb2_jax.settings import scheduled_rate
from adagb2_jax.steps.direction import admissible_step, finite, propose, rises
from adagb2_jax.steps.probe import probe
from adagb2_jax.steps.steered.pace import Pace, Sums
from adagb2_jax.steps.steered.start import Probes
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import Tree, control, trees


class SteeredState(NamedTuple):
    """The state of `steer`'s rule.

    Attributes:
        rate: that of the last step, with the schedule.
        started_by_gamma: whether the curvature has set the start, and not gradients alone. It is
            known from the fifth step on or, if x0 is 0, within the warm-up.
        inner: the state of the optimizer that gives the direction.
        displacement: x - x0, as the sum of the steps.
        orientation: the sum of -g'u over the warm-up, whose sign turns the direction downhill.
    """

    rate: jax.Array
    started_by_gamma: jax.Array
    inner: optax.OptState
    displacement: Tree
    orientation: jax.Array
    pace: Pace
    probes: Probes


@dataclasses.dataclass(frozen=True)
class Steered:
    """Steps are admissible for B_k = 0. A `model` of None is the Hessian, if there is one."""

    optimizer: optax.GradientTransformation
    schedule: optax.ScalarOrSchedule
    model: Model | None

    def init(self, params: Tree) -> SteeredState:
        dtype = trees.scalar_dtype(params)
        return SteeredState(
            rate=jnp.zeros((), dtype),
            started_by_gamma=jnp.zeros((), bool),
            inner=self.optimizer.init(trees.widen(params)),
            displacement=trees.working_zeros(params),
            orientation=jnp.zeros((), dtype),
            pace=Pace.none(dtype),
            probes=Probes.none(dtype, (self.model or hessian()).init(params)),
        )

    def choose(self, state: SteeredState, problem: Subproblem) -> tuple[Tree, SteeredState, Work]:
        point = problem.point
        # A pressed entry's gradient never fades, and would take over a direction such as Muon's.
        is_pressed = point.box.is_pressed(point.params, point.grads)
        gradient = trees.zero_where(is_pressed, finite(point.grads))
        direction, inner = propose(self.optimizer, state.inner, point, gradient)
        sums = _sums(point, gradient, direction, is_pressed, state.displacement)
        orientation = state.orientation - jnp.where(state.pace.is_warming_up, sums.rise, 0)
        sign = jnp.where(orientation < 0, -1, 1).astype(orientation.dtype)

        decay = scheduled_rate(self.schedule, point.count, state.rate.dtype)
        moves = (sums.norm > 0) & (sums.norm < jnp.inf) & (decay > 0) & (orientation != 0)
        probes, work = jax.lax.stop_gradient(self._probes(state, problem, direction, sign, moves))
        pace = trees.select(moves, state.pace.after(sums, decay, probes.gamma_length()), state.pace)
        rate = decay * jnp.where(moves, pace.rate(sums.norm), 0)

        # Where g is 0, so is Delta. But weights decay there too, which is outside the paper.
        radius = jax.tree.map(lambda g, r: jnp.where(g == 0, 1, r), point.grads, problem.radius)
        step = admissible_step(point, radius, direction, sign * rate)
        # The jump from a start outside the box is no part of the way.
        is_outside = jax.tree.map(jnp.not_equal, point.box.project(point.params), point.params)
        displacement = trees.add(state.displacement, trees.zero_where(is_outside, step))
        by_gamma = pace.trusts(probes.gamma_length())
        new = SteeredState(rate, by_gamma, inner, displacement, orientation, pace, probes)
        return step, new, work

    def _probes(
        self, state: SteeredState, problem: Subproblem, direction: Tree, sign: Any, moves: jax.Array
    ) -> tuple[Probes, Work]:
        point, old, index = problem.point, state.probes, state.pace.steps
        is_due, as_it_was = moves & old.which_is_due(index).any(), (old, Work().as_arrays())
        if self.model is None and point.keyword("value_fn") is None:
            return as_it_was

        def probed() -> tuple[Probes, Work]:
            model = self.model or hessian()
            found, model_state, work = probe(model, old.model, problem, direction, sign, rate=0)
            return trees.select(is_due, (old.after(found, index, model_state), work), as_it_was)

        try:
            return control.cond(control.in_any_lane(is_due), probed, lambda: as_it_was, point.grads)
        except REFUSALS:
            if not self._can_do_without_probes(point):
                raise
            return as_it_was

    def _can_do_without_probes(self, point: Point) -> bool:
        """In a group of `optax.partition`, or if the loss has a value but no second derivative."""
        if has_masked_parts(point.params):
            return True
        if self.model is not None:
            return False
        jax.eval_shape(point.value_fn("steer"), point.params)  # A fault of its own raises here.
        return True


def _sums(point: Point, gradient: Tree, direction: Tree, is_pressed: Tree, moved: Tree) -> Sums:
    u = trees.zero_where(is_pressed, direction)
    # Frozen weights do not count toward the size.
    x = jax.tree.map(lambda x, u: jnp.where(u == 0, 0, x), trees.widen(point.params), direction)
    terms = rises(gradient, moved), rises(gradient, u), trees.multiply(u, u), trees.multiply(x, x)
    pull, rise, uu, xx = trees.totals(*jax.lax.stop_gradient(terms))
    return Sums(-pull, rise, jnp.sqrt(uu), jnp.sqrt(xx))
