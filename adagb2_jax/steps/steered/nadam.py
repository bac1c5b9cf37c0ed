"""The default direction: Adam with Nesterov's momentum (Dozat 2016), fitted to the run's length."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.vectors import Tree

# The memories grow with the run, up to this length.
_LONG_RUN = 10_000


def nadam(time_scale: jax.Array | int) -> optax.GradientTransformation:
    """The rules for b1 and b2 are empirical.

    The second moment remembers a twenty-fifth of the time scale, and so soon forgets the large
    gradients of a far start, but never less than the first moment does. Adam's usual eps would
    swamp the gradients of a small loss.
    """
    # As float32 numbers, b1 and b2 leave the dtype of each moment as it is.
    steps = jnp.minimum(time_scale, _LONG_RUN).astype(jnp.float32)
    b1: Any = 1 - steps ** (-1 / 3)
    b2: Any = jnp.maximum(1 - 25 / steps, b1)
    adam: Any = optax.scale_by_adam(b1, b2, eps=1e-12, nesterov=True)

    def update(grads: Tree, old: Any, params: Tree = None) -> tuple[Tree, Any]:
        direction, new = adam.update(grads, old)
        # A row that a batch does not use keeps its second moment, as in TensorFlow's LazyAdam. Its
        # steps then shrink with each visit, as AdaGrad's do. If the moment faded between visits,
        # every visit would take a full step, however little was left to learn.
        nu = jax.tree.map(lambda g, *moments: jnp.where(g == 0, *moments), grads, old.nu, new.nu)
        return direction, new._replace(nu=nu)

    return optax.GradientTransformation(adam.init, update)
