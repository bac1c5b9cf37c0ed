"""Training with no learning rate."""

import numbers
import warnings
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.box.alignment import has_masked_parts, is_masked
from adagb2_jax.curvature import Model
from adagb2_jax.optimizer import adagb2
from adagb2_jax.settings import check_count, check_optimizer, check_part, check_schedule
from adagb2_jax.steps.steered import Steered, SteeredState, timing
from adagb2_jax.vectors import Tree, is_concrete, trees
from adagb2_jax.vectors.checks import check_same_shapes

_LOWEST_PEAK = 0.1


def steer(
    optimizer: optax.GradientTransformation | None = None,
    *,
    lower: Any = None,
    upper: Any = None,
    schedule: optax.ScalarOrSchedule = 1.0,
    curvature: Model | None = None,
    axis_name: Hashable | None = None,
    num_steps: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`adagb2` along the direction of an optax optimizer, with no rate and no warm-up to set.

    The steps grow while the gradients say that going farther the same way would pay, and shrink
    when they say that it would not. An entry that has far to go speeds up on its own. Every step
    is inside the box. `update(grads, state, params)` is all that it needs, and `state.step.rate`
    is the common rate, from which a leaf or an entry may depart.

    Give `num_steps` if you know it. If you do not, evaluate and keep `averaged(state, params)`.

    Args:
        optimizer: gives the direction. Its sign and its own rate do not matter, if that is
            constant. It is handed the keywords of `update`. None is Adam with Nesterov's momentum,
            whose b1 and b2 suit the run's length.
        lower: as for `adagb2`. A narrow box also tells the size of an entry's steps.
        upper: as for `adagb2`.
        schedule: multiplies the steps, so its peak should be 1. One that falls to 0 can take the
            place of `num_steps`.
        curvature: has no effect on the steps. A state that was saved with it needs it again.
        axis_name: as for `adagb2`. Replicas that get the same gradients agree without it.
        num_steps: the number of updates in the run. The pace is fitted to it, and the steps decay
            to 0. The first update is a tiny probe, and later ones than this leave the parameters as
            they are.

    Example:
        >>> import jax, jax.numpy as jnp, optax, adagb2_jax as ab
        >>> loss = lambda x: jnp.sum((1e4 * x - jnp.array([-1.0, 3.0])) ** 2)
        >>> tx = ab.steer(lower=0.0, num_steps=300)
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
    if optimizer is not None:
        check_optimizer("steer", optimizer)
    check_schedule("schedule", schedule)
    check_part("curvature", curvature, Model, "ab.curvature.hessian()")
    _check_num_steps(num_steps)
    _warn_of_a_rate(schedule)
    rule = Steered(optimizer, schedule, curvature, num_steps)
    return adagb2(lower=lower, upper=upper, step=rule, axis_name=axis_name)


def averaged(state: optax.OptState, params: Tree) -> Tree:
    """The weights to evaluate or keep from a run of `steer` that has no decay.

    They are an average of about the last sixth of the iterates, which removes noise as a decay
    would, and of fewer if the task has changed. They are inside the box, and have the dtypes of
    `params`. Go on training from `params`.

    Args:
        state: that of `steer`, or of any chain or wrapper around it. Parameters that other
            optimizers train are returned as they are.
        params: those that the last update led to.

    Example:
        >>> import jax, jax.numpy as jnp, adagb2_jax as ab
        >>> tx, x = ab.steer(lower=0.0), jnp.ones(3)
        >>> def step(carry, noise):
        ...     x, state = carry
        ...     updates, state = tx.update(x - 5 + noise, state, x)
        ...     return (x + updates, state), None
        >>> noise = jax.random.normal(jax.random.key(0), (2000, 3))
        >>> (x, state), _ = jax.lax.scan(step, (x, tx.init(x)), noise)
        >>> print(ab.averaged(state, x).round())
        [5. 5. 5.]
    """
    found = trees.nodes_of(state, SteeredState)
    if not found:
        raise ValueError(
            f"averaged(state, params) found no state of ab.steer in this {type(state).__name__}. "
            "Give the optimizer's state first, and restore a saved one into tx.init(params)."
        )
    for own in found:
        params = _at_anchor(params, own.from_anchor())
    return params


def _at_anchor(params: Tree, displacement: Tree) -> Tree:
    def on_leaf(moved: Any, x: Any) -> Any:
        if is_masked(moved):
            return x
        check_same_shapes(moved, x, "state")
        return (trees.widen(x) - moved).astype(trees.dtype_of(x))

    leaves = jax.tree.leaves(displacement, is_leaf=is_masked)
    if len(leaves) == len(jax.tree.leaves(params)):
        # flax's nnx has other nodes in a state than in the parameters.
        displacement = jax.tree.unflatten(jax.tree.structure(params), leaves)
    elif not has_masked_parts(displacement):
        check_same_shapes(displacement, params, "state")
    return jax.tree.map(on_leaf, displacement, params, is_leaf=is_masked)


def _check_num_steps(num_steps: Any) -> None:
    """`optax.inject_hyperparams` hands over an array, and later a traced one."""
    is_array = isinstance(num_steps, jax.Array | np.ndarray)
    if is_array and num_steps.ndim == 0 and jnp.issubdtype(num_steps.dtype, jnp.integer):
        num_steps = int(num_steps) if is_concrete(num_steps) else None
    if num_steps is not None:
        check_count("num_steps", num_steps)


def _warn_of_a_rate(schedule: Any) -> None:
    """An array is let pass, since `optax.inject_hyperparams` hands over one step's value."""
    values = schedule if isinstance(schedule, numbers.Real) else timing.values_of(schedule)
    if is_concrete(values) and 0 < (peak := np.nan_to_num(np.asarray(values)).max()) < _LOWEST_PEAK:
        warnings.warn(
            f"steer's schedule peaks at {peak:g}, which looks like a learning rate. steer finds "
            "the rate itself, and this factor would leave its steps too short. Give num_steps= in "
            "its place, or a schedule whose peak is 1.",
            stacklevel=3,
        )
