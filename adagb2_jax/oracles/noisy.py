"""Gradients with added noise and bias."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.oracles.protocol import Draw, Oracle, as_key, as_oracle
from adagb2_jax.settings import check_number, scheduled
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.checks import check_same_shapes


def noisy(
    fun: Callable[..., jax.Array] | Oracle, *, scale: optax.ScalarOrSchedule = 0.0, bias: Any = 0.0
) -> Oracle:
    """g_k = G_k + scale xi_k + bias, where xi_k is standard normal in every entry.

    The value at the sampled point and the Hessian stay exact.

    Args:
        fun: `fun(params, *args)`, which takes no key, or another oracle.
        scale: the standard deviation of each entry, or a schedule of k = 0, 1, ...
        bias: a number, a tree like the parameters, or a schedule that returns either.
    """
    if not callable(scale):
        check_number("scale", scale, at_least=0)
    return _Noisy(as_oracle(fun, takes_key=False), scale, bias)


@dataclasses.dataclass(frozen=True)
class _Noisy(Oracle):
    inner: Oracle
    scale: optax.ScalarOrSchedule
    bias: Any

    def sampled_args(self, draw: Draw, *args: Any) -> tuple[Any, ...]:
        return self.inner.sampled_args(draw, *args)

    def sample(
        self,
        draw: Draw,
        params: Tree,
        key: jax.Array,
        *args: Any,
        lower: Any = None,
        upper: Any = None,
    ) -> tuple[jax.Array, Tree, Draw]:
        value, grads, draw = self.inner.sample(
            draw, params, as_key(key), *args, lower=lower, upper=upper
        )
        return value, jax.tree.map(jnp.add, grads, self._error(draw, params)), draw

    def value_fn(self, draw: Draw, params: Tree, *args: Any) -> Callable[[Tree], jax.Array]:
        inner, error = self.inner.value_fn(draw, params, *args), self._error(draw, params)

        def tilted(point: Tree) -> jax.Array:
            value = inner(point)
            tilt = trees.dot(error, jax.tree.map(jnp.subtract, point, params))
            return value + tilt.astype(value.dtype)

        return tilted

    def _error(self, draw: Draw, params: Tree) -> Tree:
        scale, bias = (scheduled(part, draw.count - 1) for part in (self.scale, self.bias))
        if jax.tree_util.all_leaves([bias]) and jnp.ndim(bias) == 0:
            bias = jax.tree.map(lambda _: bias, params)
        else:
            check_same_shapes(bias, params, "bias")
        # A stream of its own for each layer of noise, apart from the one that picks the batch.
        key = jax.random.fold_in(draw.key, 2**31 - self._depth())
        noise = optax.tree.random_like(key, trees.cast_like(params, params))
        return trees.add_scaled(trees.cast_like(bias, params), scale, noise)

    def _depth(self) -> int:
        return 1 + (self.inner._depth() if isinstance(self.inner, _Noisy) else 0)
