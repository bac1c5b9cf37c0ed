"""The rule: one pass over a large tree makes its step, and the sums that steer the next."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.curvature.protocol import Model
from adagb2_jax.point import Point
from adagb2_jax.steps.direction import admissible_step, finite, propose
from adagb2_jax.steps.steered import entries, leaves
from adagb2_jax.steps.steered.control import Control, Sums
from adagb2_jax.steps.steered.nadam import nadam
from adagb2_jax.steps.steered.shape import Shape
from adagb2_jax.steps.steered.state import SteeredState
from adagb2_jax.steps.steered.timing import Timing
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.entries import at_most

# Dropping the entries that lead uphill makes a step admissible with no sum, and stops momentum from
# overshooting (Liang et al., arXiv:2411.16085). But it biases the answer where the noise is skewed.
# So a tree that is small enough for more passes keeps them, once the run is long enough to tell.
# Only such a tree has a factor for each leaf.
_SMALL_TREE, _SHORT_RUN = 2**15, 200

# By name, since not every version of optax has them all.
_OWN_ITERATES = "ScheduleFreeState", "COCOBState", "MadgradState", "SAMState"


@dataclasses.dataclass(frozen=True)
class Steered:
    """Steps are admissible for B_k = 0. A `model` only gives the state its released layout."""

    optimizer: optax.GradientTransformation | None
    schedule: optax.ScalarOrSchedule
    model: Model | None
    num_steps: int | jax.Array | None = None

    def init(self, params: Tree) -> SteeredState:
        model = None if self.model is None else self.model.init(params)
        inner = self._optimizer(1, None).init(trees.widen(params))
        _warn_of_own_iterates(inner)
        return SteeredState.fresh(params, inner, model)

    def choose(self, state: SteeredState, problem: Subproblem) -> tuple[Tree, SteeredState, Work]:
        point, control, displacement = problem.point, state.control(), state.from_anchor()
        shape, dtype = Shape.of(point.params), state.rate.dtype
        counts = point.count, control.steps, control.forgotten
        timing = Timing.of(*counts, self.num_steps, self.schedule, shape, dtype)
        # A pressed entry's gradient never fades, and would take over a direction such as Muon's.
        is_pressed = point.box.is_pressed(point.params, point.grads)
        gradient = trees.zero_where(is_pressed, finite(point.grads))
        optimizer = self._optimizer(timing.time_scale, point.grads)
        direction, inner = propose(optimizer, state.inner, _shown(point, control), gradient)

        is_small = shape.num_entries <= _SMALL_TREE
        x, offsets = trees.widen(point.params), point.box.offsets(point.params)
        scalars = control, timing, control.cap(timing, shape), control.extrapolation(timing)
        widths, factors = point.box.widths(point.params), jax.tree.map(lambda _: 1.0, x)
        if is_small and len(jax.tree.leaves(x)) > 1:
            factors = leaves.factors(displacement, direction, widths, control)
        rows = jax.tree.map(
            functools.partial(_on_leaf, scalars, is_small),
            x,
            gradient,
            direction,
            displacement,
            widths,
            factors,
            *offsets,
        )
        wanted, *terms = jax.tree.transpose(jax.tree.structure(x), None, rows)

        radius = jax.tree.map(_radius, point.grads, is_pressed)
        keeps_uphill = is_small and timing.step >= _SHORT_RUN
        step = admissible_step(point, radius, wanted, jnp.ones((), dtype), keeps_uphill)
        # A schedule that is NaN must show. As a division, this also makes XLA's CPU compiler store
        # the step, which it would else compute once for x and again for the anchor.
        one = jnp.where(jnp.isnan(timing.decay), jnp.nan, jnp.ones((), dtype))
        step = jax.tree.map(lambda s: s / one.astype(s.dtype), step)
        # The TPU compiler would do the same, and then need a copy of x.
        stored = functools.partial(jax.tree.map, jax.lax.optimization_barrier)
        step = jax.lax.platform_dependent(step, tpu=stored, default=lambda step: step)

        trailing = functools.partial(_trailing, timing)
        displacement = jax.tree.map(trailing, point.params, displacement, step, *offsets)
        sums = _summed(terms, control, shape)
        rate = timing.decay * control.length / jnp.where(control.is_measuring, 1, control.scale)
        rate = jnp.where(control.is_measuring, state.rate, rate)
        state = state.holding(control.after(sums, timing, shape))
        return step, state._replace(rate=rate, inner=inner, displacement=displacement), Work()

    def _optimizer(self, time_scale: jax.Array | int, grads: Tree) -> optax.GradientTransformation:
        return nadam(time_scale, grads) if self.optimizer is None else self.optimizer


def _warn_of_own_iterates(inner: optax.OptState) -> None:
    """It is no error, since states that were saved with such an optimizer must still open."""

    def keeps_them(node: Any) -> bool:
        return type(node).__name__ in _OWN_ITERATES

    for node in filter(keeps_them, jax.tree.leaves(inner, is_leaf=keeps_them)):
        warnings.warn(
            f"steer cannot follow an optimizer with a {type(node).__name__}. Its updates lead to "
            "iterates of its own, and are no direction, so the run will end too high. Give steer a "
            "plain one, such as optax.adamw(1.0). For a run with no schedule, use ab.averaged.",
            stacklevel=4,
        )


def _shown(point: Point, control: Control) -> Point:
    """The optimizer sees x = 0 until its sign is known, since weight decay could hide the sign."""
    is_hidden = control.orientation == 0
    params = jax.tree.map(lambda x: jnp.where(is_hidden, 0, x), point.params)
    return dataclasses.replace(point, params=params)


def _radius(g: jax.Array, is_pressed: jax.Array) -> jax.Array:
    """Stands in for Delta at less cost: it is at least |s^L|, and 0 for a pressed entry.

    Where g is 0, so is Delta. But weights decay there too, which is outside the paper.
    """
    return jnp.where(is_pressed, 0, jnp.where(g == 0, 1, at_most(jnp.abs(g), 1)))


def _on_leaf(
    scalars: Any,
    is_small: bool,
    x: jax.Array,
    g: jax.Array,
    u: jax.Array,
    moved: jax.Array,
    width: jax.Array,
    factor: Any,
    down: Any,
    up: Any,
) -> tuple[jax.Array, ...]:
    """The step that is wanted, and the terms of `Sums`."""
    control, timing, cap, extrapolation = _like(scalars, x)
    down, up = jnp.asarray(down, x.dtype), jnp.asarray(up, x.dtype)
    fixed = jax.lax.stop_gradient((x, moved, width))
    common, own = entries.step_lengths(*fixed, control, timing, cap)
    common *= jnp.asarray(factor, x.dtype)
    # An entry that travels on its own says nothing of the common length. One with no gradient
    # stays with that length, or its own weight decay would speed it up.
    is_on_its_own = (own > common) & (g != 0)
    step = entries.wanted_step(
        fixed[0], g, u, jnp.where(is_on_its_own, own, common), control, timing
    )
    step = jnp.where(u == 0, 0, step + extrapolation * fixed[1])

    # A frozen entry's g may be NaN. Were |p| taken from p, the TPU compiler would store p.
    abstains = is_on_its_own | (moved == 0)
    p, magnitude = (jnp.where(abstains, 0, v) for v in (-g * moved, jnp.abs(g) * jnp.abs(moved)))
    is_uphill = (control.orientation == 0) & (g * u > 0)
    square = u * jnp.where(is_uphill, -u, u)
    # The step that measures has no p, and sums |g| in its place; see `Sums`. It leaves out frozen
    # entries, but not those of a large tree's matrices, where that would take a GPU one more pass.
    pull = jnp.where(u == 0, 0, jnp.abs(g)) if is_small or x.ndim < 2 else jnp.abs(g)
    if x.ndim < 2:
        p = jnp.where(control.is_measuring, pull, p)
    else:
        magnitude = jnp.where(control.is_measuring, pull, magnitude)
    if is_small:
        # An adapter's first factor has no gradient at first, but it tells the size all the same.
        is_sized = ((u != 0) | (control.is_measuring & (g == 0))) & (width > 0)
        rest = [square, u != 0, jnp.where(is_sized, x * x, 0), is_sized]
    else:
        # XLA's GPU compiler stores whatever two terms share, and reads it in a second kernel. So u
        # enters only one, each asks in its own way whether an entry has moved, and frozen weights
        # count toward the size.
        square = jnp.where(control.is_measuring | (jnp.abs(moved) > 0), square, 0)
        rest = [square, moved != 0, x * x]
    terms = (term.astype(x.dtype) for term in (p, magnitude, *rest))
    return entries.short_of_bounds(step, down, up), *terms


def _summed(terms: list[Tree], control: Control, shape: Shape) -> Sums:
    terms = jax.lax.stop_gradient(terms)
    if shape.num_entries <= _SMALL_TREE:
        return Sums(*trees.totals(*terms))
    totals = trees.fast_totals(*terms)
    everything = jnp.full_like(totals[0], float(shape.num_entries))
    sums = Sums._make([*totals, everything])
    return sums._replace(moving=jnp.where(control.is_measuring, everything, sums.moving))


def _trailing(
    timing: Timing, leaf: jax.Array, moved: jax.Array, step: jax.Array, down: Any, up: Any
) -> jax.Array:
    x, eps = trees.widen(leaf), float(jnp.finfo(leaf.dtype).eps)
    return entries.next_displacement(x, moved, step, down, up, _like(timing, x), eps)


def _like(scalars: Any, leaf: jax.Array) -> Any:
    """The floats among `scalars` in the dtype of `leaf`."""

    def cast(value: jax.Array) -> jax.Array:
        return value.astype(leaf.dtype) if jnp.issubdtype(value.dtype, jnp.floating) else value

    return jax.tree.map(cast, scalars)
