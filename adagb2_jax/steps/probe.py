"""A probe: one product with B along a direction u, from which gamma = |g'u| / u'Bu follows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.curvature.one_loss import product_and_gradient
from adagb2_jax.curvature.protocol import Model, build_packed
from adagb2_jax.steps.direction import finite, slope_terms
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.packing import Packing


class Probe(NamedTuple):
    """The slope and the curvature are those of one loss, whatever a chain did to the gradient.

    Attributes:
        slope: |g'u|.
        curvature: the sum of |u_i (Bu)_i|. The terms count by magnitude, since in a network those
            of opposite sign can cancel, and make a step look safe that is not.
        length: ||u||.
        size: ||x||.
    """

    slope: jax.Array
    curvature: jax.Array
    length: jax.Array
    size: jax.Array


def probe(
    model: Model, state: Any, problem: Subproblem, direction: Tree, orientation: Any, rate: Any
) -> tuple[Probe, Any, Work]:
    """Probes `orientation` times `direction`, as far as a step at `rate` can follow it.

    Returns:
        What it found, the next state of the model, and the cost.
    """
    user = dataclasses.replace(problem.point, is_multiplied_once=True)
    packing = Packing.of(user.params, user.grads, user.box.lower, user.box.upper)
    point = user.packed(packing)

    def on_leaf(u: jax.Array, down: Any, up: Any, radius: jax.Array) -> jax.Array:
        u, known = jnp.asarray(orientation, u.dtype) * u, jnp.asarray(rate, u.dtype)
        room = jnp.where(u < 0, down, up)
        cut = jnp.where(known * jnp.abs(u) > jnp.abs(room), room / known, u)
        return jnp.where((radius == 0) | (room == 0), 0, cut)

    # A packed u would reach the loss as slices, and each slice is compiled by itself.
    u = packing.pack(jax.tree.map(on_leaf, direction, *user.box.room(user.params), problem.radius))
    operator, state = build_packed(model, state, point)
    image, cost, own = product_and_gradient(operator, model, point, u)
    slope = trees.total(slope_terms(finite(point.grads), u))
    if own is not None:
        # At that loss's minimum, only the given gradient can show a slope, as of weight decay.
        own_slope = trees.total(slope_terms(finite(own), u))
        slope = jnp.where(own_slope == 0, slope, own_slope)
    found = Probe(
        slope=jnp.abs(slope),
        curvature=trees.total(jax.tree.map(jnp.abs, trees.multiply(u, image))),
        length=trees.wide_norm(u),
        size=trees.wide_norm(trees.widen(point.params)),
    )
    work = Work(1, cost).plus(Work(operator.products, operator.evaluations))
    return found, state, work.as_arrays()
