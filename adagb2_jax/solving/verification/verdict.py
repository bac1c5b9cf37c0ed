"""Asks the model, probes the loss where the model raises a doubt, and sums up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.termination import Limits
from adagb2_jax.solving.verification import probes, quadratic
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.solving.verification.probes import Line
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.scatter import scatter

_NOISE_ULPS, _NOISE_PROBES, _FLAT_PROBES, _MOST_PROBES = 64, 6, 10, 48


class Verdict(NamedTuple):
    """What the verification found.

    Attributes:
        balance: the scales that the Hessian suggests.
        shortfall: the step that remains, as a multiple of a negligible one.
        is_below_rounding: whether the decrease that remains is.
        is_plateau: whether the loss has ceased to determine some variable.
        has_fallen: whether the loss is clearly lower at `lower`.
        is_newton_step: whether that point is along Newton's step, which an optimizer may yet take.
        is_complete: whether the budget sufficed for all of this.
    """

    balance: scaling.Balance
    shortfall: jax.Array
    is_below_rounding: jax.Array
    is_plateau: jax.Array
    has_fallen: jax.Array
    lower: Trial
    is_newton_step: jax.Array
    is_complete: jax.Array
    evaluations: jax.Array

    @classmethod
    def none(cls, at: Candidate, scale: Tree) -> "Verdict":
        """That of a verification which has not taken place."""
        no, here = jnp.array(False), Trial(at.x, at.value, at.grads)
        balance = scaling.Balance.of_nothing(scale)
        return cls(balance, at.value + jnp.inf, no, no, no, here, no, no, balance.evaluations)


def verify(
    at: Candidate, limits: Limits, scale: Tree, budget: Any, may_stop: Any, is_stuck: Any
) -> Verdict:
    """Balances the Hessian from `scale` on. Only if the search `may_stop` is the rest done.

    For a search that `is_stuck`, Newton's step is tried too, and the loss's noise is measured.
    """
    x, tolerance = trees.widen(at.x), termination.default_tolerance(at.problem)
    movable, sizes = jax.tree.map(jnp.not_equal, *at.room), scaling.or_else(at.sizes, 1)
    product, spent = at.hessian()
    balance = scaling.equilibrate(product, scale, at.sizes, movable, budget - spent)
    spent, stiffness = spent + balance.evaluations, balance.stiffness
    rounding, fall = termination.rounding(at.value, at.x, stiffness), at.first_value - at.value

    # This is how much the loss changes with a substantial change of each variable.
    by_slope = scaling.magnitudes(trees.multiply(at.grads, sizes))
    by_curvature = jax.tree.map(lambda k, size: (k * size) ** 2, stiffness, sizes)

    def matters_less_than(level: jax.Array) -> Tree:
        rows = by_slope, by_curvature, movable
        return jax.tree.map(lambda a, b, m: m & (a + b <= level.astype(a.dtype)), *rows)

    # A flat variable does not matter at all. A faint one may be at an inflection.
    flat = matters_less_than(rounding)
    faint = matters_less_than(jnp.maximum(rounding, tolerance**0.5 * fall))
    # A variable on a bound is loose if its slope is too slight to hold it there.
    slight = jax.tree.map(lambda a, b: a <= tolerance * b, by_slope, by_curvature)
    loose = jax.tree.map(lambda s, down, up: s | ((down != 0) & (up != 0)), slight, *at.room)
    budget = jnp.where(may_stop, budget, 0)
    wants_step = is_stuck | ~limits.is_absolute
    model = quadratic.analyse(at, product, stiffness, loose, wants_step, budget - spent)
    spent += model.evaluations

    # The way down is stretched to the variables' sizes or, from a start of 0, to halving the loss.
    by_sizes = 1 / termination.relative_length(model.way_down, scaling.or_else(at.sizes, jnp.inf))
    by_loss = jnp.sqrt(jnp.abs(at.value) / -model.curvature)
    by_loss = jnp.where(by_loss > 0, by_loss, 1 / trees.largest(model.way_down))
    stretch = jnp.where(model.curvature < 0, jnp.where(by_sizes < jnp.inf, by_sizes, by_loss), 0)
    bend = -stretch * (stretch * model.curvature) / 2
    # Where the model is nearly flat, Newton's step may promise far more than the loss has to give.
    total = jnp.maximum(fall, jnp.abs(at.value))
    share = jnp.where(is_stuck, jnp.fmin(total / model.decrease, 1), 0)
    home, far = _ways_out(at, faint, flat, stiffness, rounding)
    jitter = trees.scale(_NOISE_ULPS * trees.resolution(at.x), trees.multiply(x, scatter(x, 0)))
    wants_noise = (is_stuck | (bend > rounding) | trees.some(faint)) & at.problem.is_deterministic
    lines = [
        Line(jitter, jnp.where(wants_noise, _NOISE_PROBES, 0), measures_noise=True),
        Line(trees.scale(stretch, model.way_down), _probes(jnp.sqrt(bend / rounding))),
        Line(home, jnp.where(trees.some(faint), _FLAT_PROBES, 0)),
        Line(far, jnp.where(trees.largest(far) > 0, 2, 0)),
        Line(trees.scale(share, model.newton_step), _probes(share * model.decrease / rounding)),
    ]
    # With a tolerance, a slope below it is no reason to go on.
    slope = jnp.where(limits.is_absolute, limits.tol, 0)
    found, ends = probes.probe(at, lines, rounding, slope, budget - spent)
    spent, blur = spent + found.evaluations, rounding + found.noise

    # A step that is short beside a variable with a large offset may still be most of the way.
    by_decrease = jnp.sqrt(model.decrease / (tolerance * total + blur))
    lengths = scaling.prefer_given(at.problem.scale, at.greatest)
    by_step = termination.relative_length(model.newton_step, lengths) / tolerance
    return Verdict(
        balance=balance,
        shortfall=jnp.maximum(by_step, jnp.where(model.decrease > 0, by_decrease, 0)),
        is_below_rounding=~found.has_fallen & (model.decrease < blur),
        is_plateau=_is_plateau(at, flat, movable, stiffness, ends[2:4]),
        has_fallen=found.has_fallen,
        lower=found.last,
        is_newton_step=found.has_fallen & ~ends[-2].has_fallen,
        is_complete=(balance.num_rounds > 0) & (spent + at.probe_cost <= budget),
        evaluations=spent,
    )


def _probes(ratio: jax.Array) -> jax.Array:
    """As many as it takes to shorten a line by `ratio`: two for each factor of 4."""
    count = jnp.minimum(2 * jnp.ceil(jnp.log2(ratio) / 2), _MOST_PROBES)
    return jnp.where(ratio > 1, count, 0)


def _ways_out(
    at: Candidate, faint: Tree, flat: Tree, stiffness: Tree, rounding: jax.Array
) -> tuple[Tree, Tree]:
    """The faint variables are tried where they came from, and as far beyond.

    The flat ones are also tried as far off as their curvature says that the loss should feel them.
    That tells a variable which is merely tiny from one on a plateau.
    """

    def home(is_faint: jax.Array, x: jax.Array, start: jax.Array, size: jax.Array) -> jax.Array:
        return jnp.where(is_faint, jnp.where(start == x, size, start - x), 0)

    def far(is_flat: jax.Array, k: jax.Array) -> jax.Array:
        distance = 100 * jnp.sqrt(rounding).astype(k.dtype) / k
        return jnp.where(is_flat & (distance < jnp.inf), distance, 0)

    x, start = trees.widen((at.x, at.problem.start))
    sizes = scaling.or_else(at.sizes, 1)
    return jax.tree.map(home, faint, x, start, sizes), jax.tree.map(far, flat, stiffness)


def _is_plateau(at: Candidate, flat: Tree, movable: Tree, stiffness: Tree, ends: Any) -> jax.Array:
    """A variable that the loss has never depended on makes no plateau, unless all are such."""
    home, far = ends

    def is_lost(is_flat: jax.Array, is_pushed_back: jax.Array, response: Any, k: Any) -> jax.Array:
        keeps_curvature = (response > k**2 / 1000) & (response < jnp.inf)
        return is_flat & ~is_pushed_back & ~keeps_curvature

    lost = jax.tree.map(is_lost, flat, home.is_pushed_back, far.response, stiffness)
    moved = jax.tree.map(jnp.not_equal, at.x, at.problem.start)
    once_mattered = jax.tree.map(lambda f, m, s: f & (m | s), lost, moved, home.has_slope)
    is_all_lost = trees.some(lost) & trees.every(jax.tree.map(jnp.equal, lost, movable))
    # A sum of hinges that has come down to exactly 0 is flat there because it is done.
    is_done = (at.value == 0) & trees.some(moved)
    return ~is_done & (is_all_lost | (trees.some(once_mattered) & at.problem.is_deterministic))
