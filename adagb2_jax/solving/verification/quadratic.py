"""The quadratic model at a candidate: its Newton step, and any direction of negative curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.solving import scaling
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.steps.newton_cg import active_set_cg
from adagb2_jax.steps.subproblem import Work
from adagb2_jax.vectors import Tree, control, trees
from adagb2_jax.vectors.scatter import scatter

_PRODUCTS_FOR_CURVATURE = 32
# The Hessian is shifted by (this many eps)^2, which keeps Newton's step out of its null space.
_DAMPING = 4


class Analysis(NamedTuple):
    """What the model predicts.

    Attributes:
        newton_step: Newton's step within the box.
        decrease: the predicted decrease for that step.
        diagonal_decrease: that of the diagonal alone, which a singular Hessian cannot inflate.
        direction: a feasible direction s of least curvature, as far as CG has found one.
        curvature: s'Hs.
    """

    newton_step: Tree
    decrease: jax.Array
    diagonal_decrease: jax.Array
    direction: Tree
    curvature: jax.Array
    evaluations: jax.Array


class _Task(NamedTuple):
    gradient: Tree
    limits: Any
    max_products: jax.Array
    tolerance: Any
    follows_last: bool = False


class _Answer(NamedTuple):
    """A run's step s, H s and s'H s, and whether s is a flat direction that it has refined."""

    step: Tree
    image: Tree
    curvature: jax.Array
    is_refined: jax.Array


def analyse(
    at: Candidate,
    product: scaling.Product,
    root_curvature: Tree,
    is_free: Tree,
    products_for_step: jax.Array,
    spare: jax.Array,
) -> Analysis:
    """Three runs of CG, in variables that give the Hessian's rows norms of about 1.

    The first finds Newton's step. The second minimizes the model over the free entries, with a
    pseudo-random vector (the tilt) in place of its gradient, and so diverges along any direction of
    negative curvature. With bounds that problem has several local minimizers, so the third run
    tilts only the entries that the second left on their bounds. If there are none, and the second
    has found a flat direction, the third refines that (Higham 2002, chapter 12). Rounding leaves a
    part of high curvature in such a direction, which would hide a valley's slope.
    """
    projected = trees.zero_where(at.problem.box.is_pressed(at.x, at.grads), at.grads)
    unit = jax.tree.map(_unit, root_curvature, projected, scaling.or_else(at.sizes, 1))
    eps, size = trees.resolution(at.x), optax.tree.size(at.x)
    length = scaling.or_else(trees.largest(_times(unit, projected)), 1)
    # An entry at an active bound takes part too, since the step of the others may release it.
    gradient = trees.scale(1 / length, _times(unit, at.grads))
    gradient = jax.tree.map(lambda g: jnp.clip(g, -(eps**-2), eps**-2), gradient)

    def limit(room: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.where(u > 0, room / u / length.astype(u.dtype), 0)

    def cone(room: jax.Array, u: jax.Array, is_free: jax.Array) -> jax.Array:
        return jnp.where(is_free & (room != 0) & (u > 0), jnp.sign(room) * jnp.inf, 0)

    def tilt(z: jax.Array, down: jax.Array, up: jax.Array) -> jax.Array:
        return jnp.where(down == 0, -jnp.abs(z), jnp.where(up == 0, jnp.abs(z), z))

    def scaled_product(vector: Tree) -> tuple[Tree, Work]:
        image, cost = product(trees.multiply(unit, vector), jnp.int32(0))
        return trees.add_scaled(_times(unit, image), (_DAMPING * eps) ** 2, vector), Work(1, cost)

    def run(last: tuple[jax.Array, Tree, jax.Array], task: _Task) -> tuple[Any, _Answer]:
        spent, last_step, last_is_flat = last
        is_done = jax.tree.map(lambda s: task.follows_last & (s != 0), last_step)
        gradient = trees.zero_where(is_done, task.gradient)
        is_left = jax.tree.map(lambda g, low, high: (g != 0) & (low < high), gradient, *task.limits)
        refines = task.follows_last & last_is_flat & ~trees.some(is_left)
        guess = trees.scale(jnp.where(refines, 1 / trees.largest(last_step), 0), last_step)
        tolerance = jnp.where(refines, _DAMPING * eps, task.tolerance).astype(length.dtype)

        def wants_more(found: active_set_cg.Solution, work: Work) -> jax.Array:
            can_pay = (work.products < task.max_products) & (spent + work.evaluations < spare)
            return (found.residual_norm > tolerance) & can_pay

        # A projection adds errors of high curvature, whose rounding would hide a valley's slope.
        found, work = active_set_cg.solve(
            scaled_product, gradient, task.limits, wants_more, guess=guess, crosses_limits=False
        )
        image = trees.add_scaled(found.residual, -1, gradient)
        curvature = trees.dot(found.step, image)
        is_flat = jnp.abs(curvature) < eps * trees.dot(found.step, found.step)
        answer = _Answer(found.step, image, curvature, is_refined=refines & is_flat)
        return (spent + work.evaluations, found.step, is_flat), answer

    limits = tuple(jax.tree.map(limit, side, unit) for side in at.room)
    cones = tuple(jax.tree.map(cone, side, unit, is_free) for side in at.room)
    # The slope along a valley may be far below the rest of the gradient, so the tolerance is tight.
    # It stays above the gradient's rounding error, on which CG would diverge.
    finest = jnp.maximum(eps**0.75, at.redundant_slope / length)
    newton = _Task(gradient, limits, products_for_step, finest)
    slope = jax.tree.map(tilt, scatter(unit, 0), *cones)
    tilted = _Task(slope, cones, jnp.int32(min(4 * size, _PRODUCTS_FOR_CURVATURE)), eps**0.5)
    tasks, nothing = [newton, tilted, tilted._replace(follows_last=True)], trees.working_zeros(unit)
    start = jnp.int32(0), nothing, jnp.array(False)
    (spent, *_), ((step, image, *_), first, second) = control.scan_list(run, start, tasks, at.x)
    prefers_second = second.is_refined | ((second.curvature < 0) & ~(first.curvature < 0))
    least = trees.select(prefers_second, second, first)

    # Whatever CG has left of the step is estimated from the diagonal, which is about 1.
    residual = trees.add(gradient, image)
    whole_step = jax.tree.map(jnp.clip, trees.add_scaled(step, -1, residual), *limits)
    twice_fall = -trees.dot(step, gradient) - trees.dot(whole_step, residual)
    plain_step = jax.tree.map(jnp.clip, trees.scale(-1, gradient), *limits)
    return Analysis(
        newton_step=trees.multiply(unit, trees.scale(length, whole_step)),
        decrease=twice_fall / 2 * length * length,
        diagonal_decrease=-trees.dot(plain_step, gradient) / 2 * length * length,
        direction=trees.multiply(unit, least.step),
        curvature=least.curvature,
        evaluations=spent,
    )


def _unit(root_curvature: jax.Array, gradient: jax.Array, size: jax.Array) -> jax.Array:
    # Where no curvature shows, this unit leads to a step of the variable's own size.
    root_curvature = jnp.maximum(root_curvature, jnp.sqrt(jnp.abs(gradient)) / jnp.sqrt(size))
    return jnp.where((root_curvature > 0) & (root_curvature < jnp.inf), 1 / root_curvature, 0)


def _times(unit: Tree, vector: Tree) -> Tree:
    """`unit` times `vector`, with 0 where the unit is 0, since that entry may be infinite."""
    return jax.tree.map(lambda u, v: jnp.where(u > 0, u * v, 0), unit, vector)
