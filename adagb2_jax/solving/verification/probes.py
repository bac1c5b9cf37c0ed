"""What the loss itself does near a candidate: how coarsely it is rounded, and whether it falls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.contract import Trial
from adagb2_jax.solving.verification.candidate import Candidate
from adagb2_jax.steps.agreement import slope_along
from adagb2_jax.vectors import Tree, control, trees


class Line(NamedTuple):
    """The first `count` of the points x + t `direction`, for t = 1, -1, 1/4, -1/4, 1/16, ...

    A line that `measures_noise` is too short for the loss to fall along it.
    """

    direction: Tree
    count: Any
    measures_noise: Any = False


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
        has_slope: whether the gradient was other than 0 at either.
        has_fallen: whether the loss has fallen on this line or an earlier one.
    """

    is_pushed_back: Tree
    has_slope: Tree
    has_fallen: jax.Array


def probe(
    at: Candidate, lines: list[Line], rounding: jax.Array, least_slope: jax.Array, spare: jax.Array
) -> tuple[Evidence, list[Ends]]:
    """A fall counts if it exceeds `rounding`, the noise, and `least_slope` times its step."""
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
            by_gradients = slope_along(step, trees.add(at.grads, trial.gradient)) / 2
            is_sound = jnp.isfinite(rise) & ~jnp.isnan(by_gradients)
            least = rounding + 2 * found.noise + error + least_slope * trees.norm(step)
            falls = is_sound & (rise < -least) & ~line.measures_noise
            unexplained = jnp.where(is_sound & line.measures_noise, abs(rise - by_gradients), 0)
            noise = jnp.maximum(found.noise, unexplained)
            found = Evidence(trial, falls, noise, found.evaluations + at.probe_cost)

            def note(pushed: Any, sloped: Any, s: Any, aim: Any, g: Any) -> tuple[Any, Any]:
                is_end = (number < 2) & (10 * jnp.abs(s) > jnp.abs(aim))
                return pushed & ~(is_end & (jnp.sign(s) * g <= 0)), sloped | (is_end & (g != 0))

            noted = jax.tree.map(note, *ends[:2], step, aim, trial.gradient)
            pushed, sloped = jax.tree.transpose(jax.tree.structure(x), None, noted)
            return number + 1, found, Ends(pushed, sloped, found.has_fallen)

        everywhere = jax.tree.map(lambda v: jnp.ones_like(v, bool), x)
        unseen = Ends(everywhere, jax.tree.map(lambda g: g != 0, at.grads), found.has_fallen)
        return control.while_loop(wants_more, one_probe, (jnp.int32(0), found, unseen), x)[1:]

    here = Trial(at.x, at.value, at.grads)
    nothing = Evidence(here, jnp.array(False), jnp.zeros((), dtype), jnp.int32(0))
    lines = [line._replace(count=jnp.int32(line.count)) for line in lines]
    return control.scan_list(along, nothing, lines, x)
