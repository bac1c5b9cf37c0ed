"""The rule: when to probe, and the step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.curvature.protocol import Model
from adagb2_jax.settings import scheduled_rate
from adagb2_jax.steps.direction import admissible_step, finite, propose, slope_terms
from adagb2_jax.steps.probe import probe
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.steps.tuned.estimate import Estimate
from adagb2_jax.vectors import Tree, control, trees

# The first steps are all probed. Then the gap grows by 1 every few steps. Both are empirical.
_DENSE_PROBES, _STEPS_TO_WIDEN = 12, 4
# At an unstable rate, a direction like SGD's would grow without limit before the next probe. So the
# rate is cut once the direction is this many times as long as at the last one.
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
    probe_every: int | jax.Array
    is_normalized: bool = False

    def init(self, params: Tree) -> TunedState:
        dtype, inner = trees.scalar_dtype(params), self.optimizer.init(trees.widen(params))
        never = jnp.full((), -1, jnp.int32)
        orientation, length = jnp.zeros((), dtype), jnp.zeros((), dtype)
        probing = Probing(Estimate.none(dtype), orientation, never, length, self.model.init(params))
        return TunedState(jnp.zeros((), dtype), inner, probing)

    def choose(self, state: TunedState, problem: Subproblem) -> tuple[Tree, TunedState, Work]:
        point, old = problem.point, state.probing
        direction, inner = propose(self.optimizer, state.inner, point, finite(point.grads))
        gap = jnp.clip(1 + (old.last_probe - _DENSE_PROBES) // _STEPS_TO_WIDEN, 1, self.probe_every)
        is_due = point.count - old.last_probe >= gap
        as_it_was = old, Work().as_arrays()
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
        step = admissible_step(point, problem.radius, direction, probing.orientation * rate)
        return step, TunedState(rate, inner, probing), work

    def _probe(self, old: Probing, direction: Tree, problem: Subproblem) -> tuple[Probing, Work]:
        point, rate = problem.point, old.estimate.found_rate
        slope = trees.total(trees.folded(slope_terms(finite(point.grads), direction)))
        seen = jnp.where(slope > 0, -1, jnp.where(slope < 0, 1, 0))
        orientation = jnp.where(old.orientation == 0, seen, old.orientation)
        found, model, work = probe(self.model, old.model, problem, direction, orientation, rate)
        estimate = old.estimate.after(found, point.count, point.count - old.last_probe)
        return Probing(estimate, orientation, point.count, old.length, model), work
