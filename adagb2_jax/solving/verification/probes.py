"""What the loss itself does near a candidate: how coarsely it is rounded, and whether it falls."""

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

    Along a line that `is_short`, the loss is taken to bend one way only, so its noise can be seen.
    Along one that `is_tiny` too, the loss is a parabola, and any fall is noise.
    """

    direction: Tree
    count: Any
    is_short: Any = False
    is_tiny: Any = False


class Evidence(NamedTuple):
    """What the probes have shown. They end with the first one at which the loss has fallen.

    Attributes:
        last: the last probe.
        noise: the largest change of the loss that its gradient did not explain.
    """

    last: Trial
    has_fallen: jax.Array
    noise: jax.Array
    evaluations: jax.Array


class Ends(NamedTuple):
    """What the two ends of a line showed of each variable, unless the box cut that end off.

    Attributes:
        is_pushed_back: whether the gradient led back toward x at both.
        response: the lesser change of the gradient, for each unit of the step.
        has_slope: whether the gradient was other than 0 at either.
        has_fallen: whether the loss has fallen on this line or an earlier one.
    """

    is_pushed_back: Tree
    response: Tree
    has_slope: Tree
    has_fallen: jax.Array


def probe(
    at: Candidate, lines: list[Line], least_fall: Callable[[Tree], jax.Array], spare: jax.Array
) -> tuple[Evidence, list[Ends]]:
    """A fall counts if it exceeds the noise by `least_fall(step)`."""
    x, box, dtype = trees.widen(at.x), at.problem.box, trees.scalar_dtype(at.x)

    def along(found: Evidence, line: Line) -> tuple[Evidence, Ends]:
        def wants_more(carry: tuple[jax.Array, Evidence, Ends]) -> jax.Array:
            number, found, _ = carry
            can_pay = found.evaluations + at.probe_cost <= spare
            return (number < line.count) & ~found.has_fallen & can_pay

        def one_probe(carry: tuple[jax.Array, Evidence, Ends]) -> tuple[jax.Array, Evidence, Ends]:
            number, found, ends = carry
            t = (1 - 2 * (number % 2)).astype(dtype) / 4 ** (number // 2).astype(dtype)
            aim = trees.scale(t, line.direction)
            trial, error = at.probe(box.project(trees.cast_like(trees.add(x, aim), at.x)))
            step, rise = trees.add_scaled(trees.widen(trial.params), -1, x), trial.loss - at.value
            # Even across a kink, the rise lies between those that the two gradients predict.
            slopes = slope_along(step, at.grads), slope_along(step, trial.gradient)
            between = jnp.clip(rise, jnp.minimum(*slopes), jnp.maximum(*slopes))
            unexplained = jnp.abs(rise - jnp.where(line.is_tiny, sum(slopes) / 2, between))
            is_sound = jnp.isfinite(rise) & ~jnp.isnan(slopes[1])
            shows_noise = line.is_short & jnp.isfinite(unexplained)
            noise = jnp.maximum(found.noise, jnp.where(shows_noise, unexplained, 0))
            least = least_fall(step) + 2 * noise + error
            falls = is_sound & (rise < -least) & ~line.is_tiny
            found = Evidence(trial, falls, noise, found.evaluations + at.probe_cost)
            return number + 1, found, _noted(ends, at, trial, aim, number < 2, falls)

        yes, far = optax.tree.ones_like(x, bool), optax.tree.full_like(x, jnp.inf)
        unseen = Ends(yes, far, jax.tree.map(lambda g: g != 0, at.grads), found.has_fallen)
        return control.while_loop(wants_more, one_probe, (jnp.int32(0), found, unseen), x)[1:]

    here = Trial(at.x, at.value, at.grads)
    nothing = Evidence(here, jnp.array(False), jnp.zeros((), dtype), jnp.int32(0))
    lines = [line._replace(count=jnp.int32(line.count)) for line in lines]
    return control.scan_list(along, nothing, lines, x)


def _noted(ends: Ends, at: Candidate, trial: Trial, aim: Tree, is_end: Any, falls: Any) -> Ends:
    def on_leaf(pushed: Any, least: Any, sloped: Any, s: Any, aim: Any, g: Any, g0: Any) -> Any:
        counts = is_end & (10 * jnp.abs(s) > jnp.abs(aim))
        least = jnp.where(counts, jnp.fmin(least, jnp.abs((g - g0) / s)), least)
        return pushed & ~(counts & (jnp.sign(s) * g <= 0)), least, sloped | (counts & (g != 0))

    step = optax.tree.sub(*trees.widen((trial.params, at.x)))
    noted = jax.tree.map(on_leaf, *ends[:3], step, aim, trial.gradient, at.grads)
    pushed, least, sloped = jax.tree.transpose(jax.tree.structure(step), None, noted)
    return Ends(pushed, least, sloped, falls)
