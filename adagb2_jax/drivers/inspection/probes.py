"""What the loss itself does near a site: how coarsely it is rounded, and whether it can fall."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.drivers.inspection.site import Site
from adagb2_jax.steps import agreement
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.scatter import scatter
from adagb2_jax.vectors.trees import Tree

_NOISE_PROBES, _NOISE_ULPS = 6, 64
_MOST_PROBES, _FEWEST_FLAT_PROBES = 48, 4


class Probed(NamedTuple):
    """The record of the probes.

    Attributes:
        noise: the largest change of the loss that its gradient did not explain, over tiny steps.
        lower: a point where the loss is clearly lower, if `has_fallen`.
        is_enclosed: for each entry, whether the loss rose outward on both sides of the site.
        has_slope: for each entry, whether the gradient was other than 0 on either side.
    """

    number: jax.Array
    noise: jax.Array
    lower: Tree
    has_fallen: jax.Array
    is_enclosed: Tree
    has_slope: Tree
    evaluations: jax.Array


def probe(
    site: Site,
    direction: Tree,
    curvature: jax.Array,
    rounding: jax.Array,
    least_slope: jax.Array,
    wants_noise: jax.Array,
    spare: jax.Array,
) -> Probed:
    """Measures the noise, then tries `direction` forward and backward, ever shorter.

    A fall counts if it exceeds the noise, and if its mean slope exceeds `least_slope`. `curvature`
    is that along `direction`, and tells when shorter steps can no longer show one.
    """
    box, x = site.problem.box, trees.widen(site.x)
    has_direction = trees.largest(direction) > 0
    jitter = trees.scale(_NOISE_ULPS * trees.resolution(site.x), x)

    def multiple(number: jax.Array) -> jax.Array:
        turn = number - _NOISE_PROBES
        return (1 - 2 * (turn % 2)).astype(rounding.dtype) / 4 ** (turn // 2).astype(rounding.dtype)

    def wants_more(last: Probed) -> jax.Array:
        may_show = -curvature * multiple(last.number) ** 2 / 2 > rounding + last.noise
        is_open = (last.number < _NOISE_PROBES + _FEWEST_FLAT_PROBES) | may_show
        is_open &= has_direction & ~last.has_fallen & (last.number < _MOST_PROBES)
        is_affordable = last.evaluations + site.comparison_cost <= spare
        return ((last.number < _NOISE_PROBES) | is_open) & is_affordable

    def one_probe(last: Probed) -> Probed:
        is_jitter = last.number < _NOISE_PROBES
        step = trees.select(
            is_jitter,
            trees.multiply(jitter, scatter(x, last.number)),
            trees.scale(multiple(last.number), direction),
        )
        other = box.project(trees.cast_like(trees.add(x, step), site.x))
        step = trees.add_scaled(trees.widen(other), -1, x)
        rise, error, grads = site.compare(other)
        unexplained = jnp.abs(rise - agreement.slope_along(step, trees.add(site.grads, grads)) / 2)
        least_fall = rounding + 2 * last.noise + error + least_slope * trees.norm(step)
        is_sound = jnp.isfinite(rise) & jnp.isfinite(box.criticality(other, grads))
        is_far = ~is_jitter & (last.number < _NOISE_PROBES + 2)
        return Probed(
            number=last.number + 1,
            noise=jnp.where(
                is_jitter & (unexplained < jnp.inf),
                jnp.maximum(last.noise, unexplained),
                last.noise,
            ),
            lower=other,
            has_fallen=~is_jitter & is_sound & (rise < -least_fall),
            is_enclosed=jax.tree.map(
                lambda was, s, g: was & ~(is_far & (s != 0) & (jnp.sign(s) * g <= 0)),
                last.is_enclosed,
                step,
                grads,
            ),
            has_slope=jax.tree.map(lambda had, g: had | (is_far & (g != 0)), last.has_slope, grads),
            evaluations=last.evaluations + site.comparison_cost,
        )

    measures_noise = (wants_noise | has_direction) & site.problem.is_deterministic
    start = Probed(
        number=jnp.where(measures_noise, 0, _NOISE_PROBES).astype(jnp.int32),
        noise=jnp.zeros_like(rounding),
        lower=site.x,
        has_fallen=jnp.array(False),
        is_enclosed=jax.tree.map(lambda v: jnp.ones_like(v, bool), x),
        has_slope=jax.tree.map(lambda g: g != 0, site.grads),
        evaluations=jnp.int32(0),
    )
    return control.while_loop(wants_more, one_probe, start, x)
