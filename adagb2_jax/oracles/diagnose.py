"""Which of the paper's assumptions an oracle meets at a point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.box import Box
from adagb2_jax.optimizer import adagb2
from adagb2_jax.oracles.protocol import Draw, Oracle, as_key, as_oracle
from adagb2_jax.settings import check_callable, check_count, with_bounds
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.checks import check_same_shapes


class Diagnosis(NamedTuple):
    """What `diagnose` returns. E is the mean over its draws, and a ratio 0 / 0 counts as 0.

    Attributes:
        bias: ||E g - G||; NaN without `true_grads`.
        standard_error: of E g. An unbiased oracle shows a `bias` of about this size.
        rmse: sqrt(E||g - G||^2).
        mean_error: E||g - G||.
        criticality: E||d||, at rate 1.
        true_criticality: ||Xi||.
        directional_error: E|(G - g)'s|, the left side of AS.5.
        kappa_gg: the square root of AS.5's ratio, E|(G - g)'s| / E||s||^2.
        kappa_opt: ||Xi|| / E||d||, for the coherent scenario.
        kappa_err: E||g - G|| / E||d||, for controlled error.
        relative_errors: ||g - G|| / ||d|| of each draw. Its quantile p is kappa_pec, for
            probabilistic error control.
    """

    bias: jax.Array
    standard_error: jax.Array
    rmse: jax.Array
    mean_error: jax.Array
    criticality: jax.Array
    true_criticality: jax.Array
    directional_error: jax.Array
    kappa_gg: jax.Array
    kappa_opt: jax.Array
    kappa_err: jax.Array
    relative_errors: jax.Array


def diagnose(
    fun: Callable[..., jax.Array] | Oracle,
    params: Tree,
    *,
    key: jax.Array,
    true_grads: Tree = None,
    num_draws: int = 1024,
    lower: Any = None,
    upper: Any = None,
    args: tuple[Any, ...] = (),
    optimizer: Callable[..., optax.GradientTransformation] | None = None,
    opt_state: optax.OptState | None = None,
    draw: Draw | None = None,
) -> Diagnosis:
    """Draws many gradients at one point, and estimates the constants that `theory` asks for.

    An assumption holds if its constant stays bounded over a whole run, so one point can never
    confirm it: compare early and late points, each with its `opt_state`. AS.5 needs noise that
    shrinks with the step, and with minibatches of a fixed size `kappa_gg` grows without limit.

    The draws are taken one after another, so memory is that of one step. This works under `jit`
    and `vmap`.

    Args:
        fun: `fun(params, key, *args)`, or an oracle.
        params: the point, which is first projected onto the box.
        key: a JAX key.
        true_grads: G, the exact gradient there. None takes the mean of the draws for G, which
            doubles the cost and cannot see a bias.
        num_draws: the gradients to draw; at least 2.
        lower: as for `adagb2`.
        upper: as for `adagb2`.
        args: further arguments of `fun`.
        optimizer: what turns each gradient into the step s: a function called as
            `optimizer(lower=..., upper=...)`, as for `minimize`. None is `adagb2`.
        opt_state: that optimizer's state at this point. None is its state before the first step,
            whose longer steps understate a later `kappa_gg`.
        draw: the oracle's state, which tells a schedule the iteration. None is iteration 0.

    Example:
        >>> import jax, jax.numpy as jnp, adagb2_jax as ab
        >>> loss = lambda x: jnp.sum(x**2) / 2
        >>> oracle, x = ab.oracles.noisy(loss, scale=0.2, bias=0.15), jnp.ones(4)
        >>> found = ab.oracles.diagnose(oracle, x, key=jax.random.key(0), true_grads=x)
        >>> print(f"{found.bias:.1f} {found.rmse:.1f}")
        0.3 0.5
    """
    check_count("num_draws", num_draws, at_least=2)
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one argument, write "
            "args=(value,)."
        )
    oracle, box = as_oracle(fun, takes_key=True), Box.around(params, lower, upper)
    params = box.project(params)
    tx = _build(adagb2 if optimizer is None else optimizer, box)
    opt_state = tx.init(params) if opt_state is None else opt_state
    before = oracle.init(params) if draw is None else draw
    keys = jax.random.split(as_key(key), num_draws)

    def sample(key: jax.Array) -> tuple[jax.Array, Tree, Draw]:
        return oracle.sample(before, params, key, *args, lower=box.lower, upper=box.upper)

    if true_grads is None:
        truth, _ = _average(lambda key: (trees.widen(sample(key)[1]), None), keys, params)
    else:
        check_same_shapes(true_grads, params, "true_grads")
        truth = trees.widen(true_grads, params)

    def measure(key: jax.Array) -> tuple[Tree, tuple[jax.Array, ...]]:
        value, grads, after = sample(key)
        loss = oracle.value_fn(after, params, *args)
        # As in the drivers, curvature models find the sample's `args` and `key` on `value_fn`.
        value_fn = functools.partial(lambda x, **_: loss(x), args=tuple(args), key=after.key)
        updates, _ = tx.update(grads, opt_state, params, value=value, grad=grads, value_fn=value_fn)
        step = box.clip_step(trees.widen(params), trees.widen(updates, params))
        error = trees.add_scaled(trees.widen(grads, params), -1, truth)
        return error, (
            trees.norm(error),
            box.criticality(params, grads),
            jnp.abs(trees.dot(error, step)),
            trees.dot(step, step),
        )

    offset, (errors, criticalities, along_steps, squared_steps) = _average(measure, keys, params)
    bias, rmse = trees.norm(offset), jnp.sqrt(jnp.mean(errors**2))
    criticality, true_criticality = criticalities.mean(), box.criticality(params, truth)
    return Diagnosis(
        bias=jnp.full_like(bias, jnp.nan) if true_grads is None else bias,
        standard_error=jnp.sqrt(jnp.maximum(rmse**2 - bias**2, 0) / (num_draws - 1)),
        rmse=rmse,
        mean_error=errors.mean(),
        criticality=criticality,
        true_criticality=true_criticality,
        directional_error=along_steps.mean(),
        kappa_gg=jnp.sqrt(_ratio(along_steps.mean(), squared_steps.mean())),
        kappa_opt=_ratio(true_criticality, criticality),
        kappa_err=_ratio(errors.mean(), criticality),
        relative_errors=_ratio(errors, criticalities),
    )


def _build(optimizer: Any, box: Box) -> optax.GradientTransformationExtraArgs:
    form = "called as optimizer(lower=..., upper=...), such as functools.partial(ab.adagb2, 0.1)"
    check_callable("optimizer", optimizer, form)
    return with_bounds(optimizer, box.lower, box.upper)


def _average(
    measure: Callable[[jax.Array], tuple[Tree, Any]], keys: jax.Array, like: Tree
) -> tuple[Tree, Any]:
    """The mean over `keys` of the tree that `measure` returns first, and all its second results."""

    # A running mean is exact for equal draws, where a sum would gather rounding errors.
    def include(mean: Tree, numbered: tuple[jax.Array, jax.Array]) -> tuple[Tree, Any]:
        count, key = numbered
        tree, rest = measure(key)
        return trees.add_scaled(mean, 1 / count, trees.add_scaled(tree, -1, mean)), rest

    counts = jnp.arange(1, len(keys) + 1, dtype=trees.scalar_dtype(like))
    return jax.lax.scan(include, trees.working_zeros(like), (counts, keys))


def _ratio(above: jax.Array, below: jax.Array) -> jax.Array:
    return jnp.where(above == 0, 0, above / below)
