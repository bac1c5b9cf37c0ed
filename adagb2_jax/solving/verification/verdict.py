"""Asks the model, probes the loss where the model raises a doubt, and sums up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import Trial
from adagb2_jax.solving import scaling, termination
from adagb2_jax.solving.termination import Limits
from adagb2_jax.solving.verification import probes, quadratic
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.solving.verification.flatness import Flatness
from adagb2_jax.solving.verification.probes import Line
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.scatter import scatter

_NOISE_ULPS, _NOISE_PROBES, _MOST_PROBES = 64, 6, 48
_PRODUCTS_FOR_STEP = 250
# A loss may round its operands to bfloat16, whatever their dtype.
_COARSEST_SPACING = 2**-7
# Below this many eps, a singular value of the Jacobian has a valley whose end rounding hides.
_RESOLVED_VALLEY = 32


class Verdict(NamedTuple):
    """What the verification found.

    Attributes:
        balance: the scales that the Hessian suggests.
        shortfall: the step that remains, as a multiple of a negligible one.
        is_below_rounding: whether the decrease that remains is.
        is_plateau: whether the loss has ceased to determine some variable.
        has_fallen: whether the loss is clearly lower at `lower`.
        is_newton_step: whether that point is along Newton's step, which an optimizer may yet take.
        is_ill_conditioned: whether it is in a valley whose end the floats cannot locate.
        is_complete: whether the budget sufficed for all of this.
    """

    balance: scaling.Balance
    shortfall: jax.Array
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
        """That of a verification which has not taken place."""
        no, here = jnp.array(False), Trial(at.x, at.value, at.grads)
        balance = scaling.Balance.of_nothing(scale)
        return cls(balance, at.value + jnp.inf, no, no, no, here, no, no, no, balance.evaluations)


def verify(
    at: Candidate, limits: Limits, scale: Tree, budget: Any, may_stop: Any, is_stuck: Any
) -> Verdict:
    """Balances the Hessian from `scale` on. Only if the search `may_stop` is the rest done.

    For a search that `is_stuck`, Newton's step is tried too, and the loss's noise is measured.
    """
    product, spent = at.hessian()
    balance = _balance(at, product, scale, budget - spent)
    spent, stiffness = spent + balance.evaluations, balance.stiffness
    rounding = termination.rounding(at.value, at.x, stiffness)
    # The probes measure the loss's noise themselves, so they allow for no more than x's spacing.
    grain = termination.rounding(at.value, at.x, trees.scale(1 / 8, stiffness))
    flatness = Flatness.at(at, stiffness, rounding)

    # A problem that was slow to solve is as slow to verify, so it gets more products. One sample's
    # Hessian may well be singular, so a random loss is judged by the diagonal alone.
    products = jnp.maximum((limits.max_evaluations - budget) // 4, _PRODUCTS_FOR_STEP)
    products = jnp.minimum(products, min(20 * optax.tree.size(at.x), 2**30))
    wants_step = (is_stuck | ~limits.is_absolute) & at.problem.is_deterministic
    products, budget = jnp.where(wants_step, products, 0), jnp.where(may_stop, budget, 0)
    model = quadratic.analyse(at, product, stiffness, flatness.loose, products, budget - spent)
    spent += model.evaluations

    def scaled_length(step: Tree) -> jax.Array:
        return trees.wide_norm(trees.multiply(step, stiffness))

    def least_fall(step: Tree) -> jax.Array:
        # A slope below tol is no concern, nor is one of mere rounding.
        by_tolerance = jnp.where(limits.is_absolute, limits.tol, 0) * trees.norm(step)
        # At a kink the loss falls a little, but by far less than its gradient promises.
        least = jnp.maximum(grain, model.diagonal_decrease / 1000)
        return least + at.redundant_slope * scaled_length(step) + by_tolerance

    downhill = _downhill(at, model, rounding)
    home, far = flatness.lines(at, stiffness, rounding)
    jitter = _jitter(at, stiffness, is_stuck | (downhill.count + home.count > 0))
    valley = _valley(at, model, scaled_length(model.way_down), is_stuck & ~limits.is_absolute)
    lines = [jitter, downhill, home, far, _newton(at, model, grain, is_stuck), valley]
    found, (_, _, at_home, far_off, *_) = probes.probe(at, lines, least_fall, budget - spent)
    spent, blur = spent + found.evaluations, rounding + 2 * found.noise

    # If the diagonal explains the gain, the long part of the jump may be along a redundancy.
    gain, jump = at.value - found.last.loss, optax.tree.sub(*trees.widen((found.last.params, at.x)))
    is_too_flat = 2 * gain < (_RESOLVED_VALLEY * trees.resolution(at.x) * scaled_length(jump)) ** 2
    is_too_flat &= (gain > 2 * model.diagonal_decrease) & ~limits.is_absolute
    is_newton_step = found.has_fallen & ~far_off.has_fallen
    return Verdict(
        balance=balance,
        shortfall=_shortfall(at, model, blur),
        is_below_rounding=~found.has_fallen & (model.diagonal_decrease < blur),
        is_plateau=flatness.is_plateau(at, stiffness, at_home, far_off),
        has_fallen=found.has_fallen,
        lower=found.last,
        is_newton_step=is_newton_step,
        is_ill_conditioned=is_newton_step & is_too_flat,
        is_complete=(balance.num_rounds > 0) & (spent + at.probe_cost <= budget),
        evaluations=spent,
    )


def _balance(at: Candidate, product: scaling.Product, scale: Tree, spare: Any) -> scaling.Balance:
    balance = scaling.equilibrate(product, scale, at.sizes, at.movable, spare)
    # If no variable has a size yet, as at a start of 0, Newton's steps give the common factor.
    lengths = scaling.newton_lengths(at.value, at.grads, balance.stiffness)
    factor = scaling.typical(jax.tree.map(jnp.divide, lengths, balance.scale))
    factor = jnp.where(trees.largest(at.sizes) > 0, 1, factor)
    return balance._replace(scale=trees.scale(factor, balance.scale))


def _shortfall(at: Candidate, model: quadratic.Analysis, blur: jax.Array) -> jax.Array:
    """A step that is short beside a variable with a large offset may still be most of the way."""
    tolerance = termination.default_tolerance(at.problem)
    by_decrease = jnp.sqrt(model.decrease / (tolerance * at.height + blur))
    lengths = scaling.prefer_given(at.problem.scale, at.greatest)
    by_step = termination.relative_length(model.newton_step, lengths) / tolerance
    return jnp.maximum(by_step, jnp.where(model.decrease > 0, by_decrease, 0))


def _jitter(at: Candidate, stiffness: Tree, is_wanted: jax.Array) -> Line:
    """Steps of a few units in the last place, which show how coarsely the loss is rounded.

    A higher loss is noisier, so they are shortened where they would multiply it.
    """
    x = trees.zero_where(jax.tree.map(jnp.isinf, at.grads), trees.widen(at.x))
    ulp = trees.scale(trees.resolution(at.x), trees.multiply(x, scatter(x, 0)))
    to_double = jnp.sqrt(jnp.abs(at.value)) / trees.wide_norm(trees.multiply(ulp, stiffness))
    way = trees.scale(jnp.fmin(jnp.maximum(to_double, _NOISE_ULPS / 16), _NOISE_ULPS), ulp)
    count = jnp.where(is_wanted & at.problem.is_deterministic, _NOISE_PROBES, 0)
    return Line(way, count, is_short=True, is_tiny=True)


def _downhill(at: Candidate, model: quadratic.Analysis, rounding: jax.Array) -> Line:
    """The way down, stretched to the variables' sizes or, from 0, to halving the loss."""
    by_sizes = 1 / termination.relative_length(model.way_down, scaling.or_else(at.sizes, jnp.inf))
    by_loss = jnp.sqrt(jnp.abs(at.value) / -model.curvature)
    by_loss = jnp.where(by_loss > 0, by_loss, 1 / trees.largest(model.way_down))
    stretch = jnp.where(model.curvature < 0, jnp.where(by_sizes < jnp.inf, by_sizes, by_loss), 0)
    promise = -stretch * (stretch * model.curvature) / 2
    return Line(trees.scale(stretch, model.way_down), _probes(jnp.sqrt(promise / rounding)))


def _newton(at: Candidate, model: quadratic.Analysis, rounding: jax.Array, is_wanted: Any) -> Line:
    """Where the model is nearly flat, the step is cut to promise only what the loss can give."""
    share = jnp.fmin(at.height / model.decrease, 1)
    step = trees.scale(share, model.newton_step)
    count = jnp.where(is_wanted, _probes(share * model.decrease / rounding), 0)
    return Line(step, count, termination.relative_length(step, at.sizes) <= 2 * _COARSEST_SPACING)


def _valley(at: Candidate, model: quadratic.Analysis, length: jax.Array, is_wanted: Any) -> Line:
    """Along a flat way, the gradient's rounding may cancel a slope that a long step still shows."""
    blur = _RESOLVED_VALLEY * trees.resolution(at.x) * length
    is_flat = jnp.abs(model.curvature) < blur**2
    stretch = jnp.where(is_flat, jnp.sqrt(jnp.abs(at.value)) / blur, 0)
    return Line(trees.scale(stretch, model.way_down), jnp.where(is_wanted & is_flat, 2, 0))


def _probes(ratio: jax.Array) -> jax.Array:
    """As many as it takes to shorten a line by `ratio`: two for each factor of 4."""
    count = jnp.minimum(2 * jnp.ceil(jnp.log2(ratio) / 2), _MOST_PROBES)
    return jnp.where(ratio > 1, count, 0).astype(jnp.int32)
