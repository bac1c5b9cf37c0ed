"""Three orders in which to run the lanes. Each takes a program for one lane, and its operands."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

# For each `vmap`, from the outermost on: its size, and whether it maps each operand. The mapped
# axes are an operand's first, and the results have all of them.
Levels = tuple[tuple[int, tuple[bool, ...]], ...]

# The lanes in a block, and the number up to which blocks gain nothing. Both are empirical.
_BLOCK, _FEW_LANES = 64, 256


def all_at_once(*operands: Any, jaxpr: ClosedJaxpr, levels: Levels) -> list[jax.Array]:
    function = jaxpr_as_fun(jaxpr)
    for size, is_mapped in reversed(levels):
        function = jax.vmap(function, [0 if each else None for each in is_mapped], axis_size=size)
    return list(function(*operands))


def in_turn(*operands: Any, jaxpr: ClosedJaxpr, levels: Levels) -> list[jax.Array]:
    if not levels:
        return list(jaxpr_as_fun(jaxpr)(*operands))
    (size, is_mapped), inner = levels[0], levels[1:]

    def one_lane(_: None, own: list[Any]) -> tuple[None, list[jax.Array]]:
        inputs = [shared if v is None else v for v, shared in zip(own, operands, strict=True)]
        return None, in_turn(*inputs, jaxpr=jaxpr, levels=inner)

    mapped = [v if has_axis else None for v, has_axis in zip(operands, is_mapped, strict=True)]
    return jax.lax.scan(one_lane, None, mapped, length=size)[1]


def in_blocks(*operands: Any, jaxpr: ClosedJaxpr, levels: Levels) -> list[jax.Array]:
    """A block's arrays stay in the cache, and a slow lane keeps only its own block waiting."""
    shape = [size for size, _ in levels]
    count = math.prod(shape)
    if count <= _FEW_LANES:
        return all_at_once(*operands, jaxpr=jaxpr, levels=levels)
    has_axes = list(zip(*(is_mapped for _, is_mapped in levels), strict=True))

    def one_block(numbers: jax.Array) -> list[jax.Array]:
        # The last block is filled with copies of the last lane, so that one program serves all.
        index = jnp.unravel_index(jnp.minimum(numbers, count - 1), shape)
        pairs = zip(operands, has_axes, strict=True)
        own = [v[tuple(itertools.compress(index, flags))] for v, flags in pairs]
        return all_at_once(*own, jaxpr=jaxpr, levels=((_BLOCK, tuple(map(any, has_axes))),))

    numbers = jnp.arange(math.ceil(count / _BLOCK) * _BLOCK, dtype=jnp.int32)
    results = jax.lax.map(one_block, numbers.reshape(-1, _BLOCK))
    return [jax.lax.collapse(v, 0, 2)[:count].reshape(*shape, *v.shape[2:]) for v in results]
