"""The three questions in turn, and what their answers add up to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.drivers import scaling, stopping
from adagb2_jax.drivers.inspection import model, probes
from adagb2_jax.drivers.inspection.site import Site
from adagb2_jax.drivers.stopping import Limits
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


class Findings(NamedTuple):
    """What an inspection found.

    Attributes:
        shortfall: the step that remains, as a multiple of a negligible one.
        is_below_rounding: whether the decrease that remains is.
        is_plateau: whether the loss has ceased to determine some variable.
        has_fallen: whether the loss is clearly lower at `lower`.
        is_complete: whether the budget sufficed for all of this.
    """

    survey: scaling.Survey
    shortfall: jax.Array
    is_below_rounding: jax.Array
    is_plateau: jax.Array
    has_fallen: jax.Array
    lower: Tree
    is_complete: jax.Array
    evaluations: jax.Array

    @classmethod
    def of_nothing(cls, x: Tree, scale: Tree) -> "Findings":
        """Those of an inspection that has not taken place."""
        no, zero = jnp.array(False), jnp.zeros((), trees.scalar_dtype(x))
        return cls(
            scaling.Survey.of_nothing(scale), zero + jnp.inf, no, no, no, x, no, jnp.int32(0)
        )


def inspect(
    site: Site,
    limits: Limits,
    spare: jax.Array,
    *,
    scale: Tree,
    decrease_so_far: jax.Array,
    wants_step: jax.Array,
    may_stop: jax.Array,
    is_stuck: jax.Array,
) -> Findings:
    """Surveys the scales, from `scale` on, and answers what the caller may need.

    Args:
        wants_step: estimate the step and the decrease that remain.
        may_stop: look for a way down, and for a plateau.
        is_stuck: measure the loss's rounding, instead of going by its size.
    """
    x, box = trees.widen(site.x), site.problem.box
    tolerance = stopping.default_tolerance(site.x, not site.problem.is_deterministic)
    movable = jax.tree.map(lambda width: width > 0, scaling.widths(box, x))
    product, cost = site.hessian()
    budget, spare = spare, spare - cost
    survey = scaling.survey(product, scale, site.sizes, movable, spare)
    spare -= survey.evaluations
    rounding = stopping.rounding(site.value, site.x, survey.stiffness)

    # How much the loss changes with a substantial change of each variable, by slope and curvature.
    sizes = scaling.or_else(site.sizes, 1)
    by_slope = scaling.magnitudes(trees.multiply(site.grads, sizes))
    by_curvature = jax.tree.map(lambda k, size: (k * size) ** 2, survey.stiffness, sizes)
    flat = jax.tree.map(
        lambda a, b, m: m & may_stop & (a + b <= rounding.astype(a.dtype)),
        by_slope,
        by_curvature,
        movable,
    )
    loose = jax.tree.map(
        lambda a, b, f, down, up: ~f & (((down != 0) & (up != 0)) | (a <= tolerance * b)),
        by_slope,
        by_curvature,
        flat,
        *site.room,
    )

    for_step, factor = model.ask_for_step(site, survey.stiffness, wants_step)
    for_way = model.ask_for_way_down(site, survey.stiffness, loose, may_stop)
    answers = model.answer(site, product, [for_step, *for_way], spare)
    spare -= sum(answer.evaluations for answer in answers)
    step, decrease = model.remainder(for_step, factor, answers[0])
    way, curvature = model.way_down(for_way[0].unit, answers[1:], tolerance)
    way, curvature = _of_substantial_length(site, way, curvature)

    # A variable that has run onto a plateau is tried where it came from.
    way_back = jax.tree.map(
        lambda f, x, start, size: jnp.where(f, jnp.where(start == x, size, start - x), 0),
        flat,
        x,
        site.start,
        sizes,
    )
    least_slope = jnp.where(limits.is_absolute, limits.tol, 0)
    probed = probes.probe(
        site, trees.add(way, way_back), curvature, rounding, least_slope, is_stuck, spare
    )
    return Findings(
        survey=survey,
        shortfall=_shortfall(site, step, decrease <= tolerance * decrease_so_far) / tolerance,
        is_below_rounding=decrease <= rounding + probed.noise,
        is_plateau=_is_plateau(site, flat, movable, probed),
        has_fallen=probed.has_fallen,
        lower=probed.lower,
        is_complete=(survey.num_rounds > 0) & (probed.evaluations + site.comparison_cost <= spare),
        evaluations=budget - spare + probed.evaluations,
    )


def _of_substantial_length(site: Site, way: Tree, curvature: jax.Array) -> tuple[Tree, jax.Array]:
    """`way`, stretched to the variables' sizes or, at a start of 0, to halving the loss."""
    known = jax.tree.map(lambda v, size: jnp.where(size > 0, v, 0), way, site.sizes)
    by_sizes = 1 / stopping.relative_length(known, site.sizes)
    by_loss = jnp.sqrt(jnp.abs(site.value.astype(curvature.dtype)) / -curvature)
    stretch = jnp.where(by_loss > 0, by_loss, 1 / trees.largest(way))
    stretch = jnp.where(curvature < 0, jnp.where(by_sizes < jnp.inf, by_sizes, stretch), 0)
    return trees.scale(stretch, way), stretch * (stretch * curvature)


def _shortfall(site: Site, step: Tree, is_nearly_down: jax.Array) -> jax.Array:
    """The step beside each variable's size.

    A variable that tends to 0 has no size of its own. Once nearly all of the decrease has been
    made, its greatest size in the run stands in.
    """
    own = trees.select(is_nearly_down, site.greatest, scaling.magnitudes(site.x))
    return stopping.relative_length(step, scaling.prefer_given(site.problem.scale, own))


def _is_plateau(site: Site, flat: Tree, movable: Tree, probed: probes.Probed) -> jax.Array:
    """A variable that the loss has never depended on makes no plateau, unless all are such."""
    lost = jax.tree.map(lambda f, enclosed: f & ~enclosed, flat, probed.is_enclosed)
    moved = jax.tree.map(jnp.not_equal, trees.widen(site.x), site.start)
    once_mattered = jax.tree.map(lambda f, m, s: f & (m | s), lost, moved, probed.has_slope)
    is_all_lost = trees.some(lost) & trees.every(jax.tree.map(jnp.equal, lost, movable))
    # A sum of hinges that has come down to exactly 0 is flat there because it is done.
    is_done = (site.value == 0) & trees.some(moved)
    return ~is_done & (is_all_lost | (trees.some(once_mattered) & site.problem.is_deterministic))
