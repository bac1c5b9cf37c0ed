"""Minibatches of a fixed size."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from adagb2_jax.oracles.protocol import Draw, Oracle, count_rows, take_rows
from adagb2_jax.settings import check_callable, check_count
from adagb2_jax.vectors import Tree


def minibatch(loss: Callable[..., jax.Array], batch_size: int) -> Oracle:
    """The loss on `batch_size` rows of the data, drawn independently and with replacement.

    Its noise does not shrink with the step, so it does not meet AS.5; `adaptive` is built to.

    Args:
        loss: `loss(params, batch, *rest)`. The oracle is given `(data, *rest)` as its extra
            arguments, where `data` is a tree of arrays with one row for each example.
        batch_size: the rows in each sample.
    """
    check_callable("loss", loss, "(params, batch, *rest) -> scalar")
    check_count("batch_size", batch_size)
    return _Minibatch(loss, batch_size)


@dataclasses.dataclass(frozen=True)
class _Minibatch(Oracle):
    loss: Callable[..., jax.Array]
    size: int

    def batch_size(self) -> int:
        return self.size

    def sampled_args(self, draw: Draw, *args: Any) -> tuple[Any, ...]:
        rows = jax.random.randint(draw.key, (self.size,), 0, count_rows(args, "minibatch"), "int32")
        return take_rows(args[0], rows), *args[1:]

    def value_fn(self, draw: Draw, params: Tree, *args: Any) -> Callable[[Tree], jax.Array]:
        sampled = self.sampled_args(draw, *args)
        return lambda point: self.loss(point, *sampled)
