"""Truncated, preconditioned conjugate gradients on the quadratic model, within limits on s.

CG runs on the face of the limits that s is on. When a step would cross the limits, it stops where
it meets them, and the rest of it is projected and searched along, which can put any number of
entries on their limits for one product. Entries leave a limit once the model pulls at them harder
than at the free ones. CG ends where it reaches the inner radius, which negative curvature always
makes it do. Each turn of the loop takes exactly one product, so the loss is compiled once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax import _trees
from adagb2_jax._trees import Tree
from adagb2_jax.steps.subproblem import Subproblem, Work


class Iterate(NamedTuple):
    """The state of the loop.

    Attributes:
        step: s.
        residual: the model's gradient g + B s.
        direction: the last direction p; or, if `searching`, the next one.
        image: B p.
        curvature: p'B p.
        free_pull: the squared residual over the entries that are off their limits.
        held_pull: the same over the entries that it would move off a limit.
        searching: the next direction is the projected rest of a step that met the limits.
        restarting: the next direction is not made conjugate to the last.
        deflating: s still minimizes the model along s^Q, so directions are made conjugate to it
            too. That makes the Cauchy point's product count as CG's first.
    """

    step: Tree
    residual: Tree
    direction: Tree
    image: Tree
    curvature: jax.Array
    free_pull: jax.Array
    held_pull: jax.Array
    searching: jax.Array
    restarting: jax.Array
    deflating: jax.Array
    finished: jax.Array
    work: Work


def solve(
    problem: Subproblem,
    start_fraction: jax.Array,
    limits: tuple[Tree, Tree],
    radius: jax.Array,
    precondition: Callable[[Tree], Tree],
    wants_more: Callable[[jax.Array, Work], jax.Array],
) -> tuple[Tree, Tree, Work]:
    """Lowers the model from `start_fraction` s^Q while `wants_more(residual norm, work)`.

    Returns:
        The step s, B s, and the cost.
    """
    step = _trees.scale(start_fraction, problem.cauchy_step)
    limits = jax.tree.map(
        lambda end: jnp.clip(end, -radius.astype(end.dtype), radius.astype(end.dtype)), limits
    )
    residual = _trees.add_scaled(problem.gradient, start_fraction, problem.cauchy_product)
    zeros, no = _trees.working_zeros(step), jnp.array(False)
    start = Iterate(
        step,
        residual,
        zeros,
        zeros,
        jnp.ones_like(radius),
        *_pulls(step, residual, limits),
        searching=no,
        restarting=~no,
        deflating=(problem.gamma < 1) & (start_fraction == 1),
        finished=problem.fell_back | _reaches(step, radius),
        work=Work(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)),
    )
    cauchy_curvature = _trees.dot(problem.cauchy_step, problem.cauchy_product)

    def keep_going(at: Iterate) -> jax.Array:
        return ~at.finished & wants_more(jnp.sqrt(at.free_pull + at.held_pull), at.work)

    def turn(at: Iterate) -> Iterate:
        direction = _direction(at, problem, cauchy_curvature, limits, precondition)
        return _move(at, direction, *problem.product(direction), limits, radius)

    end = _trees.while_loop(keep_going, turn, start, problem.gamma)
    return end.step, _trees.add_scaled(end.residual, -1, problem.gradient), end.work


def _direction(
    at: Iterate,
    problem: Subproblem,
    cauchy_curvature: jax.Array,
    limits: tuple[Tree, Tree],
    precondition: Callable[[Tree], Tree],
) -> Tree:
    def movable(
        value: jax.Array, s: jax.Array, r: jax.Array, low: jax.Array, high: jax.Array
    ) -> jax.Array:
        free, pulled_off = _kinds(s, r, low, high)
        return jnp.where(free | (at.restarting & pulled_off), value, 0)

    def on_face(vector: Tree) -> Tree:
        return jax.tree.map(movable, vector, at.step, at.residual, *limits)

    descent = on_face(precondition(on_face(_trees.scale(-1, at.residual))))
    last = jnp.where(at.restarting, 0, _trees.dot(descent, at.image) / at.curvature)
    first = _trees.dot(descent, problem.cauchy_product) / cauchy_curvature
    direction = _trees.add_scaled(descent, -last, at.direction)
    direction = _trees.add_scaled(
        direction, jnp.where(at.deflating, -first, 0), problem.cauchy_step
    )
    # A preconditioner can turn an entry that is being released back into its limit.
    return jax.tree.map(
        lambda p, s, low, high: jnp.where(jnp.where(p < 0, s <= low, s >= high), 0, p),
        _trees.select(at.searching, at.direction, direction),
        at.step,
        *limits,
    )


def _move(
    at: Iterate,
    direction: Tree,
    image: Tree,
    work: Work,
    limits: tuple[Tree, Tree],
    radius: jax.Array,
) -> Iterate:
    slope, curvature = _trees.dot(at.residual, direction), _trees.dot(direction, image)
    lengths = jax.tree.map(_length_to, at.step, direction, *limits)
    to_limits = _least(lengths)
    # Beyond this length, every entry that moves is on a limit.
    to_corner = _trees.largest(
        jax.tree.map(lambda t, p: jnp.where(p == 0, 0, t), lengths, direction)
    )
    wanted = jnp.minimum(jnp.where(curvature > 0, -slope / curvature, jnp.inf), to_corner)
    is_sound = (slope < 0) & jnp.isfinite(curvature) & jnp.isfinite(wanted)
    wanted = jnp.where(is_sound, wanted, 0)
    length = jnp.minimum(wanted, to_limits)
    is_blocked = wanted > to_limits

    def advance(
        s: jax.Array, p: jax.Array, own_length: jax.Array, low: jax.Array, high: jax.Array
    ) -> jax.Array:
        # An entry that arrives is put exactly on its limit, or it would count as free.
        arrives = own_length <= length.astype(s.dtype) * (1 + 4 * jnp.finfo(s.dtype).eps)
        moved = jnp.where(arrives, jnp.where(p < 0, low, high), s + length.astype(s.dtype) * p)
        return jnp.where(is_sound, moved, s)

    step = jax.tree.map(advance, at.step, direction, lengths, *limits)
    residual = _trees.select(is_sound, _trees.add_scaled(at.residual, length, image), at.residual)
    projected = jax.tree.map(jnp.clip, _trees.add_scaled(at.step, wanted, direction), *limits)
    searching = is_blocked & ~at.searching
    free_pull, held_pull = _pulls(step, residual, limits)
    restarting = at.searching | is_blocked | ~is_sound | (held_pull > free_pull)
    # A direction that fails is tried once more from scratch, and then CG gives up.
    gives_up = ~is_sound & at.restarting & ~at.searching & ~at.deflating
    return Iterate(
        step=step,
        residual=residual,
        direction=_trees.select(searching, _trees.add_scaled(projected, -1, step), direction),
        image=image,
        curvature=curvature,
        free_pull=free_pull,
        held_pull=held_pull,
        searching=searching,
        restarting=restarting,
        deflating=at.deflating & ~restarting,
        finished=gives_up | ~jnp.isfinite(curvature) | _reaches(step, radius),
        work=at.work.plus(work),
    )


def _reaches(step: Tree, radius: jax.Array) -> jax.Array:
    return _trees.largest(step) >= 0.999 * radius


def _kinds(
    s: jax.Array, r: jax.Array, low: jax.Array, high: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Which entries are off their limits, and which are on one but pulled away from it."""
    free = (low < s) & (s < high)
    return free, ~free & jnp.where(r < 0, s < high, s > low)


def _pulls(step: Tree, residual: Tree, limits: tuple[Tree, Tree]) -> tuple[jax.Array, jax.Array]:
    def squares(
        kind: int, s: jax.Array, r: jax.Array, low: jax.Array, high: jax.Array
    ) -> jax.Array:
        return jnp.where(_kinds(s, r, low, high)[kind], r * r, 0)

    free, held = (
        _trees.total(jax.tree.map(functools.partial(squares, kind), step, residual, *limits))
        for kind in (0, 1)
    )
    return free, held


def _length_to(s: jax.Array, p: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """For each entry, the multiple of p that takes it from s to `low` or `high`."""
    return jnp.where(p == 0, jnp.inf, jnp.maximum((jnp.where(p < 0, low, high) - s) / p, 0))


def _least(tree: Tree) -> jax.Array:
    dtype = _trees.scalar_dtype(tree)
    minima = (jnp.min(leaf, initial=jnp.inf).astype(dtype) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.minimum, minima)
