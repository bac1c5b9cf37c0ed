"""The covariance of the fitted parameters, as SciPy's `curve_fit` defines it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.drivers import scaling
from adagb2_jax.drivers.compilation import compiled
from adagb2_jax.drivers.least_squares.misfit import LARGEST_JACOBIAN, Misfit, gram_by_products
from adagb2_jax.drivers.problem import Problem
from adagb2_jax.drivers.result import Result
from adagb2_jax.drivers.status import Status
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.packing import Flattening
from adagb2_jax.vectors.trees import Tree


@compiled
def estimate(problem: Problem, result: Result, absolute_sigma: Any) -> tuple[jax.Array, Tree]:
    """The covariance and the standard errors. `problem` is in the user's tree."""
    misfit, absolute_sigma = problem.second_order, jnp.asarray(absolute_sigma, bool)
    assert isinstance(misfit, Misfit)
    flattening, dtype = Flattening.whole(result.x), trees.scalar_dtype(result.x)

    def flat(tree: Tree) -> jax.Array:
        return flattening.pack(jax.tree.map(lambda leaf: _whole(leaf).astype(dtype), tree))

    x, zeros = flat(result.x), trees.working_zeros(result.x)
    down, up = (flat(trees.add(zeros, side)) for side in problem.box.room(result.x))
    is_free = (down != 0) & (up != 0)
    r, push_tree = misfit.linearized(problem, result.x)

    def push(vector: jax.Array) -> jax.Array:
        tangent = jax.tree.map(_split_like, flattening.unpack(vector), result.x)
        return _whole(push_tree(trees.cast_like(tangent, result.x)))

    r = _whole(r)
    value, _, bend = misfit.weigh(r, problem.args[0], least_bend=0)
    scale = jnp.where(is_free, scaling.power_of_two(x), 0)
    lengths, strengths, directions, least = _decompose(push, bend, scale, r.size)

    is_null = strengths <= least
    inverse = jnp.where(is_null, 0, 1 / strengths)[:, None] * directions
    inverse *= jnp.where(lengths > 0, scale / lengths, 0)[None, :]
    is_open = jnp.sum(jnp.where(is_null[:, None], directions**2, 0), axis=0) > least
    spare = (r.size - jnp.sum(is_free)).astype(dtype)
    root = trees.wide_norm(r) if misfit.loss == "linear" else jnp.sqrt(2 * value)
    deviation = jnp.where(absolute_sigma, 1, root / jnp.sqrt(spare))
    is_open |= ~absolute_sigma & (spare <= 0)
    factor = deviation * inverse
    # The square of an error in farads would underflow in float32.
    errors = jax.vmap(trees.wide_norm, 1)(factor)
    covariance = jnp.matmul(factor.T, factor, precision="highest")

    has_ended = result.success | (result.status == Status.PLATEAU.value)
    marks = jnp.where(is_free & has_ended, jnp.where(is_open, jnp.inf, 0), jnp.nan).astype(dtype)
    pairs = marks[:, None] + marks[None, :]
    errors = flattening.unpack(jnp.where(marks == 0, errors, marks))
    return jnp.where(pairs == 0, covariance, pairs), trees.widen(errors, result.x)


def _whole(array: jax.Array) -> jax.Array:
    return jax.sharding.reshard(array, jax.P()) if trees.is_known_to_be_split(array) else array


def _split_like(array: jax.Array, like: jax.Array) -> jax.Array:
    is_split = trees.is_known_to_be_split(like)
    return jax.sharding.reshard(array, jax.typeof(like).sharding) if is_split else array


def _decompose(
    push: Callable[[jax.Array], jax.Array], bend: Any, scale: jax.Array, num_residuals: int
) -> tuple[jax.Array, jax.Array, jax.Array, float]:
    """The lengths of J's columns; for unit columns, the singular values and right vectors; and
    the least singular value that is more than rounding.
    """
    least = 16 * scale.size**0.5 * trees.resolution(scale)

    def finite(matrix: jax.Array, is_kept: jax.Array) -> jax.Array:
        return jnp.where(is_kept & jnp.isfinite(matrix), matrix, 0)

    if scale.size * num_residuals > LARGEST_JACOBIAN or num_residuals < scale.size:
        gram = gram_by_products(push, bend, scale)
        lengths = jnp.sqrt(jnp.diagonal(gram))
        gram = finite(
            gram / lengths[:, None] / lengths[None, :], (scale > 0)[:, None] & (scale > 0)[None, :]
        )
        squares, vectors = jnp.linalg.eigh(gram)
        return lengths, jnp.sqrt(jnp.maximum(squares, 0)), vectors.T, least**0.5
    columns = jax.vmap(lambda v: push(v) * bend**0.5)(jnp.diag(scale))
    lengths = jax.vmap(trees.wide_norm)(columns)
    unit_columns = finite(columns / lengths[:, None], (scale > 0)[:, None])
    _, strengths, directions = jnp.linalg.svd(unit_columns.T, full_matrices=False)
    return lengths, strengths, directions, least
