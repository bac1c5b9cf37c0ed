"""What an oracle is, and plain functions as oracles."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.point import check_scalar_loss
from adagb2_jax.settings import check_callable
from adagb2_jax.vectors import Tree

_KEY_KIND = "threefry2x32"


class Draw(NamedTuple):
    """An oracle's state: enough to evaluate its latest sample again.

    Attributes:
        count: the samples drawn so far.
        key_data: the latest key, as plain integers that any checkpoint can hold.
        size: the rows of data in the latest sample; 0 for an oracle without data.
        num_samples: the rows in all samples so far. A float, since it can outgrow an int32. Its
            rounding does not drift.
    """

    count: jax.Array  # type: ignore[assignment]
    key_data: jax.Array
    size: jax.Array
    num_samples: jax.Array

    @property
    def key(self) -> jax.Array:
        return wrap_key(self.key_data)

    def next(self, key: jax.Array) -> "Draw":
        """The draw after this one, with no rows yet."""
        count = self.count + 1
        return Draw(
            count, jax.random.key_data(as_key(key)), jnp.zeros_like(count), self.num_samples
        )

    def with_rows(self, size: int | jax.Array) -> "Draw":
        if isinstance(size, int) and size == 0:
            return self._replace(size=jnp.zeros((), jnp.int32))
        size = jnp.asarray(size, jnp.int32)
        total = _add_rows(jax.lax.stop_gradient(self.num_samples), size, self.count)
        return self._replace(size=size, num_samples=total)


def _add_rows(total: jax.Array, size: jax.Array, count: jax.Array) -> jax.Array:
    """The total after sample number `count`. A plain sum would round the same way at each step."""
    rows = size.astype(total.dtype)
    were_all_alike = total == (count - 1).astype(total.dtype) * rows
    # Other sums round up as often as their remainder deserves. The multiples of the golden ratio
    # decide when, since they fill [0, 1) more evenly than random numbers do.
    spacing = jnp.maximum(jnp.nextafter(total, total + total) - total, 1)
    threshold = (count.astype(jnp.uint32) * np.uint32(0x9E3779B9) >> 8).astype(total.dtype) / 2**24
    whole = jnp.floor(rows / spacing)
    rounded = spacing * jnp.where(rows / spacing - whole > threshold, whole + 1, whole)
    return jnp.where(were_all_alike, count.astype(total.dtype) * rows, total + rounded)


class Oracle(abc.ABC):
    """A random loss whose gradient is g_k. A subclass defines `value_fn`.

    The drivers compile once for each oracle that compares equal, so make it a frozen dataclass.
    """

    def init(self, params: Tree) -> Draw:
        """The state before the first sample."""
        count, size = (jnp.zeros((), jnp.int32) for _ in range(2))
        return Draw(count, jnp.zeros(2, jnp.uint32), size, jnp.zeros((), float))

    def sample(
        self,
        draw: Draw,
        params: Tree,
        key: jax.Array,
        *args: Any,
        lower: Any = None,
        upper: Any = None,
    ) -> tuple[jax.Array, Tree, Draw]:
        """A fresh loss and gradient at `params`, and the next state.

        The bounds matter only to an oracle whose accuracy follows ||d_k||.
        """
        draw = draw.next(key).with_rows(self.batch_size())
        value, grads = jax.value_and_grad(scalar(self.value_fn(draw, params, *args)))(params)
        return value, grads, draw

    @abc.abstractmethod
    def value_fn(self, draw: Draw, params: Tree, *args: Any) -> Callable[[Tree], jax.Array]:
        """The loss of the latest sample, which was drawn at `params`, at any other point.

        Its gradient at `params` is the sampled one, so products with its Hessian use that batch.
        """

    def batch_size(self) -> int:
        """The rows of data in a sample, where that is fixed; otherwise 0."""
        return 0

    def sampled_args(self, draw: Draw, *args: Any) -> tuple[Any, ...]:
        """`args` as the latest sample saw them, for curvature models that do not use `value_fn`."""
        return args

    def is_exact(self, draw: Draw, *args: Any) -> jax.Array:
        """Whether the latest gradient is known to have no sampling error."""
        return jnp.array(False)


@dataclasses.dataclass(frozen=True)
class Function(Oracle):
    """`fun(params, key, *args)` if `takes_key`, and otherwise `fun(params, *args)`."""

    fun: Callable[..., jax.Array]
    takes_key: bool

    def value_fn(self, draw: Draw, params: Tree, *args: Any) -> Callable[[Tree], jax.Array]:
        leading = (draw.key,) if self.takes_key else ()
        return lambda point: self.fun(point, *leading, *args)


def as_oracle(fun: Any, takes_key: bool) -> Oracle:
    if isinstance(fun, Oracle):
        return fun
    check_callable("fun", fun, "(params, key, *args)" if takes_key else "(params, *args)")
    return Function(fun, takes_key)


def scalar(loss: Callable[..., Any]) -> Callable[..., jax.Array]:
    """`loss`, refusing any result but a real scalar."""

    def checked(*args: Any) -> jax.Array:
        value = loss(*args)
        check_scalar_loss(value, "fun")
        return value

    return checked


def as_key(key: Any) -> jax.Array:
    """A typed key of the one kind whose streams do not change under `vmap` and sharding."""
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not is_typed and getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1:
        key, is_typed = jax.random.wrap_key_data(key), True
    if not is_typed or key.shape != ():
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0); got {key!r}.")
    if jax.random.key_impl(key) == _KEY_KIND:
        return key
    return wrap_key(_bits_of(key))


# Under a plain vmap, all lanes of rbg keys would draw from the first lane's key.
@jax.custom_batching.sequential_vmap
def _bits_of(key: jax.Array) -> jax.Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def wrap_key(key_data: Any) -> jax.Array:
    return jax.random.wrap_key_data(key_data, impl=_KEY_KIND)


def count_rows(args: tuple[Any, ...], oracle: str) -> int:
    """The common length of the leading axes of the data, which is the first of `args`."""
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(args[:1])]
    if not shapes:
        raise ValueError(
            f"{oracle} takes its data as the first extra argument: args=(data,) in a driver, or "
            "sample(draw, params, key, data)."
        )
    if any(not shape or shape[0] == 0 or shape[0] != shapes[0][0] for shape in shapes):
        raise ValueError(
            f"{oracle} needs data whose arrays all have one row for each example, but their shapes "
            f"are {shapes}. Pass anything else as a further argument."
        )
    return shapes[0][0]


def take_rows(data: Tree, rows: jax.Array) -> Tree:
    def take(leaf: jax.Array) -> jax.Array:
        sharding = jax.typeof(leaf).sharding
        if not any(sharding.spec):
            return leaf[rows]
        # Under explicit sharding, the batch is split as the data is wherever it divides evenly.
        pieces = leaf.shape[0] // sharding.shard_shape(leaf.shape)[0]
        spec = sharding.spec if rows.size % pieces == 0 else jax.P(None, *sharding.spec[1:])
        return leaf.at[rows].get(out_sharding=jax.NamedSharding(sharding.mesh, spec))

    return jax.tree.map(lambda leaf: take(jnp.asarray(leaf)), data)
