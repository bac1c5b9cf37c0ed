"""Steps along the direction that an optax optimizer gives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.point import Point
from adagb2_jax.settings import taking_keywords
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.entries import clip

# s^L has rate 1, and the right rate may be anything. So kappa_s is large enough for the flattest
# loss, and tau small enough for the steepest.
RADIUS_FACTOR, DECREASE_FRACTION = 1e30, 1e-20
# Its updates point uphill. The rules find the sign, since negating would cost a pass over memory.
ADAM = optax.scale_by_adam()


def propose(
    optimizer: optax.GradientTransformation, state: optax.OptState, point: Point, grads: Tree
) -> tuple[Tree, optax.OptState]:
    """The step of `optimizer`, which sees the user's tree, in the trees of `point`.

    `grads` must be finite, since an infinity would stay in the optimizer's moments for good.
    """
    user = point.unpacked
    keywords = dict(user.keywords)
    if callable(value_fn := keywords.get("value_fn")):
        # A line search knows no bounds. It reads from the signature which keywords to pass.
        keywords["value_fn"] = functools.wraps(value_fn)(
            lambda x, *args, **named: value_fn(user.box.project(x), *args, **named)
        )
    # optax's own optimizers mix their integer counts with floats.
    with jax.numpy_dtype_promotion("standard"):
        proposal, state = taking_keywords(optimizer).update(
            grads, state, trees.widen(user.params), **keywords
        )
    return point.packing.pack(trees.widen(proposal, user.params)), state


def finite(grads: Tree) -> Tree:
    return jax.tree.map(lambda g: jnp.where(jnp.isinf(g), jnp.sign(g), g), grads)


def slope_terms(grads: Tree, direction: Tree) -> Tree:
    """The terms of g'u. That of a frozen entry is 0, even if its gradient is NaN."""
    return jax.tree.map(lambda g, u: jnp.where(u == 0, 0, g * u), grads, direction)


def admissible_step(
    point: Point, radius: Tree, direction: Tree, rate: jax.Array, keeps_uphill: Any = True
) -> Tree:
    """rate u within the limits; if that leads uphill, only those of its entries that lead down.

    Delta is at least |s^L|, so a step is admissible if it gains what tau Delta downhill would.
    An entry where rate u is 0 is frozen, and counts as a constant. Without `keeps_uphill` the
    entries that lead uphill are always dropped, and if it is Python's False no sum is taken.
    """
    radius = jax.tree.map(lambda u, radius: jnp.where(u == 0, 0, radius), direction, radius)
    leaves = direction, point.grads, radius, *point.box.offsets(point.params)

    def limited(s: jax.Array, radius: jax.Array, down: Tree, up: Tree) -> jax.Array:
        return clip(clip(s, down, up), -RADIUS_FACTOR * radius, RADIUS_FACTOR * radius)

    def surplus(u: jax.Array, g: jax.Array, radius: jax.Array, down: Tree, up: Tree) -> jax.Array:
        # This is the negated step. XLA would store the step itself for `on_leaf`, in one more pass.
        negated = limited(-rate.astype(u.dtype) * u, radius, -up, -down)
        return jnp.where(radius == 0, 0, g * negated - DECREASE_FRACTION * jnp.abs(g) * radius)

    gains_enough = keeps_uphill
    if keeps_uphill is not False:
        # This `where` also keeps XLA from storing every term in order to call a library's sum.
        surpluses = trees.folded(jax.tree.map(surplus, *leaves))
        gains_enough &= trees.total([jnp.where(jnp.isnan(s), -jnp.inf, s) for s in surpluses]) > 0
    fraction = jnp.where(jnp.isnan(rate), rate, DECREASE_FRACTION)  # A rate that is NaN must show.

    def on_leaf(u: jax.Array, g: jax.Array, radius: jax.Array, down: Tree, up: Tree) -> jax.Array:
        wanted, least = rate.astype(u.dtype) * u, fraction.astype(u.dtype) * radius
        s = limited(wanted, radius, down, up)
        leads_down = jnp.where(g > 0, -s, s) >= least
        is_accepted = ((gains_enough | (g == 0) | (wanted == 0)) & (radius > 0)) | leads_down
        return jnp.where(is_accepted, s, jnp.where(g > 0, -least, least))

    return jax.tree.map(on_leaf, *leaves)
