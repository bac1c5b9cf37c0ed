"""The BFGS update of a dense inverse Hessian (Nocedal and Wright, section 6.1)."""

import jax
import jax.numpy as jnp

from adagb2_jax.solving.dense.elimination import times
from adagb2_jax.vectors import trees


def updated(
    inverse: jax.Array, step: jax.Array, change: jax.Array, is_wanted: jax.Array, most_growth: float
) -> jax.Array:
    """H after a `step` s and the gradient's `change` y. It stays as it is unless s'y > 0.

    BFGS is slow to correct an H that is too small, so H is first multiplied by s'y / y'Hy, clipped
    to between 1 and `most_growth` (Al-Baali's self-scaling).
    """
    sy, image = trees.dot(step, change), times(inverse, change)
    learns, yhy = is_wanted & (sy > 0), trees.dot(change, image)
    growth = jnp.where(learns, jnp.clip(sy / yhy, 1, most_growth), 1)
    dual = jnp.where(learns, ((1 + growth * yhy / sy) * step / 2 - growth * image) / sy, 0)
    return growth * inverse + dual[:, None] * step[None, :] + step[:, None] * dual[None, :]
