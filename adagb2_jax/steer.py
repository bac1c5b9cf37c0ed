"""Training with no learning rate."""

from collections.abc import Hashable
from typing import Any

import optax

from adagb2_jax.curvature import Model
from adagb2_jax.curvature._secant import SecantModel
from adagb2_jax.optimizer import adagb2
from adagb2_jax.settings import check_optimizer, check_part, check_schedule
from adagb2_jax.steps.direction import ADAM
from adagb2_jax.steps.steered import Steered


def steer(
    optimizer: optax.GradientTransformation | None = None,
    *,
    lower: Any = None,
    upper: Any = None,
    schedule: optax.ScalarOrSchedule = 1.0,
    curvature: Model | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`adagb2` along the direction u of an optax optimizer, with no rate and no warm-up to set.

    Over 80 steps, the rate rises toward 0.6 of the paper's gamma, where a quadratic model with the
    curvature B is lowest along u. Each entry's curvature counts by its magnitude::

        gamma = |g'u| / sum_i |u_i (Bu)_i|

    From then on each batch votes: the steps grow if g'(x - x0) < 0, since going farther the same
    way would pay, and else they shrink. Every step is inside the box. `state.step.rate` is the
    rate in use.

    `update(grads, state, params)` is enough. If it is also given the `value_fn=` whose gradient
    that is, three Hessian-vector products give gamma. Otherwise a line search on the gradients
    does. `state.step.started_by_gamma` tells which.

    Args:
        optimizer: gives the direction. None is Adam. Its sign and its own rate do not matter,
            if that is constant.
        lower: as for `adagb2`.
        upper: as for `adagb2`.
        schedule: multiplies the rate. Under noise let it fall from 1 to 0, as
            `optax.cosine_decay_schedule(1.0, num_steps)` does.
        curvature: gives the products. None is `curvature.hessian()`, where the loss has one.
        axis_name: as for `adagb2`. Without it replicas start from gradients, and so agree, unless
            one's own gradient is their mean to within rounding.

    Example:
        >>> import jax, jax.numpy as jnp, optax, adagb2_jax as ab
        >>> loss = lambda x: jnp.sum((1e4 * x - jnp.array([-1.0, 3.0])) ** 2)
        >>> tx = ab.steer(lower=0.0, schedule=optax.cosine_decay_schedule(1.0, 300))
        >>> @jax.jit
        ... def step(x, state):
        ...     updates, state = tx.update(jax.grad(loss)(x), state, x)
        ...     return optax.apply_updates(x, updates), state
        >>> x = jnp.zeros(2)
        >>> state = tx.init(x)
        >>> for _ in range(300):
        ...     x, state = step(x, state)
        >>> print("%.5f %.5f" % tuple(x))
        0.00000 0.00030
    """
    optimizer = ADAM if optimizer is None else optimizer
    check_optimizer("steer", optimizer)
    check_schedule("schedule", schedule)
    check_part("curvature", curvature, Model, "ab.curvature.hessian()")
    if isinstance(curvature, SecantModel) and not curvature.same_batch:
        raise ValueError(
            "steer's first steps are so short that this model would take the noise between batches "
            "for curvature. Leave out curvature=, or give the model same_batch=True."
        )
    rule = Steered(optimizer, schedule, curvature)
    return adagb2(lower=lower, upper=upper, step=rule, axis_name=axis_name)
