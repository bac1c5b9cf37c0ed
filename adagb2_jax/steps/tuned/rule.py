"""The rule: when to probe, the probe itself, and the step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.curvature.protocol import Model, build_packed
from adagb2_jax.settings import scheduled_rate
from adagb2_jax.steps.safeguard import propose
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.steps.tuned.estimate import Estimate, Probe
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.entries import clip
from adagb2_jax.vectors.packing import Packing
from adagb2_jax.vectors.trees import Tree

# s^L has rate 1, and the right rate may be anything. So kappa_s is large enough for the flattest
# loss, and tau small enough for the steepest.
RADIUS_FACTOR, DECREASE_FRACTION = 1e30, 1e-20
# Every step is probed at first. Then the gaps grow by a step for each few that have passed.
_DENSE_PROBES, _STEPS_TO_WIDEN = 12, 4
# Where a rate is unstable, a direction like SGD's would grow without limit before the next probe.
_GREATEST_STRETCH = 4.0


class Probing(NamedTuple):
    """The state that only a probe changes.

    Attributes:
        orientation: 1 if the optimizer's first update pointed downhill, and -1 if uphill, as that
            of `scale_by_adam` does; 0 until one has had a slope.
        length: that of the optimizer's update at the last probe, if that is watched.
        model: the state of the curvature model.
    """

    estimate: Estimate
    orientation: jax.Array
    last_probe: jax.Array
    length: jax.Array
    model: Any


class TunedState(NamedTuple):
    """The state of `autotune`'s rule.

    Attributes:
        rate: that of the last step: the rate that was found, times the schedule, or less if the
            direction had grown much longer than at the last probe.
        inner: the state of the optimizer that gives the direction.
    """

    rate: jax.Array
    inner: optax.OptState
    probing: Probing


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The products serve the rate alone, so steps are admissible for B_k = 0.

    Only a probe packs the leaves. Any other step has a sum or two, which cost less than the copies.

    Attributes:
        is_normalized: whether the direction is known to stay bounded, as Adam's does. Its length
            then needs no watching.
    """

    optimizer: optax.GradientTransformation
    schedule: optax.ScalarOrSchedule
    model: Model
    probe_every: int
    is_normalized: bool = False

    def init(self, params: Tree) -> TunedState:
        dtype, inner = trees.scalar_dtype(params), self.optimizer.init(trees.widen(params))
        never = jnp.full((), -1, jnp.int32)
        orientation, length = jnp.zeros((), dtype), jnp.zeros((), dtype)
        probing = Probing(Estimate.none(dtype), orientation, never, length, self.model.init(params))
        return TunedState(jnp.zeros((), dtype), inner, probing)

    def choose(self, state: TunedState, problem: Subproblem) -> tuple[Tree, TunedState, Work]:
        point, old = problem.point, state.probing
        direction, inner = propose(self.optimizer, state.inner, point, _finite(point.grads))
        gap = jnp.clip(1 + (old.last_probe - _DENSE_PROBES) // _STEPS_TO_WIDEN, 1, self.probe_every)
        is_due = point.count - old.last_probe >= gap
        as_it_was = old, Work(jnp.int32(0), jnp.int32(0))
        probing, work = control.cond(
            control.in_any_lane(is_due),
            lambda: trees.select(is_due, self._probe(old, direction, problem), as_it_was),
            lambda: as_it_was,
            point.grads,
        )
        decay = scheduled_rate(self.schedule, point.count, state.rate.dtype)
        rate = probing.estimate.found_rate * decay
        if not self.is_normalized:
            length = jnp.sqrt(trees.total(trees.folded(trees.multiply(direction, direction))))
            probing = probing._replace(length=jnp.where(is_due, length, old.length))
            longest = _GREATEST_STRETCH * probing.length
            rate *= jnp.where((length > longest) & (longest > 0), longest / length, 1)
        step = _admissible_step(problem, direction, probing.orientation * rate)
        return step, TunedState(rate, inner, probing), work

    def _probe(self, old: Probing, direction: Tree, problem: Subproblem) -> tuple[Probing, Work]:
        user, rate = problem.point, old.estimate.found_rate
        others = user.grads, user.box.lower, user.box.upper
        packing = Packing.of(user.params, *others)
        point = user.packed(packing)
        gradient = _finite(point.grads)
        rise = trees.dot(gradient, packing.pack(direction))
        seen = jnp.where(rise > 0, -1, jnp.where(rise < 0, 1, 0))
        orientation = jnp.where(old.orientation == 0, seen, old.orientation)

        # u is the direction as far as a step can follow it: cut to the box, and 0 where Delta is.
        def on_leaf(u: jax.Array, down: Any, up: Any, radius: jax.Array) -> jax.Array:
            u, known = orientation.astype(u.dtype) * u, rate.astype(u.dtype)
            room = jnp.where(u < 0, down, up)
            cut = jnp.where(known * jnp.abs(u) > jnp.abs(room), room / known, u)
            return jnp.where((radius == 0) | (room == 0), 0, cut)

        # A packed u would reach the loss as slices, and each slice is compiled by itself.
        room = user.box.room(user.params)
        u = packing.pack(jax.tree.map(on_leaf, direction, *room, problem.radius))
        operator, model = build_packed(self.model, old.model, point)
        image, cost = operator.product_at_bounds(u)
        probe = Probe(
            slope=jnp.abs(trees.dot(gradient, u)),
            bend=trees.total(jax.tree.map(jnp.abs, trees.multiply(u, image))),
            length=trees.wide_norm(u),
            size=trees.wide_norm(trees.widen(point.params)),
        )
        estimate = old.estimate.after(probe, point.count, point.count - old.last_probe)
        work = Work(1, cost).plus(Work(operator.products, operator.evaluations))
        return (
            Probing(estimate, orientation, point.count, old.length, model),
            Work(*(jnp.asarray(number, jnp.int32) for number in work)),
        )


def _finite(grads: Tree) -> Tree:
    return jax.tree.map(lambda g: jnp.where(jnp.isinf(g), jnp.sign(g), g), grads)


def _admissible_step(problem: Subproblem, direction: Tree, rate: jax.Array) -> Tree:
    """rate u within the limits; if that leads uphill, only those of its entries that lead down.

    Delta is at least |s^L|, so a step is admissible if it gains what tau Delta downhill would.
    """
    point = problem.point
    leaves = direction, point.grads, problem.radius, *point.box.offsets(point.params)

    def limited(s: jax.Array, radius: jax.Array, down: Any, up: Any) -> jax.Array:
        return clip(clip(s, down, up), -RADIUS_FACTOR * radius, RADIUS_FACTOR * radius)

    def surplus(u: jax.Array, g: jax.Array, radius: jax.Array, down: Any, up: Any) -> jax.Array:
        # The step with every sign turned, or XLA would store it for `on_leaf`, in one more pass.
        way_back = limited(-rate.astype(u.dtype) * u, radius, -up, -down)
        return jnp.where(radius == 0, 0, g * way_back - DECREASE_FRACTION * jnp.abs(g) * radius)

    # Besides its meaning, the selection keeps XLA from storing each term for a library's sum.
    surpluses = trees.folded(jax.tree.map(surplus, *leaves))
    gains_enough = trees.total([jnp.where(jnp.isnan(s), -jnp.inf, s) for s in surpluses]) > 0
    fraction = jnp.where(jnp.isnan(rate), rate, DECREASE_FRACTION)  # A rate that is NaN must show.

    def on_leaf(u: jax.Array, g: jax.Array, radius: jax.Array, down: Any, up: Any) -> jax.Array:
        s = limited(rate.astype(u.dtype) * u, radius, down, up)
        least = fraction.astype(u.dtype) * radius
        is_kept = (gains_enough & (radius > 0)) | (jnp.where(g > 0, -s, s) >= least)
        return jnp.where(is_kept, s, jnp.where(g > 0, -least, least))

    return jax.tree.map(on_leaf, *leaves)
