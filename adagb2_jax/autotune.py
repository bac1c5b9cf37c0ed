"""Training at a rate that follows the curvature."""

from collections.abc import Hashable
from typing import Any

import jax
import optax

from adagb2_jax.curvature import Model, hessian
from adagb2_jax.optimizer import adagb2
from adagb2_jax.settings import check_count, check_optimizer, check_part, check_schedule
from adagb2_jax.steps.direction import ADAM
from adagb2_jax.steps.tuned import Tuned


def autotune(
    optimizer: optax.GradientTransformation | None = None,
    *,
    lower: Any = None,
    upper: Any = None,
    schedule: optax.ScalarOrSchedule = 1.0,
    curvature: Model | None = None,
    probe_every: int = 20,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`adagb2` along the direction u of an optax optimizer, at a rate that it finds by itself.

    `steer` ends lower on real models, and needs no `value_fn`.

    Now and then one product gives the paper's gamma along u::

        gamma = |g'u| / sum_i |u_i (Bu)_i|

    The rate follows 1.5 times a running mean of that, but grows at most twofold a probe, and keeps
    a step to a share of the parameters' norm that falls to a fiftieth. Each step is admissible for
    B_k = 0, and inside the box. `state.step.rate` is the rate in use.

    `update` needs `params`, and `value_fn=` if the curvature model differentiates the loss.

    Args:
        optimizer: gives the direction. None is Adam. Its own rate and its sign do not matter, and
            a schedule of its own would be undone.
        lower: as for `adagb2`.
        upper: as for `adagb2`.
        schedule: multiplies the rate that is found. Under noise let it fall from 1 to 0, as
            `optax.cosine_decay_schedule(1.0, num_steps)` does.
        curvature: gives the product. None is `curvature.hessian()`.
        probe_every: the steps from one product to the next. The first 100 or so have more.
        axis_name: as for `adagb2`.

    Example:
        >>> import jax, jax.numpy as jnp, optax, adagb2_jax as ab
        >>> loss = lambda x: jnp.sum((1e4 * x - jnp.array([-1.0, 3.0])) ** 2)
        >>> tx = ab.autotune(lower=0.0, schedule=optax.cosine_decay_schedule(1.0, 200))
        >>> @jax.jit
        ... def step(x, state):
        ...     updates, state = tx.update(jax.grad(loss)(x), state, x, value_fn=loss)
        ...     return optax.apply_updates(x, updates), state
        >>> x = jnp.zeros(2)
        >>> state = tx.init(x)
        >>> for _ in range(200):
        ...     x, state = step(x, state)
        >>> print("%.5f %.5f" % tuple(x))
        0.00000 0.00030
    """
    optimizer = ADAM if optimizer is None else optimizer
    check_optimizer("autotune", optimizer)
    check_schedule("schedule", schedule)
    check_part("curvature", curvature, Model, "ab.curvature.hessian()")
    if not isinstance(probe_every, jax.Array):  # `optax.inject_hyperparams` makes it one.
        check_count("probe_every", probe_every)
    model = hessian() if curvature is None else curvature
    rule = Tuned(optimizer, schedule, model, probe_every, is_normalized=optimizer is ADAM)
    return adagb2(lower=lower, upper=upper, step=rule, axis_name=axis_name)
