"""Evaluates the loss along lines through a candidate, to measure its noise and find a decrease."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.contract import Trial
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.steps.agreement import slope_along
from adagb2_jax.vectors import Tree, control, trees


class Line(NamedTuple):
    """The first `count` of the points x + t `direction`, for t = 1, -1, 1/4, -1/4, 1/16, ...

    If the line `is_short`, the slope along it is taken to be monotone, so a change of the loss that
    the slopes at both ends cannot explain is noise. If it `is_tiny` too, the loss is taken to be
    quadratic along it, and no decrease counts.
    """

    direction: Tree
    count: Any
    is_short: Any = False
    is_tiny: Any = False


class Evidence(NamedTuple):
    """What the trial points have shown. They end with the first at which the loss has fallen.

    Attributes:
        last: the last trial point.
        noise: the largest change of the loss that its gradient did not explain.
    """

    last: Trial
    has_fallen: jax.Array
    noise: jax.Array
    evaluations: jax.Array


class Ends(NamedTuple):
    """What the two ends of a line showed of each variable, unless the box cut that end off.

    Attributes:
        is_restoring: whether steepest descent led back toward x at both.
        response: the lesser of the two secant curvatures, |change of gradient / step|.
        has_slope: whether the gradient was other than 0 at either.
        has_fallen: whether the loss has fallen on this line or an earlier one.
    """

    is_restoring: Tree
    response: Tree
    has_slope: Tree
    has_fallen: jax.Array


def evaluate_along(
    at: Candidate, lines: list[Line], least_fall: Callable[[Tree], jax.Array], spare: jax.Array
) -> tuple[Evidence, list[Ends]]:
    """Tries the lines in order. A decrease must exceed the noise by `least_fall(step)`."""
    x, box, dtype = trees.widen(at.x), at.problem.box, trees.scalar_dtype(at.x)

    def along(found: Evidence, line: Line) -> tuple[Evidence, Ends]:
        def wants_more(carry: tuple[jax.Array, Evidence, Ends]) -> jax.Array:
            number, found, _ = carry
            can_pay = found.evaluations + at.trial_cost <= spare
            return (number < line.count) & ~found.has_fallen & can_pay

        def one_trial(carry: tuple[jax.Array, Evidence, Ends]) -> tuple[jax.Array, Evidence, Ends]:
            number, found, ends = carry
            t = (1 - 2 * (number % 2)).astype(dtype) / 4 ** (number // 2).astype(dtype)
            intended = trees.scale(t, line.direction)
            trial, error = at.evaluate(box.project(trees.cast_like(trees.add(x, intended), at.x)))
            step, change = trees.add_scaled(trees.widen(trial.params), -1, x), trial.loss - at.value
            # Even across a kink, the change lies between those that the two gradients predict.
            slopes = slope_along(step, at.grads), slope_along(step, trial.gradient)
            between = jnp.clip(change, jnp.minimum(*slopes), jnp.maximum(*slopes))
            unexplained = jnp.abs(change - jnp.where(line.is_tiny, sum(slopes) / 2, between))
            is_sound = jnp.isfinite(change) & ~jnp.isnan(slopes[1])
            shows_noise = line.is_short & jnp.isfinite(unexplained)
            noise = jnp.maximum(found.noise, jnp.where(shows_noise, unexplained, 0))
            least = least_fall(step) + 2 * noise + error
            falls = is_sound & (change < -least) & ~line.is_tiny
            found = Evidence(trial, falls, noise, found.evaluations + at.trial_cost)
            return number + 1, found, _noted(ends, at, trial, intended, number < 2, falls)

        yes, far = optax.tree.ones_like(x, bool), optax.tree.full_like(x, jnp.inf)
        unseen = Ends(yes, far, jax.tree.map(lambda g: g != 0, at.grads), found.has_fallen)
        return control.while_loop(wants_more, one_trial, (jnp.int32(0), found, unseen), x)[1:]

    here = Trial(at.x, at.value, at.grads)
    nothing = Evidence(here, jnp.array(False), jnp.zeros((), dtype), jnp.int32(0))
    lines = [line._replace(count=jnp.int32(line.count)) for line in lines]
    return control.scan_list(along, nothing, lines, x)


def _noted(
    ends: Ends, at: Candidate, trial: Trial, intended: Tree, is_end: Any, falls: Any
) -> Ends:
    def on_leaf(
        restoring: Any, least: Any, sloped: Any, s: Any, intended: Any, g: Any, g0: Any
    ) -> Any:
        counts = is_end & (10 * jnp.abs(s) > jnp.abs(intended))
        least = jnp.where(counts, jnp.fmin(least, jnp.abs((g - g0) / s)), least)
        return restoring & ~(counts & (jnp.sign(s) * g <= 0)), least, sloped | (counts & (g != 0))

    step = optax.tree.sub(*trees.widen((trial.params, at.x)))
    noted = jax.tree.map(on_leaf, *ends[:3], step, intended, trial.gradient, at.grads)
    restoring, least, sloped = jax.tree.transpose(jax.tree.structure(step), None, noted)
    return Ends(restoring, least, sloped, falls)
