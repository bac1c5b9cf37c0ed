"""The three questions in turn, and what their answers add up to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.termination import Limits
from adagb2_jax.solving.verification import flatness, probes, quadratic
from adagb2_jax.solving.verification.probes import Line
from adagb2_jax.solving.verification.site import Site
from adagb2_jax.steps import agreement
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.scatter import scatter
from adagb2_jax.vectors.trees import Tree

_JITTER_ULPS, _JITTER_PROBES = 64, 6
# At a kink the loss falls a little along Newton's step, but by far less than its gradient promises.
_LEAST_SHARE_OF_PROMISE = 1e-3


class Findings(NamedTuple):
    """What an inspection found.

    Attributes:
        shortfall: the step that remains, as a multiple of a negligible one.
        is_below_rounding: whether the decrease that remains is.
        is_plateau: whether the loss has ceased to determine some variable.
        has_fallen: whether the loss is clearly lower at `lower`.
        is_newton_step: whether that point is along Newton's step, which an optimizer may yet take.
        is_complete: whether the budget sufficed for all of this.
    """

    survey: scaling.Survey
    shortfall: jax.Array
    is_below_rounding: jax.Array
    is_plateau: jax.Array
    has_fallen: jax.Array
    lower: Tree
    is_newton_step: jax.Array
    is_complete: jax.Array
    evaluations: jax.Array

    @classmethod
    def of_nothing(cls, x: Tree, scale: Tree) -> "Findings":
        """Those of an inspection that has not taken place."""
        no, zero = jnp.array(False), jnp.zeros((), trees.scalar_dtype(x))
        return cls(
            scaling.Survey.of_nothing(scale), zero + jnp.inf, no, no, no, x, no, no, jnp.int32(0)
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
        is_stuck: try Newton's step, and measure the loss's rounding.
    """
    x, box = trees.widen(site.x), site.problem.box
    tolerance = termination.default_tolerance(site.x, not site.problem.is_deterministic)
    movable = jax.tree.map(lambda width: width > 0, scaling.widths(box, x))
    product, cost = site.hessian()
    budget, spare = spare, spare - cost
    survey = scaling.survey(product, scale, site.sizes, movable, spare)
    spare -= survey.evaluations
    rounding = termination.rounding(site.value, site.x, survey.stiffness)

    influence = flatness.Influence.at(site, survey.stiffness)
    suspects = jax.tree.map(lambda m: m & may_stop, movable)
    flat = influence.is_below(rounding, suspects)
    # At an inflection, the curvature has dwindled beside the way that the loss has come down.
    faint = influence.is_below(jnp.maximum(rounding, tolerance**0.5 * decrease_so_far), suspects)
    loose = jax.tree.map(
        lambda a, b, f, down, up: ~f & (((down != 0) & (up != 0)) | (a <= tolerance * b)),
        *influence,
        flat,
        *site.room,
    )

    for_step, factor = quadratic.ask_for_step(site, survey.stiffness, wants_step)
    for_way = quadratic.ask_for_way_down(site, survey.stiffness, loose, may_stop)
    answers = quadratic.answer(site, product, [for_step, *for_way], spare)
    spare -= sum(answer.evaluations for answer in answers)
    left = quadratic.remainder(for_step, factor, answers[0])
    way, curvature = quadratic.way_down(for_way[0].unit, answers[1:], tolerance)
    way, curvature = _of_substantial_length(site, way, curvature)

    downhill = Line(way, quadratic_fall=-curvature / 2, least_fall=rounding)
    least_slope = jnp.where(limits.is_absolute, limits.tol, 0)
    others = [downhill, *flatness.lines(site, faint, flat, survey.stiffness, rounding)]
    others = [line._replace(least_slope=least_slope) for line in others]
    newton = Line(
        left.step,
        is_two_sided=False,
        linear_fall=jnp.where(is_stuck, -agreement.slope_along(left.step, site.grads), 0),
        least_fall=jnp.maximum(rounding, _LEAST_SHARE_OF_PROMISE * left.plain_decrease),
    )
    wants_noise = is_stuck | (curvature < 0) | trees.some(faint)
    tally, ends = probes.probe(site, [_jitter(site, wants_noise), *others, newton], spare)

    # A step that is short beside a variable with a large offset may still be most of the way.
    total = jnp.maximum(decrease_so_far, jnp.abs(site.value).astype(rounding.dtype))
    by_decrease = jnp.sqrt(left.decrease / (tolerance * total + rounding + tally.noise))
    by_step = termination.relative_length(
        left.step, scaling.prefer_given(site.problem.scale, site.greatest)
    )
    return Findings(
        survey=survey,
        shortfall=jnp.maximum(by_step / tolerance, jnp.where(left.decrease > 0, by_decrease, 0)),
        is_below_rounding=~tally.has_fallen & (left.plain_decrease < rounding + tally.noise),
        is_plateau=flatness.is_plateau(site, flat, movable, survey.stiffness, ends[2:4]),
        has_fallen=tally.has_fallen,
        lower=tally.lower,
        is_newton_step=ends[-1].has_fallen,
        is_complete=(survey.num_rounds > 0) & (tally.evaluations + site.comparison_cost <= spare),
        evaluations=budget - spare + tally.evaluations,
    )


def _jitter(site: Site, is_wanted: jax.Array) -> Line:
    """Steps of a few units in the last place, which show how coarsely the loss is rounded."""
    x = trees.widen(site.x)
    way = trees.scale(_JITTER_ULPS * trees.resolution(site.x), trees.multiply(x, scatter(x, 0)))
    count = jnp.where(is_wanted & site.problem.is_deterministic, _JITTER_PROBES, 0)
    return Line(way, fewest=count, measures_noise=True)


def _of_substantial_length(site: Site, way: Tree, curvature: jax.Array) -> tuple[Tree, jax.Array]:
    """`way`, stretched to the variables' sizes or, at a start of 0, to halving the loss."""
    known = jax.tree.map(lambda v, size: jnp.where(size > 0, v, 0), way, site.sizes)
    by_sizes = 1 / termination.relative_length(known, site.sizes)
    by_loss = jnp.sqrt(jnp.abs(site.value.astype(curvature.dtype)) / -curvature)
    stretch = jnp.where(by_loss > 0, by_loss, 1 / trees.largest(way))
    stretch = jnp.where(curvature < 0, jnp.where(by_sizes < jnp.inf, by_sizes, stretch), 0)
    return trees.scale(stretch, way), stretch * (stretch * curvature)
