"""The BFGS update of a dense inverse Hessian."""

import jax
import jax.numpy as jnp

from adagb2_jax.solving.dense.elimination import times
from adagb2_jax.vectors import trees


def updated(
    inverse: jax.Array, step: jax.Array, change: jax.Array, is_wanted: jax.Array, most_growth: float
) -> jax.Array:
    """Learns that the gradient changed so along `step`, if that shows a positive curvature.

    BFGS is slow to mend an inverse that is too small, so that is scaled up first (Al-Baali).
    """
    bend, image = trees.dot(step, change), times(inverse, change)
    learns, expected = is_wanted & (bend > 0), trees.dot(change, image)
    growth = jnp.where(learns, jnp.clip(bend / expected, 1, most_growth), 1)
    dual = jnp.where(learns, ((1 + growth * expected / bend) * step / 2 - growth * image) / bend, 0)
    return growth * inverse + dual[:, None] * step[None, :] + step[:, None] * dual[None, :]
