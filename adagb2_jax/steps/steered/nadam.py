"""The default direction: Adam with Nesterov's momentum (Dozat 2016), fitted to the run's length."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.vectors import Tree

# The memories grow with the run, up to this length.
_LONG_RUN = 10_000
# Adam's usual value would swamp the gradients of a small loss.
_EPS = 1e-12


def nadam(time_scale: jax.Array | int, loss_grads: Tree) -> optax.GradientTransformation:
    """`optax.scale_by_adam(nesterov=True)`, except for the entries that the batch does not use.

    Those keep their second moment, as in TensorFlow's LazyAdam. So the steps of a seldom used row
    shrink with each visit, as AdaGrad's do. If the moment faded between visits, every visit would
    take a full step, however little was left to learn.

    The rules for b1 and b2 are empirical. The second moment remembers a twenty-fifth of the time
    scale, so that it soon forgets the large gradients of a far start. But b2 is at least b1.

    Args:
        loss_grads: is 0 for an unused entry. The gradients that `update` gets are also 0 where a
            bound holds an entry back. That entry's moment must fade, or it could not leave again.
    """
    # As float32 numbers, b1 and b2 leave the dtype of each moment as it is.
    steps = jnp.minimum(time_scale, _LONG_RUN).astype(jnp.float32)
    b1 = 1 - steps ** (-1 / 3)
    b2 = jnp.maximum(1 - 25 / steps, b1)

    def second_moment(loss_g: jax.Array, g: jax.Array, nu: jax.Array) -> jax.Array:
        return jnp.where(loss_g == 0, nu, b2 * nu + (1 - b2) * g**2)

    def update(grads: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        mu = jax.tree.map(lambda g, mu: b1 * mu + (1 - b1) * g, grads, state.mu)
        nu = jax.tree.map(second_moment, loss_grads, grads, state.nu)
        # The three bias corrections are multiplied out, which spares each entry three divisions.
        count = optax.safe_increment(state.count)
        k = count.astype(jnp.float32)
        root = jnp.sqrt(1 - b2**k)
        of_mu, of_g = root * b1 / (1 - b1 ** (k + 1)), root * (1 - b1) / (1 - b1**k)

        def direction(g: jax.Array, mu: jax.Array, nu: jax.Array) -> jax.Array:
            return (of_mu * mu + of_g * g) / (jnp.sqrt(nu) + root * _EPS)

        return jax.tree.map(direction, grads, mu, nu), state._replace(count=count, mu=mu, nu=nu)

    return optax.GradientTransformation(optax.scale_by_adam().init, update)
