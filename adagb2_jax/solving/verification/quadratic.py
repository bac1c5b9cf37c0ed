"""What the quadratic model says at a candidate: the step that remains, and any way down."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.solving import scaling
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.steps.newton_cg.projected_cg import minimize_quadratic
from adagb2_jax.steps.subproblem import Work
from adagb2_jax.vectors import Tree, control, trees
from adagb2_jax.vectors.scatter import scatter

_PRODUCTS_FOR_STEP, _PRODUCTS_FOR_CURVATURE = 250, 32


class Analysis(NamedTuple):
    """What the model promises.

    Attributes:
        newton_step: within the box.
        decrease: what the model promises for that step.
        way_down: a feasible direction s of least curvature, as far as CG has found one.
        curvature: s'Hs.
    """

    newton_step: Tree
    decrease: jax.Array
    way_down: Tree
    curvature: jax.Array
    evaluations: jax.Array


class _Task(NamedTuple):
    gradient: Tree
    limits: tuple[Tree, ...]
    max_products: jax.Array
    follows_last: bool = False


def analyse(
    at: Candidate,
    product: scaling.Product,
    stiffness: Tree,
    is_loose: Tree,
    wants_step: jax.Array,
    spare: jax.Array,
) -> Analysis:
    """Three runs of CG, in variables that make the Hessian's rows about 1.

    The first finds Newton's step. The second minimizes the model over the loose entries, with an
    irregular tilt in place of its gradient, and so runs away along any direction that curves down.
    Among bounds that has several minimizers, so the third tilts what the second left on its bounds.
    """
    pull = trees.zero_where(at.problem.box.is_pressed(at.x, at.grads), at.grads)
    unit = jax.tree.map(_unit, stiffness, pull, scaling.or_else(at.sizes, 1))
    gradient = jax.tree.map(lambda u, g: jnp.where(u > 0, u * g, 0), unit, pull)
    length = scaling.or_else(trees.largest(gradient), 1)
    gradient = trees.scale(1 / length, gradient)

    def limit(room: jax.Array, u: jax.Array, pull: jax.Array, g: jax.Array) -> jax.Array:
        return jnp.where((u > 0) & (pull == g), room / u / length.astype(u.dtype), 0)

    def cone(room: jax.Array, u: jax.Array, is_loose: jax.Array) -> jax.Array:
        return jnp.where(is_loose & (room != 0) & (u > 0), jnp.sign(room) * jnp.inf, 0)

    def tilt(z: jax.Array, down: jax.Array, up: jax.Array) -> jax.Array:
        return jnp.where(down == 0, -jnp.abs(z), jnp.where(up == 0, jnp.abs(z), z))

    def scaled_product(vector: Tree) -> tuple[Tree, Any]:
        image, cost = product(trees.multiply(unit, vector), jnp.int32(0))
        return jax.tree.map(lambda u, b: jnp.where(u > 0, u * b, 0), unit, image), cost

    def run(last: tuple[jax.Array, Tree], task: _Task) -> tuple[Any, tuple[Tree, Tree]]:
        spent, last_step = last

        def wants_more(residual: jax.Array, work: Work) -> jax.Array:
            can_pay = (work.products < task.max_products) & (spent + work.evaluations < spare)
            return (residual > trees.resolution(at.x) ** 0.5) & can_pay

        is_done = jax.tree.map(lambda s: task.follows_last & (s != 0), last_step)
        gradient = trees.zero_where(is_done, task.gradient)
        step, image, work = minimize_quadratic(scaled_product, gradient, task.limits, wants_more)
        return (spent + work.evaluations, step), (step, image)

    limits = tuple(jax.tree.map(limit, side, unit, pull, at.grads) for side in at.room)
    cones = tuple(jax.tree.map(cone, side, unit, is_loose) for side in at.room)
    # One sample's Hessian may well be singular, so a random loss is judged by the diagonal alone.
    wants_step &= at.problem.is_deterministic
    most = 4 * optax.tree.size(at.x)
    newton = _Task(gradient, limits, jnp.int32(wants_step) * min(most, _PRODUCTS_FOR_STEP))
    slope = jax.tree.map(tilt, scatter(unit, 0), *cones)
    tilted = _Task(slope, cones, jnp.int32(min(most, _PRODUCTS_FOR_CURVATURE)))
    tasks, nothing = [newton, tilted, tilted._replace(follows_last=True)], trees.working_zeros(unit)
    (spent, _), answers = control.scan_list(run, (jnp.int32(0), nothing), tasks, at.x)
    (step, image), *ways = answers
    way, bent = trees.select(trees.dot(*ways[0]) < 0, *ways)

    # Whatever CG has left of the step is estimated from the diagonal, which is about 1.
    residual = trees.add(gradient, image)
    whole_step = jax.tree.map(jnp.clip, trees.add_scaled(step, -1, residual), *limits)
    twice_fall = -trees.dot(step, gradient) - trees.dot(whole_step, residual)
    return Analysis(
        newton_step=trees.multiply(unit, trees.scale(length, whole_step)),
        decrease=twice_fall / 2 * length * length,
        way_down=trees.multiply(unit, way),
        curvature=trees.dot(way, bent),
        evaluations=spent,
    )


def _unit(stiffness: jax.Array, gradient: jax.Array, size: jax.Array) -> jax.Array:
    # Where no curvature shows, this unit leads to a step of the variable's own size.
    stiffness = jnp.maximum(stiffness, jnp.sqrt(jnp.abs(gradient)) / jnp.sqrt(size))
    return jnp.where((stiffness > 0) & (stiffness < jnp.inf), 1 / stiffness, 0)
