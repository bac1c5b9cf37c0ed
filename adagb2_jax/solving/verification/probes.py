"""What the loss itself does near a site: how coarsely it is rounded, and whether it can fall."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.solving.verification.site import Site
from adagb2_jax.steps import agreement
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.trees import Tree

_MOST_PROBES = 48


class Line(NamedTuple):
    """Probes at x + t `direction`, for t = 1, 1/4, 1/16, ... and, if `is_two_sided`, for each -t.

    After the `fewest`, they go on while the promised fall, t `linear_fall` + t^2 `quadratic_fall`,
    could still show. A fall counts if it exceeds `least_fall` and the noise, and if its mean slope
    exceeds `least_slope`. A line that `measures_noise` is too short for any.
    """

    direction: Tree
    is_two_sided: Any = True
    fewest: Any = 0
    linear_fall: Any = 0
    quadratic_fall: Any = 0
    least_fall: Any = 0
    least_slope: Any = 0
    measures_noise: Any = False


class Tally(NamedTuple):
    """What all lines so far have shown. They end with the first fall.

    Attributes:
        noise: the largest change of the loss that its gradient did not explain.
        lower: the last point that was probed, which is the lower one if `has_fallen`.
    """

    noise: jax.Array
    lower: Tree
    has_fallen: jax.Array
    evaluations: jax.Array


class Ends(NamedTuple):
    """What the two ends of a line showed of each entry. An end that the box cuts off is left out.

    Attributes:
        rises: whether the loss rose outward at both.
        least_response: the lesser change of the gradient, for each unit of the step.
        has_slope: whether the gradient was other than 0 at either.
        has_fallen: whether this was the line on which the loss fell.
    """

    rises: Tree
    least_response: Tree
    has_slope: Tree
    has_fallen: jax.Array


def probe(site: Site, lines: list[Line], spare: jax.Array) -> tuple[Tally, list[Ends]]:
    """The lines share one copy of the loss in the program."""
    x, dtype = trees.widen(site.x), trees.scalar_dtype(site.x)

    def along(tally: Tally, line: Line) -> tuple[Tally, Ends]:
        def multiple(number: jax.Array) -> jax.Array:
            turns = jnp.where(line.is_two_sided, number // 2, number).astype(dtype)
            return jnp.where(line.is_two_sided & (number % 2 == 1), -1, 1).astype(dtype) / 4**turns

        def wants_more(carry: tuple[jax.Array, Tally, Ends]) -> jax.Array:
            number, tally, _ = carry
            t = jnp.abs(multiple(number))
            may_show = (
                t * (line.linear_fall + t * line.quadratic_fall) > line.least_fall + tally.noise
            )
            is_open = ((number < line.fewest) | may_show) & (number < _MOST_PROBES)
            return is_open & ~tally.has_fallen & (tally.evaluations + site.comparison_cost <= spare)

        def one_probe(carry: tuple[jax.Array, Tally, Ends]) -> tuple[jax.Array, Tally, Ends]:
            number, tally, ends = carry
            intended = trees.scale(multiple(number), line.direction)
            return number + 1, *_probe(site, line, intended, number < 2, tally, ends)

        unseen = Ends(
            rises=jax.tree.map(lambda v: jnp.ones_like(v, bool), x),
            least_response=jax.tree.map(lambda v: jnp.full_like(v, jnp.inf), x),
            has_slope=jax.tree.map(lambda g: g != 0, site.grads),
            has_fallen=jnp.array(False),
        )
        return control.while_loop(wants_more, one_probe, (jnp.int32(0), tally, unseen), x)[1:]

    def typed(line: Line) -> Line:
        kinds = bool, jnp.int32, dtype, dtype, dtype, dtype, bool
        return Line(line.direction, *map(jnp.asarray, line[1:], kinds))

    start = Tally(jnp.zeros((), dtype), site.x, jnp.array(False), jnp.int32(0))
    return control.scan_list(along, start, list(map(typed, lines)), x)


def _probe(
    site: Site, line: Line, intended: Tree, is_end: jax.Array, tally: Tally, ends: Ends
) -> tuple[Tally, Ends]:
    box, x = site.problem.box, trees.widen(site.x)
    other = box.project(trees.cast_like(trees.add(x, intended), site.x))
    step = trees.add_scaled(trees.widen(other), -1, x)
    rise, error, grads = site.compare(other)
    is_sound = jnp.isfinite(rise) & jnp.isfinite(box.criticality(other, grads))
    least_fall = line.least_fall + 2 * tally.noise + error + line.least_slope * trees.norm(step)
    has_fallen = ~line.measures_noise & is_sound & (rise < -least_fall)
    unexplained = jnp.abs(rise - agreement.slope_along(step, trees.add(site.grads, grads)) / 2)
    noise = jnp.fmax(tally.noise, jnp.where(line.measures_noise & is_sound, unexplained, 0))

    counts = jax.tree.map(
        lambda s, full: is_end & (10 * jnp.abs(s) > jnp.abs(full)), step, intended
    )
    response = jax.tree.map(lambda g, g0, s: jnp.abs((g - g0) / s), grads, site.grads, step)
    ends = Ends(
        rises=jax.tree.map(
            lambda did, c, s, g: did & ~(c & (jnp.sign(s) * g <= 0)),
            ends.rises,
            counts,
            step,
            grads,
        ),
        least_response=jax.tree.map(
            lambda least, c, r: jnp.where(c, jnp.fmin(least, r), least),
            ends.least_response,
            counts,
            response,
        ),
        has_slope=jax.tree.map(
            lambda had, c, g: had | (c & (g != 0)), ends.has_slope, counts, grads
        ),
        has_fallen=has_fallen,
    )
    return Tally(noise, other, has_fallen, tally.evaluations + site.comparison_cost), ends
