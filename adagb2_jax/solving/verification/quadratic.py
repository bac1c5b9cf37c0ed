"""What the quadratic model says at a site: the step that remains, and any way down."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.solving import scaling
from adagb2_jax.solving.verification.site import Site
from adagb2_jax.steps import agreement
from adagb2_jax.steps.newton_cg import projected_cg
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.scatter import scatter
from adagb2_jax.vectors.trees import Tree

_PRODUCTS_FOR_STEP, _PRODUCTS_FOR_CURVATURE = 250, 32


class Question(NamedTuple):
    """Minimize g'u + u'Au / 2 within `limits`, where A is the Hessian in the variables s / unit.

    The units make A's rows about 1, and g is about 1 too, so an answer beyond 1 / eps means that
    the model is flat or curves down. A sequel keeps g only in the entries that the last answer left
    at 0.
    """

    unit: Tree
    gradient: Tree
    limits: tuple[Tree, Tree]
    max_products: jax.Array
    is_sequel: bool = False


class Answer(NamedTuple):
    """u, A u, and the evaluations that they took."""

    step: Tree
    image: Tree
    evaluations: jax.Array


def answer(
    site: Site, product: scaling.Product, questions: list[Question], spare: jax.Array
) -> list[Answer]:
    """By projected CG. The questions share one copy of it, and of the loss, in the program."""
    eps = trees.resolution(site.x)

    def solve(last: tuple[jax.Array, Tree], question: Question) -> tuple[Any, Answer]:
        spare, last_step = last

        def scaled_product(vector: Tree) -> tuple[Tree, Any]:
            image, cost = product(trees.multiply(question.unit, vector), jnp.int32(0))
            return jax.tree.map(lambda u, b: jnp.where(u > 0, u * b, 0), question.unit, image), cost

        def wants_more(residual: jax.Array, work: Work) -> jax.Array:
            is_affordable = (work.products < question.max_products) & (work.evaluations < spare)
            return (residual > eps**0.5) & is_affordable

        zero = jnp.zeros((), trees.scalar_dtype(site.x))
        gradient = jax.tree.map(
            lambda g, s: jnp.where(question.is_sequel & (s != 0), 0, g),
            question.gradient,
            last_step,
        )
        model = Subproblem.without_cauchy_point(gradient, Operator(scaled_product))
        step, image, work = projected_cg.solve(
            model,
            zero,
            question.limits,
            zero + trees.resolution(zero) ** -1.5,
            lambda v: v,
            wants_more,
        )
        return (spare - work.evaluations, step), Answer(step, image, jnp.asarray(work.evaluations))

    return control.scan_list(solve, (spare, trees.working_zeros(site.x)), questions, site.x)[1]


def ask_for_step(site: Site, stiffness: Tree, is_wanted: jax.Array) -> tuple[Question, jax.Array]:
    """Newton's step within the box, and the factor by which its gradient has been divided."""

    def unit_of(k: jax.Array, g: jax.Array, size: jax.Array) -> jax.Array:
        # Where no curvature shows, the unit leads to a step of the variable's own size.
        k = jnp.maximum(k, jnp.sqrt(jnp.abs(g)) / jnp.sqrt(size))
        return jnp.where((k > 0) & (k < jnp.inf), 1 / k, 0)

    down, up = site.room
    gradient = jax.tree.map(
        lambda g, down, up: jnp.where(jnp.where(g > 0, down, up) == 0, 0, g), site.grads, down, up
    )
    unit = jax.tree.map(unit_of, stiffness, gradient, scaling.or_else(site.sizes, 1))
    # An entry that is pressed against its bound is left there.
    unit = jax.tree.map(lambda u, a, b: jnp.where(a == b, u, 0), unit, gradient, site.grads)
    gradient = jax.tree.map(lambda u, g: jnp.where(u > 0, u * g, 0), unit, gradient)
    factor = scaling.or_else(trees.largest(gradient), 1)
    down, up = (
        jax.tree.map(lambda r, u: jnp.where(u > 0, r / u / factor.astype(r.dtype), 0), side, unit)
        for side in (down, up)
    )
    # One sample's Hessian may well be singular, so a random loss is judged by the stiffness alone.
    most = _most(site, _PRODUCTS_FOR_STEP) if site.problem.is_deterministic else 0
    question = Question(unit, trees.scale(1 / factor, gradient), (down, up), _if(is_wanted, most))
    return question, factor


class Remainder(NamedTuple):
    """What remains to be done.

    Attributes:
        step: Newton's. What CG left of it is taken at the diagonal's word.
        decrease: what the model promises for it.
        plain_decrease: what the diagonal alone promises. A singular Hessian cannot inflate it.
    """

    step: Tree
    decrease: jax.Array
    plain_decrease: jax.Array


def remainder(question: Question, factor: jax.Array, found: Answer) -> Remainder:
    def by_diagonal(begun: Tree, residual: Tree) -> tuple[Tree, jax.Array]:
        step = jax.tree.map(jnp.clip, trees.add_scaled(begun, -1, residual), *question.limits)
        return step, -agreement.slope_along(trees.add_scaled(step, -1, begun), residual) / 2

    step, further = by_diagonal(found.step, trees.add(question.gradient, found.image))
    so_far = -trees.dot(found.step, trees.add_scaled(question.gradient, 0.5, found.image))
    plain = by_diagonal(trees.working_zeros(step), question.gradient)[1]
    step = trees.multiply(question.unit, trees.scale(factor, step))
    return Remainder(step, (so_far + further) * factor * factor, plain * factor * factor)


def ask_for_way_down(
    site: Site, stiffness: Tree, loose: Tree, is_wanted: jax.Array
) -> list[Question]:
    """The model without its gradient and with an irregular tilt, over the feasible directions.

    Its minimizer runs away along any direction in which the loss curves down. Only the `loose`
    entries take part. Among bounds it has several minimizers, so a sequel tries the entries that
    the first answer left on theirs.
    """
    unit = jax.tree.map(lambda k, m: jnp.where(m & (k > 0), 1 / k, 0), stiffness, loose)
    down, up = (
        jax.tree.map(
            lambda r, u: jnp.where((r != 0) & (u > 0), jnp.sign(r) * jnp.inf, 0), side, unit
        )
        for side in site.room
    )
    tilt = jax.tree.map(
        lambda z, down, up: jnp.where(down == 0, -jnp.abs(z), jnp.where(up == 0, jnp.abs(z), z)),
        scatter(unit, 0),
        down,
        up,
    )
    first = Question(unit, tilt, (down, up), _if(is_wanted, _most(site, _PRODUCTS_FOR_CURVATURE)))
    return [first, first._replace(is_sequel=True)]


def way_down(unit: Tree, answers: list[Answer], margin: float) -> tuple[Tree, jax.Array]:
    """A direction s with s'Hs < 0, and that number; or zeros."""
    way = trees.working_zeros(unit), jnp.zeros((), trees.scalar_dtype(unit))
    for found in reversed(answers):
        curvature = trees.dot(found.step, found.image)
        curves_down = curvature < -margin * trees.dot(found.step, found.step)
        way = trees.select(curves_down, (trees.multiply(unit, found.step), curvature), way)
    return way


def _most(site: Site, limit: int) -> int:
    return min(limit, 4 * optax.tree.size(site.x))


def _if(condition: jax.Array, number: int) -> jax.Array:
    return jnp.where(condition, number, 0).astype(jnp.int32)
