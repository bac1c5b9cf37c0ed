"""Samples that grow until the gradient is accurate enough."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.box import Box
from adagb2_jax.oracles.protocol import Draw, Oracle, count_rows, scalar, take_rows
from adagb2_jax.settings import check_callable, check_count, check_number
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.moments import Moments


def adaptive(
    loss: Callable[..., jax.Array], *, kappa: float = 0.5, block_size: int = 8, min_blocks: int = 16
) -> Oracle:
    """Adds blocks of rows until the estimated RMSE of the gradient is at most kappa ||d_k||.

    That is the paper's probabilistic error control: by Chebyshev's inequality the error is then
    below t kappa ||d_k|| with probability at least 1 - 1 / t^2, as far as the estimate is right.
    The RMSE is estimated from the spread of the blocks' gradients.

    Only the blocks that are used are computed, in the gradient and in every Hessian product. No
    row is drawn twice, so near a solution the sample becomes the whole data and the gradient
    exact. Under `vmap`, every run waits for the largest sample. `hessian(mode="reverse")` cannot
    differentiate the loop over blocks, and `gauss_newton` and `operator` see the whole data.

    Args:
        loss: `loss(params, batch, *rest)`, the mean over the rows of `batch`. The oracle is given
            `(data, *rest)` as its extra arguments.
        kappa: the allowed RMSE, relative to ||d_k||.
        block_size: the rows that are added at a time.
        min_blocks: the fewest blocks in a sample. A few can agree by chance, and end it too soon.
    """
    check_callable("loss", loss, "(params, batch, *rest) -> scalar")
    check_number("kappa", kappa, at_least=0)
    check_count("block_size", block_size)
    check_count("min_blocks", min_blocks, at_least=2)
    return _Adaptive(loss, kappa, block_size, min_blocks)


class _Plan(NamedTuple):
    """The data as `num_blocks` disjoint random blocks, and `leftover` rows in every sample."""

    block_size: int
    num_blocks: int
    leftover: int

    @property
    def block_share(self) -> float:
        return 1 - self.leftover / (self.block_size * self.num_blocks + self.leftover)


@dataclasses.dataclass(frozen=True)
class _Adaptive(Oracle):
    loss: Callable[..., jax.Array]
    kappa: float
    block_size: int
    min_blocks: int

    def sample(
        self,
        draw: Draw,
        params: Tree,
        key: jax.Array,
        *args: Any,
        lower: Any = None,
        upper: Any = None,
    ) -> tuple[jax.Array, Tree, Draw]:
        draw, plan, box = draw.next(key), self._plan(args), Box.around(params, lower, upper)

        def too_rough(average: Moments, grads: Tree) -> jax.Array:
            error = plan.block_share * trees.norm(average.standard_error(average.size))
            # Blocks are drawn without replacement.
            error *= jnp.sqrt(1 - average.size.astype(error.dtype) / plan.num_blocks)
            is_rough = error > self.kappa * box.criticality(params, grads)
            return ((average.size < self.min_blocks) | is_rough) & (average.size < plan.num_blocks)

        value, grads, blocks = self._average(params, draw.key, args, too_rough)
        return value, grads, draw.with_rows(blocks * plan.block_size + plan.leftover)

    def value_fn(self, draw: Draw, params: Tree, *args: Any) -> Callable[[Tree], jax.Array]:
        leaves, structure = jax.tree.flatten(args)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        # Reverse mode cannot pass through a loop of unknown length, so the loop sums gradients.
        # Arrays are arguments, since a custom derivative must not close over a tracer.
        def evaluate(point: Tree, draw: Draw, arrays: dict[int, jax.Array]) -> tuple[Any, ...]:
            args = jax.tree.unflatten(
                structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            plan = self._plan(args)
            blocks = (draw.size - plan.leftover) // plan.block_size
            return self._average(point, draw.key, args, lambda so_far, _: so_far.size < blocks)

        @jax.custom_jvp
        def value(point: Tree, draw: Draw, arrays: dict[int, jax.Array]) -> jax.Array:
            return evaluate(point, draw, arrays)[0]

        @value.defjvp
        def value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
            result, grads, _ = evaluate(*primals)
            return result, trees.dot(grads, tangents[0]).astype(result.dtype)

        return lambda point: value(point, draw, arrays)

    def is_exact(self, draw: Draw, *args: Any) -> jax.Array:
        return draw.size == count_rows(args, "adaptive")

    def _plan(self, args: tuple[Any, ...]) -> _Plan:
        rows = count_rows(args, "adaptive")
        block_size = min(self.block_size, rows)
        return _Plan(block_size, *divmod(rows, block_size))

    def _average(
        self,
        params: Tree,
        key: jax.Array,
        args: tuple[Any, ...],
        wants_more: Callable[[Moments, Tree], jax.Array],
    ) -> tuple[jax.Array, Tree, jax.Array]:
        """The value and the gradient over as many blocks as `wants_more` asks for."""
        plan = self._plan(args)
        data = jax.tree.map(jnp.asarray, args[0])

        def on_rows(rows: jax.Array) -> tuple[jax.Array, Tree]:
            batch = take_rows(data, rows)
            return trees.widen(jax.value_and_grad(scalar(self.loss))(params, batch, *args[1:]))

        # Shuffling would cost as much as a pass over the data. Instead each place in a block owns
        # a stretch of rows, and walks it from a random start with a random stride.
        start_key, stride_key = jax.random.split(key)
        shape, covered = (plan.block_size,), plan.block_size * plan.num_blocks
        first_rows = jnp.arange(0, covered, plan.num_blocks, dtype=jnp.int32)
        starts = jax.random.randint(start_key, shape, 0, plan.num_blocks, jnp.int32)
        strides = jax.random.choice(stride_key, _strides(plan.num_blocks), shape)

        rest = None
        if plan.leftover:
            rest = on_rows(covered + jnp.arange(plan.leftover, dtype=jnp.int32))

        def estimate(average: Moments) -> tuple[jax.Array, Tree]:
            blocks = trees.scale(plan.block_share, (average.value, average.grads))
            return blocks if rest is None else trees.add_scaled(blocks, 1 - plan.block_share, rest)

        def add_block(carry: tuple[Moments, jax.Array]) -> tuple[Moments, jax.Array]:
            average, places = carry
            return average.add(*on_rows(first_rows + places)), (places + strides) % plan.num_blocks

        average, _ = jax.lax.while_loop(
            lambda carry: wants_more(carry[0], estimate(carry[0])[1]),
            add_block,
            (Moments.empty(*jax.eval_shape(on_rows, first_rows)), starts),
        )
        value, grads = estimate(average)
        return value, trees.cast_like(grads, params), average.size


@functools.cache
def _strides(length: int) -> np.ndarray:
    """Strides that visit each of `length` places once, spread over the whole range."""
    candidates = np.unique(np.linspace(1, length, 512).astype(np.int32))
    return candidates[[math.gcd(int(stride), length) == 1 for stride in candidates]]
