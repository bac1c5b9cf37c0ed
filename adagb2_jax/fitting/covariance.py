"""The covariance of the fitted parameters, as SciPy's `curve_fit` defines it."""

from typing import Any

import jax
import jax.numpy as jnp

from adagb2_jax.fitting.gauss_newton import LARGEST_JACOBIAN, FitProblem, Linear, gram_by_products
from adagb2_jax.problem import Status, compiled
from adagb2_jax.solving import scaling
from adagb2_jax.solving.derivatives.undefined import without_derivatives
from adagb2_jax.solving.result import Result
from adagb2_jax.vectors import Tree, control, trees
from adagb2_jax.vectors.packing import Flattening

# Gram-Schmidt passes over the Jacobian once for each parameter. This bounds the entries in all.
_MOST_WORK = 2**30


@compiled
def estimate(problem: FitProblem, result: Result, absolute_sigma: Any) -> dict[str, Tree]:
    """The covariance and the standard errors. `problem` is not packed."""
    return without_derivatives(lambda: _estimate(problem, result, jnp.bool_(absolute_sigma)))


def _estimate(problem: FitProblem, result: Result, absolute_sigma: jax.Array) -> dict[str, Tree]:
    flattening, dtype = Flattening.whole(result.x), trees.scalar_dtype(result.x)

    def flat(tree: Tree) -> jax.Array:
        return flattening.pack(jax.tree.map(lambda leaf: _whole(leaf).astype(dtype), tree))

    x, zeros = flat(result.x), trees.working_zeros(result.x)
    down, up = (flat(trees.add(zeros, side)) for side in problem.box.room(result.x))
    is_free = (down != 0) & (up != 0)
    r, tree_jvp = problem.linearized(result.x)

    def jvp(vector: jax.Array) -> jax.Array:
        tangent = jax.tree.map(_split_like, flattening.unpack(vector), result.x)
        return _whole(tree_jvp(trees.cast_like(tangent, result.x)))

    r = _whole(r)
    value, _, weights = problem.weigh(r, least_weight=0)
    scale = jnp.where(is_free, scaling.power_of_two(x), 0)
    is_affordable = x.size * r.size <= LARGEST_JACOBIAN and x.size**2 * r.size <= _MOST_WORK
    lengths, inverse, is_unknown = (_by_columns if is_affordable else _by_gram)(jvp, weights, scale)
    inverse *= jnp.where(lengths > 0, scale / lengths, 0)[None, :]
    spare = (problem.count_observations() - jnp.sum(is_free, dtype=jnp.int32)).astype(dtype)
    root = trees.wide_norm(r) if problem.loss == "linear" else jnp.sqrt(2 * value)
    deviation = jnp.where(absolute_sigma, 1, root / jnp.sqrt(spare))
    is_unknown |= ~absolute_sigma & (spare <= 0)
    factor = deviation * inverse
    # The square of an error in farads would underflow in float32.
    errors = jax.vmap(trees.wide_norm, 1)(factor)
    covariance = jnp.matmul(factor.T, factor, precision="highest")

    has_ended = result.success | (result.status == Status.PLATEAU.value)
    marks = jnp.where(is_free & has_ended, jnp.where(is_unknown, jnp.inf, 0), jnp.nan).astype(dtype)
    pairs = marks[:, None] + marks[None, :]
    errors = flattening.unpack(jnp.where(marks == 0, errors, marks))
    covariance = jnp.where(pairs == 0, covariance, pairs)
    return {"covariance": covariance, "standard_errors": trees.widen(errors, result.x)}


def _whole(array: jax.Array) -> jax.Array:
    return jax.sharding.reshard(array, jax.P()) if trees.is_known_to_be_split(array) else array


def _split_like(array: jax.Array, like: jax.Array) -> jax.Array:
    is_split = trees.is_known_to_be_split(like)
    return jax.sharding.reshard(array, jax.typeof(like).sharding) if is_split else array


# The norms of J's columns; a matrix T with (J'J)^-1 = T'T for J with unit columns, on the
# parameters that the data determine; and a mask of the parameters that they do not.
_Decomposition = tuple[jax.Array, jax.Array, jax.Array]


def _by_columns(jvp: Linear, weights: Any, scale: jax.Array) -> _Decomposition:
    """Gram-Schmidt with pivoting, since a batched LAPACK call can deadlock on a mesh of CPUs."""
    least, order = _rank_tolerance(scale), jnp.arange(scale.size, dtype=jnp.int32)
    columns = jax.vmap(lambda v: jvp(v) * weights**0.5)(jnp.diag(scale))
    lengths = jax.vmap(trees.wide_norm)(columns)
    columns = jnp.nan_to_num(columns / lengths[:, None], posinf=0, neginf=0)

    def take_longest(_: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        both, is_taken = carry
        norms = jnp.where(is_taken, 0, jnp.sqrt(jnp.sum(both[0] ** 2, axis=1)))
        is_new = (order == jax.lax.argmax(norms, 0, jnp.int32)) & (norms > least)
        selector = jnp.where(is_new, 1 / norms, 0)[:, None]
        units = [jnp.sum(selector * rows, axis=0, keepdims=True) for rows in both]
        overlaps = jnp.where(is_taken, 0, jnp.sum(both[0] * units[0], axis=1))[:, None]
        both = [
            jnp.where(is_new[:, None], unit, rows - overlaps * unit)
            for rows, unit in zip(both, units, strict=True)
        ]
        return both, is_taken | is_new

    # The second matrix records each row of the first as a combination of J's columns.
    start = [columns, jnp.diag(jnp.ones_like(scale))], jnp.zeros_like(scale, bool)
    start = control.varying_like(start, columns)
    (_, record), is_taken = jax.lax.fori_loop(0, scale.size, take_longest, start)
    null = jnp.where(is_taken[:, None], 0, record)
    return lengths, jnp.where(is_taken[:, None], record, 0), jnp.sum(null**2, axis=0) > least


def _by_gram(jvp: Linear, weights: Any, scale: jax.Array) -> _Decomposition:
    least, gram = _rank_tolerance(scale), gram_by_products(jvp, weights, scale)
    lengths = jnp.where(scale > 0, jnp.sqrt(jnp.diagonal(gram)), 0)
    gram = jnp.nan_to_num(gram / lengths[:, None] / lengths[None, :], posinf=0, neginf=0)
    squares, vectors = jnp.linalg.eigh(gram)
    is_null = (squares <= least)[:, None]
    inverse = jnp.where(is_null, 0, vectors.T / jnp.sqrt(squares)[:, None])
    return lengths, inverse, jnp.sum(jnp.where(is_null, vectors.T**2, 0), axis=0) > least**0.5


def _rank_tolerance(scale: jax.Array) -> float:
    """With unit columns, a singular value below this is rounding error. The 16 is empirical."""
    return float(16 * scale.size**0.5 * trees.resolution(scale))
