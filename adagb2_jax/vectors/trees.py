"""Vector arithmetic on pytrees, in at least float32.

`optax.tree` serves wherever it can. What is here differs from it in one of three ways: leaves may
have different dtypes under strict promotion, sums are elementwise products and reductions (which
keep explicit shardings, and never reach a TPU's reduced-precision matrix unit), or a tree may be
empty.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

Tree = Any
# A long leaf is summed in rows of up to _ROW entries. At most _LONGEST_SUM terms are added in turn.
_ROW, _LONGEST_SUM, _SHORT_VECTOR = 1024, 8192, 2**16
_LEAVES_A_KERNEL = 8


def nodes_of(tree: Tree, kind: Any) -> list[Any]:
    """The outermost parts of `tree` that have the type `kind`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def dtype_of(leaf: ArrayLike) -> np.dtype:
    """The dtype that JAX gives to `leaf`."""
    if isinstance(leaf, jax.Array) and not getattr(leaf, "weak_type", True):
        return leaf.dtype  # The same, in a tenth of the time.
    return jnp.result_type(leaf)


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype of all arithmetic on a leaf of this dtype."""
    return np.dtype(np.float64 if np.dtype(dtype) == np.float64 else np.float32)


def scalar_dtype(tree: Tree) -> np.dtype:
    """The dtype of sums over the whole tree: the widest working dtype in it."""
    wide = any(dtype_of(leaf) == np.float64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def resolution(tree: Tree) -> float:
    """The machine epsilon of the coarsest leaf."""
    return max((float(jnp.finfo(dtype_of(x)).eps) for x in jax.tree.leaves(tree)), default=0.0)


def may_be_split(leaf: Any) -> bool:
    """Whether `leaf` may be sharded. Under `jit`, only explicit mesh axes can rule that out."""
    sharding = jax.typeof(leaf).sharding
    meshes = [mesh for mesh in (sharding.mesh, jax.sharding.get_abstract_mesh()) if mesh.size > 1]
    return any(sharding.spec) or not all(mesh.are_all_axes_explicit for mesh in meshes)


def is_known_to_be_split(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return any(jax.typeof(leaf).sharding.spec)
    return isinstance(leaf, jax.Array) and not leaf.sharding.is_fully_replicated


def same_structure(a: Tree, b: Tree) -> bool:
    structures: list[Any] = [jax.tree.structure(a), jax.tree.structure(b)]
    return structures[0] == structures[1]


def widen(tree: Tree, like: Tree = None) -> Tree:
    """Casts each leaf to the working dtype of itself, or of its partner in `like`."""
    like = tree if like is None else like
    return jax.tree.map(lambda v, x: jnp.asarray(v, working_dtype(dtype_of(x))), tree, like)


def cast_like(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda v, x: jnp.asarray(v, dtype_of(x)), tree, like)


def working_zeros(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.zeros_like(x, working_dtype(dtype_of(x))), tree)


def total(tree: Tree) -> jax.Array:
    dtype = scalar_dtype(tree)
    return sum((jnp.sum(x).astype(dtype) for x in jax.tree.leaves(tree)), jnp.zeros((), dtype))


def folded(tree: Tree) -> list[jax.Array]:
    """Fewer arrays with the same `total`: like leaves are added to each other, a few at a time."""
    alike: dict[Any, list[jax.Array]] = {}
    for index, leaf in enumerate(jax.tree.leaves(tree)):
        # Adding leaves that are sharded in different ways would move them between devices.
        alike.setdefault(index if may_be_split(leaf) else (leaf.shape, leaf.dtype), []).append(leaf)
    return [
        functools.reduce(jnp.add, leaves[start : start + _LEAVES_A_KERNEL])
        for leaves in alike.values()
        for start in range(0, len(leaves), _LEAVES_A_KERNEL)
    ]


def totals(*terms: Tree) -> list[jax.Array]:
    """The `total` of each of several like trees, in one pass that stores none of them."""

    def on_leaves(*leaves: jax.Array) -> Any:
        size, rank = leaves[0].size, leaves[0].ndim
        if any(map(may_be_split, leaves)):
            return [jnp.sum(leaf) for leaf in leaves]
        # XLA adds these terms one by one, so only short sums are left to it in this form.
        if rank <= 1 or leaves[0].shape[-1] > _LONGEST_SUM:
            width = max(w for w in range(1, _ROW + 1) if size % w == 0)
            leaves, rank = tuple(leaf.reshape(size // width, width) for leaf in leaves), 2
        rows = _sums(leaves, range(rank - 1, rank))
        return _sums(rows, range(rank - 1)) if rows[0].size <= _LONGEST_SUM else rows

    rows = [on_leaves(*leaves) for leaves in zip(*map(jax.tree.leaves, terms), strict=True)]
    return [total([row[index] for row in rows]) for index in range(len(terms))]


def fast_totals(*terms: Tree) -> list[jax.Array]:
    """`totals` for large trees, in the form that is fastest on the platform, whatever it stores."""

    def one_by_one(*terms: Tree) -> list[jax.Array]:
        return [total(term) for term in terms]

    def by_rows(*terms: Tree) -> list[jax.Array]:
        """The kernel that makes a leaf's terms also sums its rows, and one more sums all rows."""
        groups, dtype = zip(*map(jax.tree.leaves, terms), strict=True), scalar_dtype(terms)
        columns = zip(*map(_row_sums, groups), strict=True)
        if any(map(may_be_split, jax.tree.leaves(terms))):  # Joining the rows would gather them.
            return one_by_one(*columns)
        joined = [jnp.concatenate([r.ravel().astype(dtype) for r in each]) for each in columns]
        return list(_sums(joined, range(1)))

    # A GPU's kernel works in place only if one reduction gives all of its sums. XLA's TPU compiler
    # fuses no such reduction with other work.
    return jax.lax.platform_dependent(*terms, cpu=totals, tpu=one_by_one, default=by_rows)


def _row_sums(leaves: tuple[jax.Array, ...]) -> Any:
    """A short vector's terms are stored instead, since their sum would take kernels of its own."""
    if leaves[0].ndim <= 1 and leaves[0].size <= _SHORT_VECTOR:
        return jax.lax.optimization_barrier(leaves)
    return _sums(leaves, range(leaves[0].ndim)[-1:])


def _sums(leaves: Any, axes: range) -> Any:
    zeros = tuple(np.zeros((), leaf.dtype) for leaf in leaves)
    return jax.lax.reduce(tuple(leaves), zeros, add, tuple(axes))


def add(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.add, a, b)


def multiply(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.multiply, a, b)


def dot(a: Tree, b: Tree) -> jax.Array:
    return total(multiply(a, b))


def norm(tree: Tree) -> jax.Array:
    return jnp.sqrt(dot(tree, tree))


def wide_norm(tree: Tree) -> jax.Array:
    """`norm`, at the cost of one more pass, for entries whose squares overflow or underflow."""
    info, top = jnp.finfo(scalar_dtype(tree)), largest(tree)
    # A power of two, so that nothing is rounded.
    shift = 2.0 ** (info.maxexp * 3 // 4)
    factor = jnp.where(top > shift**0.5, 1 / shift, jnp.where(top < shift**-0.5, shift, 1))
    factor = factor.astype(top.dtype)
    return norm(jax.tree.map(lambda x: factor * x.astype(top.dtype), tree)) / factor


def is_acute(ab: jax.Array, aa: jax.Array | float, bb: jax.Array) -> jax.Array:
    """Whether vectors with these inner products are finite, and clearly at less than 90 degrees."""
    least_cosine = float(jnp.finfo(ab.dtype).eps) ** 0.75
    return jnp.isfinite(bb) & (aa > 0) & (ab > least_cosine * jnp.sqrt(aa) * jnp.sqrt(bb))


def largest(tree: Tree) -> jax.Array:
    """The largest magnitude of any entry; 0 if there is none."""
    dtype = scalar_dtype(tree)
    maxima = (jnp.max(jnp.abs(x), initial=0).astype(dtype) for x in jax.tree.leaves(tree))
    return functools.reduce(jnp.maximum, maxima, jnp.zeros((), dtype))


def every(tree: Tree) -> jax.Array:
    """Whether every entry of a boolean tree is true."""
    return functools.reduce(jnp.logical_and, map(jnp.all, jax.tree.leaves(tree)), jnp.array(True))


def some(tree: Tree) -> jax.Array:
    return ~every(jax.tree.map(jnp.logical_not, tree))


def scale(factor: ArrayLike, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(factor, x.dtype) * x, tree)


def add_scaled(a: Tree, factor: ArrayLike, b: Tree) -> Tree:
    return jax.tree.map(lambda x, y: x + jnp.asarray(factor, y.dtype) * y, a, b)


def zero_where(mask: Tree, tree: Tree) -> Tree:
    return jax.tree.map(lambda is_zero, x: jnp.where(is_zero, 0, x), mask, tree)


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
