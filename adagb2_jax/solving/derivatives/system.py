"""Linear systems with a Hessian that is known by its products, in any units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.solving import scaling
from adagb2_jax.solving.conjugate_gradients import minimize_quadratic
from adagb2_jax.steps.dense.elimination import Factors, add_to_diagonal, diagonal
from adagb2_jax.steps.subproblem import Work
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.packing import Flattening
from adagb2_jax.vectors.trees import Tree

_MOST_FOR_DENSE, _PRODUCTS_A_VARIABLE, _MOST_PRODUCTS = 64, 20, 100_000
_MOST_ERROR = 0.01

Linear = Callable[[Tree], Tree]


class System(NamedTuple):
    """A Hessian.

    Attributes:
        stiffness: about the square root of its diagonal.
        unit: in the variables x / unit its rows are about 1.
        inverse_on: from the entries that are free, to its inverse on those. That gives NaN unless
            it is positive definite there.
    """

    stiffness: Tree
    unit: Tree
    inverse_on: Callable[[Tree], Linear]

    @classmethod
    def of(cls, product: Linear, sizes: Tree, is_movable: Tree) -> "System":
        is_split = any(map(trees.is_known_to_be_split, jax.tree.leaves(sizes)))
        if optax.tree.size(sizes) <= _MOST_FOR_DENSE and not is_split:
            return _dense(product, scaling.or_else(sizes, 1))
        return _matrix_free(product, sizes, is_movable)


def _dense(product: Linear, sizes: Tree) -> System:
    flattening, dtype = Flattening.whole(sizes), trees.scalar_dtype(sizes)

    def flat(tree: Tree) -> jax.Array:
        return flattening.pack(jax.tree.map(lambda leaf: leaf.astype(dtype), tree))

    def shaped(vector: jax.Array) -> Tree:
        return trees.cast_like(flattening.unpack(vector), sizes)

    scale = flat(sizes)
    matrix = jax.vmap(lambda v: flat(product(shaped(v))) * scale)(jnp.diag(scale))
    roots = jnp.sqrt(jnp.abs(diagonal(matrix)))

    def inverse_on(is_free: Tree) -> Linear:
        free = flat(is_free) > 0
        balanced = matrix / roots[:, None] / roots[None, :]
        inner = jnp.where(free[:, None] & free[None, :], balanced, 0)
        factors = Factors.of(add_to_diagonal(inner, (~free).astype(dtype)))
        unit = jnp.where(jnp.all(factors.pivots > 0), jnp.where(free, scale / roots, 0), jnp.nan)

        def balanced_product(vector: jax.Array) -> jax.Array:
            return jnp.where(free, unit * flat(product(shaped(unit * vector))), 0)

        return lambda b: shaped(unit * _refined(factors.solve, balanced_product, unit * flat(b)))

    return System(shaped(roots / scale), shaped(scale / roots), inverse_on)


def _refined(solve: Linear, product: Linear, vector: jax.Array) -> jax.Array:
    """The matrix of a fit has lost twice the digits that its products have. These win them back."""
    eps = trees.resolution(vector)

    def correct(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        answer, change, _ = carry
        correction = solve(vector - product(answer))
        return answer + correction, trees.largest(correction), change

    def gains(carry: tuple[jax.Array, ...]) -> jax.Array:
        answer, change, last_change = carry
        return (change > eps**0.75 * trees.largest(answer)) & (change < last_change / 2)

    first = solve(vector)
    start: tuple[jax.Array, ...] = first, trees.largest(first), jnp.full((), jnp.inf, first.dtype)
    answer, change, _ = control.while_loop(gains, correct, start, first)
    return jnp.where(change <= _MOST_ERROR * trees.largest(answer), answer, jnp.nan)


def _matrix_free(product: Linear, sizes: Tree, is_movable: Tree) -> System:
    common = trees.scale(scaling.typical(sizes), optax.tree.ones_like(sizes))
    balance = scaling.equilibrate(
        lambda vector, _: (product(vector), 1), common, sizes, is_movable, jnp.int32(_MOST_PRODUCTS)
    )
    level = scaling.typical(trees.multiply(balance.stiffness, balance.scale))
    unit = trees.scale(1 / level, balance.scale)
    most = min(_PRODUCTS_A_VARIABLE * optax.tree.size(sizes), _MOST_PRODUCTS)

    def inverse_on(is_free: Tree) -> Linear:
        def scaled(vector: Tree) -> Tree:
            return jax.tree.map(lambda f, u, v: jnp.where(f, u * v, 0), is_free, unit, vector)

        return lambda b: scaled(_by_cg(lambda v: scaled(product(scaled(v))), scaled(b), most))

    return System(balance.stiffness, unit, inverse_on)


def _by_cg(product: Linear, vector: Tree, most_products: int) -> Tree:
    eps, length = trees.resolution(vector), scaling.or_else(trees.wide_norm(vector), 1)
    vector = trees.scale(1 / length, vector)

    def wants_more(residual: jax.Array, work: Work) -> jax.Array:
        return (residual > eps**0.75) & (work.products < most_products)

    limits = tuple(optax.tree.full_like(vector, end) for end in (-jnp.inf, jnp.inf))
    gradient = trees.scale(-1, vector)
    step, image, _ = minimize_quadratic(lambda v: (product(v), 0), gradient, limits, wants_more)
    is_solved = trees.norm(trees.add_scaled(image, -1, vector)) <= eps**0.5
    return trees.scale(jnp.where(is_solved, length, jnp.nan), step)
