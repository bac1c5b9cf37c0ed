"""What the quadratic model says at a candidate: the step that remains, and any way down."""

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
# In eps. It keeps Newton's step from running far along a redundancy, which would spoil the rest.
_DAMPING = 4


class Analysis(NamedTuple):
    """What the model promises.

    Attributes:
        newton_step: within the box.
        decrease: what the model promises for that step.
        diagonal_decrease: what its diagonal alone promises. A singular Hessian cannot inflate it.
        way_down: a feasible direction s of least curvature, as far as CG has found one.
        curvature: s'Hs.
    """

    newton_step: Tree
    decrease: jax.Array
    diagonal_decrease: jax.Array
    way_down: Tree
    curvature: jax.Array
    evaluations: jax.Array


class _Task(NamedTuple):
    gradient: Tree
    limits: Any
    max_products: jax.Array
    tolerance: Any
    follows_last: bool = False


def analyse(
    at: Candidate,
    product: scaling.Product,
    stiffness: Tree,
    is_loose: Tree,
    products_for_step: jax.Array,
    spare: jax.Array,
) -> Analysis:
    """Three runs of CG, in variables that make the Hessian's rows about 1.

    The first finds Newton's step. The second minimizes the model over the loose entries, with an
    irregular tilt in place of its gradient, and so runs away along any direction that curves down.
    Among bounds that has several minimizers, so the third tilts what the second left on its bounds.
    """
    pull = trees.zero_where(at.problem.box.is_pressed(at.x, at.grads), at.grads)
    unit = jax.tree.map(_unit, stiffness, pull, scaling.or_else(at.sizes, 1))
    eps, size = trees.resolution(at.x), optax.tree.size(at.x)
    length = scaling.or_else(trees.largest(_times(unit, pull)), 1)
    # A pressed entry takes part too, since the step of the others may release it.
    gradient = trees.scale(1 / length, _times(unit, at.grads))
    gradient = jax.tree.map(lambda g: jnp.clip(g, -(eps**-2), eps**-2), gradient)

    def limit(room: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.where(u > 0, room / u / length.astype(u.dtype), 0)

    def cone(room: jax.Array, u: jax.Array, is_loose: jax.Array) -> jax.Array:
        return jnp.where(is_loose & (room != 0) & (u > 0), jnp.sign(room) * jnp.inf, 0)

    def tilt(z: jax.Array, down: jax.Array, up: jax.Array) -> jax.Array:
        return jnp.where(down == 0, -jnp.abs(z), jnp.where(up == 0, jnp.abs(z), z))

    def scaled_product(vector: Tree) -> tuple[Tree, Work]:
        image, cost = product(trees.multiply(unit, vector), jnp.int32(0))
        return trees.add_scaled(_times(unit, image), (_DAMPING * eps) ** 2, vector), Work(1, cost)

    def run(last: tuple[jax.Array, Tree], task: _Task) -> tuple[Any, tuple[Tree, Tree]]:
        spent, last_step = last

        def wants_more(found: active_set_cg.Solution, work: Work) -> jax.Array:
            can_pay = (work.products < task.max_products) & (spent + work.evaluations < spare)
            return (found.residual_norm > task.tolerance.astype(length.dtype)) & can_pay

        is_done = jax.tree.map(lambda s: task.follows_last & (s != 0), last_step)
        gradient = trees.zero_where(is_done, task.gradient)
        # A projection excites the stiff directions, whose rounding would drown a valley's slope.
        found, work = active_set_cg.solve(
            scaled_product, gradient, task.limits, wants_more, crosses_limits=False
        )
        image = trees.add_scaled(found.residual, -1, gradient)
        return (spent + work.evaluations, found.step), (found.step, image)

    limits = tuple(jax.tree.map(limit, side, unit) for side in at.room)
    cones = tuple(jax.tree.map(cone, side, unit, is_loose) for side in at.room)
    # A valley's slope may be far below the rest of the gradient, so Newton's step is found finely.
    # But on a slope of mere rounding it would run off, and that would drown the rest of it.
    finest = jnp.maximum(eps**0.75, at.redundant_slope / length)
    newton = _Task(gradient, limits, products_for_step, finest)
    slope = jax.tree.map(tilt, scatter(unit, 0), *cones)
    tilted = _Task(slope, cones, jnp.int32(min(4 * size, _PRODUCTS_FOR_CURVATURE)), eps**0.5)
    tasks, nothing = [newton, tilted, tilted._replace(follows_last=True)], trees.working_zeros(unit)
    (spent, _), answers = control.scan_list(run, (jnp.int32(0), nothing), tasks, at.x)
    (step, image), first, second = answers
    way, bent = trees.select((trees.dot(*first) < 0) | ~(trees.dot(*second) < 0), first, second)

    # Whatever CG has left of the step is estimated from the diagonal, which is about 1.
    residual = trees.add(gradient, image)
    whole_step = jax.tree.map(jnp.clip, trees.add_scaled(step, -1, residual), *limits)
    twice_fall = -trees.dot(step, gradient) - trees.dot(whole_step, residual)
    plain_step = jax.tree.map(jnp.clip, trees.scale(-1, gradient), *limits)
    return Analysis(
        newton_step=trees.multiply(unit, trees.scale(length, whole_step)),
        decrease=twice_fall / 2 * length * length,
        diagonal_decrease=-trees.dot(plain_step, gradient) / 2 * length * length,
        way_down=trees.multiply(unit, way),
        curvature=trees.dot(way, bent),
        evaluations=spent,
    )


def _unit(stiffness: jax.Array, gradient: jax.Array, size: jax.Array) -> jax.Array:
    # Where no curvature shows, this unit leads to a step of the variable's own size.
    stiffness = jnp.maximum(stiffness, jnp.sqrt(jnp.abs(gradient)) / jnp.sqrt(size))
    return jnp.where((stiffness > 0) & (stiffness < jnp.inf), 1 / stiffness, 0)


def _times(unit: Tree, vector: Tree) -> Tree:
    """An entry without a unit may be infinite."""
    return jax.tree.map(lambda u, v: jnp.where(u > 0, u * v, 0), unit, vector)
