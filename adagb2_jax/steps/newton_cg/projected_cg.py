"""Truncated, preconditioned conjugate gradients (Steihaug 1983), within limits on s.

Each iteration takes one product and an exact line search, on the entries outside the active set.
Until a limit stops a step, this is plain CG. From then on each direction is first scaled to the
expected length and projected, so that one product can move any number of entries onto their limits,
and the next direction stays conjugate to the projected one. Restarting at each change of face, as
Lin and Moré (1999) do, takes several times the products when many bounds are barely active.

CG ends where it reaches the inner radius, to which negative curvature always leads it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.steps.newton_cg.active_set_cg import pressed_entries
from adagb2_jax.steps.newton_cg.preconditioner import Preconditioner
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import Tree, control, trees

# Aiming past the expected minimum, by an empirical factor, lets entries reach their limits.
_OVERSHOOT = 2.0


class _Iterate(NamedTuple):
    """The state of the loop.

    Attributes:
        step: s.
        residual: the model's gradient g + B s.
        residual_norm: its norm over the entries that can follow it.
        direction: the last direction p.
        image: B p.
        curvature: p'B p; 0 if the next direction is to start afresh.
        stretch: the factor on a direction before it is projected; 0 while none is.
        deflating: s still minimizes the model along s^Q, so directions are made conjugate to it
            too. That makes the Cauchy point's product count as CG's first.
    """

    step: Tree
    residual: Tree
    residual_norm: jax.Array
    direction: Tree
    image: Tree
    curvature: jax.Array
    stretch: jax.Array
    deflating: jax.Array
    finished: jax.Array
    work: Work


def solve(
    problem: Subproblem,
    start_fraction: jax.Array,
    limits: tuple[Tree, Tree],
    radius: jax.Array,
    memory: Preconditioner | None,
    wants_more: Callable[[jax.Array, Work], jax.Array],
) -> tuple[Tree, Tree, Work]:
    """Lowers the model from `start_fraction` s^Q while `wants_more(residual norm, work)`.

    Returns:
        The step s, B s, and the cost.
    """
    limits = jax.tree.map(
        lambda end: jnp.clip(end, -radius.astype(end.dtype), radius.astype(end.dtype)), limits
    )
    step = trees.scale(start_fraction, problem.cauchy_step)
    residual = trees.add_scaled(problem.gradient, start_fraction, problem.cauchy_product)
    start = _Iterate(
        step=step,
        residual=residual,
        residual_norm=trees.norm(_unblocked(residual, step, residual, limits)),
        direction=trees.working_zeros(step),
        image=trees.working_zeros(step),
        curvature=jnp.zeros_like(radius),
        stretch=jnp.zeros_like(radius),
        deflating=(problem.gamma < 1) & (start_fraction == 1),
        finished=problem.fell_back | _reaches(step, radius),
        work=Work(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)),
    )
    cauchy_curvature = trees.dot(problem.cauchy_step, problem.cauchy_product)

    def iterate(at: _Iterate) -> _Iterate:
        descent = trees.scale(-1, _unblocked(at.residual, at.step, at.residual, limits))
        if memory is not None:
            descent = _unblocked(memory.apply(descent), at.step, at.residual, limits)
        last = jnp.where(at.curvature > 0, trees.dot(descent, at.image) / at.curvature, 0)
        first = trees.dot(descent, problem.cauchy_product) / cauchy_curvature
        direction = trees.add_scaled(descent, -last, at.direction)
        direction = trees.add_scaled(
            direction, jnp.where(at.deflating, -first, 0), problem.cauchy_step
        )
        direction = _project(_unblocked(direction, at.step, at.residual, limits), at, limits)
        return _move(at, direction, *problem.product(direction), limits, radius)

    end = control.while_loop(
        lambda at: ~at.finished & wants_more(at.residual_norm, at.work), iterate, start, residual
    )
    return end.step, trees.add_scaled(end.residual, -1, problem.gradient), end.work


def _unblocked(vector: Tree, step: Tree, residual: Tree, limits: tuple[Tree, Tree]) -> Tree:
    """`vector`, with 0 wherever the model presses an entry against its limit."""
    return trees.zero_where(pressed_entries(step, residual, limits), vector)


def _project(direction: Tree, at: _Iterate, limits: tuple[Tree, Tree]) -> Tree:
    def on_leaf(p: jax.Array, s: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        projected = jnp.clip(at.stretch.astype(p.dtype) * p, low - s, high - s)
        # Even in plain CG, the preconditioner can turn an entry back into the limit that it is on.
        plain = jnp.where(jnp.where(p < 0, s <= low, s >= high), 0, p)
        return jnp.where(at.stretch > 0, projected, plain)

    return jax.tree.map(on_leaf, direction, at.step, *limits)


def _move(
    at: _Iterate,
    direction: Tree,
    image: Tree,
    work: Work,
    limits: tuple[Tree, Tree],
    radius: jax.Array,
) -> _Iterate:
    """The line search along `direction`, as far as the first limit."""
    slope, curvature = trees.dot(at.residual, direction), trees.dot(direction, image)
    lengths = jax.tree.map(_length_to, at.step, direction, *limits)
    wanted = jnp.where(curvature > 0, -slope / curvature, jnp.inf)
    length = jnp.minimum(wanted, _least(lengths))
    is_sound = (slope < 0) & jnp.isfinite(curvature) & jnp.isfinite(length)

    def advance(
        s: jax.Array, p: jax.Array, own_length: jax.Array, low: jax.Array, high: jax.Array
    ) -> jax.Array:
        # An entry that arrives is put exactly on its limit, or it would count as free.
        arrives = own_length <= length.astype(s.dtype) * (1 + 4 * jnp.finfo(s.dtype).eps)
        return jnp.where(arrives, jnp.where(p < 0, low, high), s + length.astype(s.dtype) * p)

    moved = jax.tree.map(advance, at.step, direction, lengths, *limits)
    step, residual = trees.select(
        is_sound, (moved, trees.add_scaled(at.residual, length, image)), (at.step, at.residual)
    )

    # Beyond this length, every entry that moves is on a limit.
    to_corner = trees.largest(jax.tree.map(lambda t: jnp.where(jnp.isinf(t), 0, t), lengths))
    is_blocked = wanted > length
    stretch = jnp.where(
        at.stretch > 0,
        at.stretch * jnp.clip(_OVERSHOOT * wanted, 0.1, 10),
        jnp.where(is_blocked, _OVERSHOOT * jnp.minimum(wanted, to_corner), 0),
    )
    # A direction that fails is tried again from scratch, and if that fails CG gives up.
    was_fresh = ~(at.curvature > 0) & (at.stretch == 0) & ~at.deflating
    return _Iterate(
        step=step,
        residual=residual,
        residual_norm=trees.norm(_unblocked(residual, step, residual, limits)),
        direction=direction,
        image=image,
        curvature=jnp.where(is_sound, curvature, 0),
        stretch=jnp.where(is_sound, stretch, 0),
        deflating=at.deflating & is_sound & ~is_blocked,
        finished=(~is_sound & was_fresh) | ~jnp.isfinite(curvature) | _reaches(step, radius),
        work=at.work.plus(work),
    )


def _reaches(step: Tree, radius: jax.Array) -> jax.Array:
    return trees.largest(step) >= 0.999 * radius


def _length_to(s: jax.Array, p: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """For each entry, the multiple of p that takes it from s to `low` or `high`."""
    return jnp.where(p == 0, jnp.inf, jnp.maximum((jnp.where(p < 0, low, high) - s) / p, 0))


def _least(tree: Tree) -> jax.Array:
    dtype = trees.scalar_dtype(tree)
    minima = (jnp.min(leaf, initial=jnp.inf).astype(dtype) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.minimum, minima)
