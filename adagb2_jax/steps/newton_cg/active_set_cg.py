"""Preconditioned, truncated conjugate gradients (Steihaug 1983) with an active set for the limits.

CG runs on the free entries, and takes full steps even past a limit. Once the violation exceeds CG's
own remaining error, those entries are projected onto their limits and held, and CG restarts. The
projection can raise the model, by adding errors of high curvature. But CG removes those first,
whereas a search along the projected step would hardly move. So the model need not fall in each
iteration, and the best feasible point is returned. Held entries are released once the gradient that
leads them inward is larger than that of the free entries, as in Dostál's proportioning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.steps.subproblem import Work
from adagb2_jax.vectors import Tree, control, trees

# Away from the best point so far, a release could undo the last projection and start a cycle. There
# the held entries' gradient must be larger by this empirical factor.
_RELEASE_FACTOR = 10.0

Limits = tuple[Tree, Tree]


class Solution(NamedTuple):
    """A step s, the model's gradient g + B s, and its norm over the entries that can follow it."""

    step: Tree
    residual: Tree
    residual_norm: jax.Array


class Start(NamedTuple):
    """A step within the limits, B times it, and whether it is the lowest point of its line."""

    step: Tree
    image: Tree
    is_line_minimum: jax.Array


class _Conjugate(NamedTuple):
    """A direction p, B p, and p'B p. That is 0 if later directions need not be conjugate to p."""

    direction: Tree
    image: Tree
    curvature: jax.Array

    def share_in(self, vector: Tree) -> jax.Array:
        return jnp.where(self.curvature > 0, trees.dot(vector, self.image) / self.curvature, 0)


class _State(NamedTuple):
    """The state of the loop.

    Attributes:
        step: s, which may be outside the limits.
        is_deflated: whether s still minimizes the model along the start. Directions are then made
            conjugate to that too, so that its product counts as CG's first.
        is_preconditioned: until the preconditioner has once failed to point downhill.
        best: the lowest point within the limits.
    """

    step: Tree
    residual: Tree
    must_project: jax.Array
    is_held: Tree
    last: _Conjugate
    last_slope: jax.Array
    is_deflated: jax.Array
    is_preconditioned: jax.Array
    best: Solution
    finished: jax.Array
    work: Work


def solve(
    product: Callable[[Tree], tuple[Tree, Work]],
    gradient: Tree,
    limits: Limits,
    wants_more: Callable[[Solution, Work], jax.Array],
    *,
    radius: Any = None,
    ends_at_radius: bool = True,
    start: Start | None = None,
    guess: Tree | None = None,
    precondition: Callable[[Tree], tuple[Tree, Any]] = lambda vector: (vector, True),
    crosses_limits: bool = True,
) -> tuple[Solution, Work]:
    """Lowers g's + s'B s / 2, and returns the cost too.

    Args:
        radius: bounds every |s_i|. Unless that is one more limit, CG ends on it. The default suits
            a g and rows of B of about 1: s gets that far only along zero or negative curvature.
        guess: a start whose product with B is not known. Unless it is 0, that costs one product.
        precondition: returns about B^-1 times a vector, and whether that is to be trusted.
        crosses_limits: if not, each step ends at the first limit, and the model always falls.
    """
    zeros, zero = trees.working_zeros(gradient), jnp.zeros((), trees.scalar_dtype(gradient))
    radius = zero + trees.resolution(gradient) ** -1.5 if radius is None else radius
    limits = jax.tree.map(
        lambda end: jnp.clip(end, -radius.astype(end.dtype), radius.astype(end.dtype)), limits
    )
    edge = 0.999 * radius if ends_at_radius else zero + jnp.inf

    def next_direction(at: _State) -> tuple[Tree, jax.Array]:
        steepest = trees.zero_where(at.is_held, trees.scale(-1, at.residual))
        descent, is_trusted = precondition(steepest)
        is_trusted &= at.is_preconditioned
        descent = trees.zero_where(at.is_held, trees.select(is_trusted, descent, steepest))
        last = jnp.where(is_trusted == at.is_preconditioned, at.last.share_in(descent), 0)
        # In exact arithmetic this is the Fletcher-Reeves coefficient. One that rounding has
        # inflated would make all later directions nearly equal to the last, and CG would stall.
        exact = trees.dot(steepest, descent) / at.last_slope
        last = jnp.where(jnp.abs(last) > 2 * jnp.abs(exact), exact, last)
        direction = trees.add_scaled(descent, -last, at.last.direction)
        if start is not None:
            first = jnp.where(at.is_deflated, deflator.share_in(descent), 0)
            direction = trees.zero_where(
                at.is_held, trees.add_scaled(direction, -first, start.step)
            )
        return direction, is_trusted

    def iterate(at: _State) -> _State:
        # The iteration's one product is with the projected point, or else with the next direction.
        vector, is_preconditioned = control.cond(
            at.must_project,
            lambda: (jax.tree.map(jnp.clip, at.step, *limits), at.is_preconditioned),
            lambda: next_direction(at),
            at.residual,
        )
        image, work = product(vector)
        slope, curvature = trees.dot(at.residual, vector), trees.dot(vector, image)
        wanted = jnp.where(curvature > 0, -slope / curvature, jnp.inf)
        wall = edge if crosses_limits else zero
        length, moved, is_stopped = _advance(at.step, vector, wanted, limits, wall)
        advances = ~at.must_project & jnp.isfinite(curvature) & (slope < 0) & (length < jnp.inf)
        projects = at.must_project & jnp.isfinite(curvature)
        now = trees.select(projects, (vector, trees.add(gradient, image)), (at.step, at.residual))
        ahead = moved, trees.add_scaled(at.residual, length, image)
        step, residual = trees.select(advances, ahead, now)
        is_beyond = jax.tree.map(lambda s, low, high: (s < low) | (s > high), step, *limits)
        is_held = jax.tree.map(
            lambda held, new, out: held | (new & advances) | out, at.is_held, is_stopped, is_beyond
        )
        is_outside, is_whole = trees.some(is_beyond), advances & (length == wanted)
        free_norm = trees.norm(trees.zero_where(is_held, residual))
        # Where many bounds are barely active every step crosses some, and CG would only restart.
        excess = trees.norm(jax.tree.map(lambda s, a, b: s - jnp.clip(s, a, b), step, *limits))
        waits = (
            is_outside & is_whole & (trees.norm(image) / trees.norm(vector) * excess < free_norm)
        )
        # An infeasible point is of no use at the end, so one product is reserved to project it.
        waits &= wants_more(Solution(step, residual, free_norm), at.work.plus(work).plus(work))
        is_held = trees.select(waits, at.is_held, is_held)

        move = trees.add_scaled(step, -1, at.best.step)
        is_best = ~is_outside & (trees.dot(move, trees.add(residual, at.best.residual)) <= 0)
        is_pressed = pressed_entries(step, residual, limits)
        projected = trees.zero_where(is_pressed, residual)
        held_norm = trees.norm(
            jax.tree.map(lambda held, f: jnp.where(held, f, 0), is_held, projected)
        )
        factor = jnp.where(is_best, 1, jnp.where(projects, jnp.inf, _RELEASE_FACTOR))
        releases = ~is_outside & ((held_norm > factor * free_norm) | (free_norm == 0))

        goes_on = waits | (is_whole & ~is_outside & ~releases)
        # A direction that fails is tried again from scratch, and if that fails CG gives up.
        gives_up = ~advances & ~projects & ~(at.last.curvature > 0) & ~at.is_deflated
        # Unless limits are crossed, the model can rise by rounding alone, so any point may be last.
        may_end = is_best | (not crosses_limits)
        return _State(
            step=step,
            residual=residual,
            must_project=is_outside & ~waits,
            is_held=trees.select(releases, is_pressed, is_held),
            last=_Conjugate(vector, image, jnp.where(goes_on, curvature, 0)),
            last_slope=slope,
            is_deflated=at.is_deflated & goes_on,
            is_preconditioned=is_preconditioned,
            best=trees.select(is_best, Solution(step, residual, trees.norm(projected)), at.best),
            finished=gives_up | (may_end & (trees.largest(step) >= edge)),
            work=at.work.plus(work),
        )

    no = jnp.array(False)
    step, image, is_deflated = start or Start(zeros if guess is None else guess, zeros, no)
    is_stale = no if guess is None else trees.largest(guess) > 0
    deflator, residual = _Conjugate(step, image, trees.dot(step, image)), trees.add(gradient, image)
    is_held = pressed_entries(step, residual, limits)
    norm = jnp.where(is_stale, jnp.inf, trees.norm(trees.zero_where(is_held, residual)))
    first = _State(
        step=step,
        residual=residual,
        must_project=is_stale,
        is_held=is_held,
        last=_Conjugate(zeros, zeros, zero),
        last_slope=zero - 1,
        is_deflated=is_deflated,
        is_preconditioned=~no,
        best=Solution(step, residual, norm),
        finished=trees.largest(step) >= edge,
        work=Work().as_arrays(),
    )
    end = control.while_loop(
        lambda at: ~at.finished & wants_more(at.best, at.work), iterate, first, residual
    )
    return end.best, end.work


def pressed_entries(step: Tree, residual: Tree, limits: Limits) -> Tree:
    """The active set: entries on a limit that the model's steepest descent would cross."""

    def on_leaf(s: jax.Array, r: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        return ((s <= low) & (r >= 0)) | ((s >= high) & (r <= 0))

    return jax.tree.map(on_leaf, step, residual, *limits)


def _advance(
    step: Tree, direction: Tree, wanted: jax.Array, limits: Limits, wall: jax.Array
) -> tuple[jax.Array, Tree, Tree]:
    """The length that is taken, the point there, and the entries that have reached their limit.

    No limit of `wall` or more is crossed, and the step ends once all entries have reached theirs.
    """
    ends = jax.tree.map(lambda p, low, high: jnp.where(p < 0, low, high), direction, *limits)
    reach = jax.tree.map(lambda s, p, e: jnp.where(p == 0, 0, (e - s) / p), step, direction, ends)

    def urgency(p: jax.Array, t: jax.Array, end: jax.Array) -> jax.Array:
        return jnp.where((p != 0) & (jnp.abs(end) >= wall.astype(end.dtype)), 1 / t, 0)

    to_wall = 1 / trees.largest(jax.tree.map(urgency, direction, reach, ends))
    length = jnp.minimum(wanted, jnp.minimum(trees.largest(reach), to_wall))

    def on_leaf(s: jax.Array, p: jax.Array, t: jax.Array, end: jax.Array) -> tuple[Any, Any]:
        # An entry that arrives is put exactly on its limit, or it would count as free or outside.
        own = length.astype(s.dtype)
        margin = 4 * jnp.finfo(s.dtype).eps * own
        is_stopped = (p != 0) & (t <= own + margin)
        return jnp.where(is_stopped & (t >= own - margin), end, s + own * p), is_stopped

    pairs = jax.tree.map(on_leaf, step, direction, reach, ends)
    moved, is_stopped = jax.tree.transpose(jax.tree.structure(step), None, pairs)
    return length, moved, is_stopped
