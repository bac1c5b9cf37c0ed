"""Analyses the quadratic model, tries the loss where that is inconclusive, and gives a verdict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import Trial
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.termination import Limits
from adagb2_jax.solving.verification import quadratic, trial_points
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.solving.verification.flatness import Flatness
from adagb2_jax.solving.verification.trial_points import Line
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.scatter import scatter

_NOISE_ULPS, _NOISE_TRIALS, _MOST_TRIALS = 64, 6, 48
_PRODUCTS_FOR_STEP = 250
# A loss may round its operands to bfloat16, whatever their dtype.
_COARSEST_SPACING = 2**-7
# If a singular value of the Jacobian is below this many eps, rounding hides the minimum along it.
_RESOLVED_VALLEY = 32


class Verdict(NamedTuple):
    """What the verification found.

    Attributes:
        balance: the scales that the Hessian suggests.
        remaining_step: as a multiple of a negligible one, so at most 1 at a solution.
        is_below_rounding: whether the decrease that remains is below the loss's rounding error.
        is_plateau: whether the loss has ceased to determine some variable.
        has_fallen: whether the loss is clearly lower at `lower`.
        is_newton_step: whether that point is along Newton's step, which an optimizer may yet take.
        is_ill_conditioned: whether the Hessian is singular, up to rounding, along the way there.
        is_complete: whether the budget sufficed for all of this.
    """

    balance: scaling.Balance
    remaining_step: jax.Array
    is_below_rounding: jax.Array
    is_plateau: jax.Array
    has_fallen: jax.Array
    lower: Trial
    is_newton_step: jax.Array
    is_ill_conditioned: jax.Array
    is_complete: jax.Array
    evaluations: jax.Array

    @classmethod
    def none(cls, at: Candidate, scale: Tree) -> "Verdict":
        """The verdict of a verification that has not taken place."""
        no, here = jnp.array(False), Trial(at.x, at.value, at.grads)
        balance = scaling.Balance.of_nothing(scale)
        return cls(balance, at.value + jnp.inf, no, no, no, here, no, no, no, balance.evaluations)


def verify(
    at: Candidate, limits: Limits, scale: Tree, budget: Any, may_stop: Any, is_stuck: Any
) -> Verdict:
    """Equilibrates the Hessian from `scale` on, and verifies the point if the search `may_stop`.

    For a search that `is_stuck`, Newton's step is tried too, and the loss's noise is measured.
    """
    product, spent = at.hessian()
    balance = _balance(at, product, scale, budget - spent)
    spent, root_curvature = spent + balance.evaluations, balance.root_curvature
    rounding = termination.rounding(at.value, at.x, root_curvature)
    # The trial points measure the loss's noise, so this allows for little but the spacing of x.
    least_error = termination.rounding(at.value, at.x, trees.scale(1 / 8, root_curvature))
    flatness = Flatness.at(at, root_curvature, rounding)

    # A problem that was slow to solve is as slow to verify, so it gets more products, above all if
    # the search is stuck. One sample's Hessian may well be singular, so a random loss is judged by
    # the diagonal alone.
    products = (limits.max_evaluations - budget) // jnp.where(is_stuck, 1, 4).astype(jnp.int32)
    products = jnp.maximum(products, _PRODUCTS_FOR_STEP)
    products = jnp.minimum(products, min(20 * optax.tree.size(at.x), 2**30))
    wants_step = (is_stuck | ~limits.has_tol) & at.problem.is_deterministic
    products, budget = jnp.where(wants_step, products, 0), jnp.where(may_stop, budget, 0)
    model = quadratic.analyse(at, product, root_curvature, flatness.free, products, budget - spent)
    spent += model.evaluations

    def scaled_length(step: Tree) -> jax.Array:
        return trees.wide_norm(trees.multiply(step, root_curvature))

    def least_fall(step: Tree) -> jax.Array:
        # A decrease does not count if a slope below tol, or below rounding error, explains it.
        by_tolerance = jnp.where(limits.has_tol, limits.tol, 0) * trees.norm(step)
        # At a kink the loss falls a little, but by far less than its gradient predicts.
        least = jnp.maximum(least_error, model.diagonal_decrease / 1000)
        return least + at.redundant_slope * scaled_length(step) + by_tolerance

    concave = _concave_line(at, model, rounding)
    back, far = flatness.lines(at, root_curvature, rounding)
    noise = _noise_line(at, root_curvature, is_stuck | (concave.count + back.count > 0))
    newton = _newton_line(at, model, least_error, is_stuck)
    wants_long_steps = is_stuck & ~limits.has_tol
    kink = _kink_line(at, model, least_error, wants_long_steps)
    valley = _valley_line(at, model, scaled_length(model.direction), wants_long_steps)
    lines = [noise, concave, back, far, newton, kink, valley]
    found, (_, _, back_ends, far_ends, *_) = trial_points.evaluate_along(
        at, lines, least_fall, budget - spent
    )
    spent, error = spent + found.evaluations, rounding + 2 * found.noise

    # If the diagonal explains the gain, the step may be long only in a redundant direction.
    gain, jump = at.value - found.last.loss, optax.tree.sub(*trees.widen((found.last.params, at.x)))
    is_too_flat = 2 * gain < (_RESOLVED_VALLEY * trees.resolution(at.x) * scaled_length(jump)) ** 2
    is_too_flat &= (gain > 2 * model.diagonal_decrease) & ~limits.has_tol
    is_newton_step = found.has_fallen & ~far_ends.has_fallen
    return Verdict(
        balance=balance,
        remaining_step=_remaining_step(at, model, error),
        is_below_rounding=~found.has_fallen & (model.diagonal_decrease < error),
        is_plateau=flatness.is_plateau(at, root_curvature, back_ends, far_ends),
        has_fallen=found.has_fallen,
        lower=found.last,
        is_newton_step=is_newton_step,
        is_ill_conditioned=is_newton_step & is_too_flat,
        is_complete=(balance.num_rounds > 0) & (spent + at.trial_cost <= budget),
        evaluations=spent,
    )


def _balance(at: Candidate, product: scaling.Product, scale: Tree, spare: Any) -> scaling.Balance:
    balance = scaling.equilibrate(product, scale, at.sizes, at.movable, spare)
    # If no variable has a size yet, as at a start of 0, Newton's steps give the common factor.
    lengths = scaling.newton_lengths(at.value, at.grads, balance.root_curvature)
    factor = scaling.typical(jax.tree.map(jnp.divide, lengths, balance.scale))
    factor = jnp.where(trees.largest(at.sizes) > 0, 1, factor)
    return balance._replace(scale=trees.scale(factor, balance.scale))


def _remaining_step(at: Candidate, model: quadratic.Analysis, error: jax.Array) -> jax.Array:
    """The decrease is tested too, since a large offset in x makes any step look short."""
    tolerance = termination.default_tolerance(at.problem)
    by_decrease = jnp.sqrt(model.decrease / (tolerance * at.loss_size + error))
    lengths = scaling.prefer_given(at.problem.scale, at.greatest)
    by_step = termination.relative_length(model.newton_step, lengths) / tolerance
    return jnp.maximum(by_step, jnp.where(model.decrease > 0, by_decrease, 0))


def _noise_line(at: Candidate, root_curvature: Tree, is_wanted: jax.Array) -> Line:
    """Steps of a few units in the last place of x, which show the rounding error of the loss.

    That error grows with the loss, so the steps are shortened where they would more than double it.
    """
    x = trees.zero_where(jax.tree.map(jnp.isinf, at.grads), trees.widen(at.x))
    ulp = trees.scale(trees.resolution(at.x), trees.multiply(x, scatter(x, 0)))
    to_double = jnp.sqrt(jnp.abs(at.value)) / trees.wide_norm(trees.multiply(ulp, root_curvature))
    direction = trees.scale(jnp.fmin(jnp.maximum(to_double, _NOISE_ULPS / 16), _NOISE_ULPS), ulp)
    count = jnp.where(is_wanted & at.problem.is_deterministic, _NOISE_TRIALS, 0)
    return Line(direction, count, is_short=True, is_tiny=True)


def _concave_line(at: Candidate, model: quadratic.Analysis, rounding: jax.Array) -> Line:
    """Negative curvature, followed as far as the variables' sizes, or else to halving the loss."""
    by_sizes = 1 / termination.relative_length(model.direction, scaling.or_else(at.sizes, jnp.inf))
    by_loss = jnp.sqrt(jnp.abs(at.value) / -model.curvature)
    by_loss = jnp.where(by_loss > 0, by_loss, 1 / trees.largest(model.direction))
    stretch = jnp.where(model.curvature < 0, jnp.where(by_sizes < jnp.inf, by_sizes, by_loss), 0)
    predicted = -stretch * (stretch * model.curvature) / 2
    return Line(trees.scale(stretch, model.direction), _num_trials(jnp.sqrt(predicted / rounding)))


def _newton_line(
    at: Candidate, model: quadratic.Analysis, rounding: jax.Array, is_wanted: Any
) -> Line:
    """Newton's step, shortened so that its predicted decrease is at most the size of the loss."""
    share = jnp.fmin(at.loss_size / model.decrease, 1)
    step = trees.scale(share, model.newton_step)
    count = jnp.where(is_wanted, _num_trials(share * model.decrease / rounding), 0)
    return Line(step, count, termination.relative_length(step, at.sizes) <= 2 * _COARSEST_SPACING)


def _kink_line(
    at: Candidate, model: quadratic.Analysis, rounding: jax.Array, is_wanted: Any
) -> Line:
    """Newton's step, lengthened to sqrt(eps) of the sizes.

    At a kink that is smoothed, as sqrt(x^2 + 1e-16) is, the curvature is enormous but ends within a
    few units in the last place. Newton's step is then negligible, though the slope leads on.
    """
    length = termination.relative_length(model.newton_step, scaling.or_else(at.sizes, jnp.inf))
    stretch = jnp.where(length > 0, trees.resolution(at.x) ** 0.5 / length, 0)
    is_wanted &= (stretch > 1) & (stretch * model.decrease > rounding)
    return Line(trees.scale(stretch, model.newton_step), is_wanted)


def _valley_line(
    at: Candidate, model: quadratic.Analysis, length: jax.Array, is_wanted: Any
) -> Line:
    """A long step along a flat direction, which shows a slope that the gradient rounds away."""
    error = _RESOLVED_VALLEY * trees.resolution(at.x) * length
    is_flat = jnp.abs(model.curvature) < trees.resolution(at.x) * length**2
    stretch = jnp.where(is_flat, jnp.sqrt(jnp.abs(at.value)) / error, 0)
    return Line(trees.scale(stretch, model.direction), jnp.where(is_wanted & is_flat, 4, 0))


def _num_trials(ratio: jax.Array) -> jax.Array:
    """The trial points that shorten a line by `ratio`: two for each factor of 4."""
    count = jnp.minimum(2 * jnp.ceil(jnp.log2(ratio) / 2), _MOST_TRIALS)
    return jnp.where(ratio > 1, count, 0).astype(jnp.int32)
