"""Checked bounds, and the geometry of the box that they make."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.box import alignment, intervals, rounding
from adagb2_jax.vectors import Tree, entries, trees
from adagb2_jax.vectors.checks import check_real_floats, check_same_shapes, leaf_name
from adagb2_jax.vectors.packing import Packing

_NO_LOWER, _NO_UPPER = -jnp.inf, jnp.inf


def project(params: Tree, lower: Any = None, upper: Any = None) -> Tree:
    """P(x), the nearest point of the box: Step 0 of the algorithm. Dtypes are kept.

    Example:
        >>> import jax.numpy as jnp, adagb2_jax as ab
        >>> print(ab.project(jnp.array([-2.0, 0.5, 2.0]), 0.0, 1.0))
        [0.  0.5 1. ]
    """
    return Box.around(params, lower, upper).project(params)


def criticality(params: Tree, grads: Tree, lower: Any = None, upper: Any = None) -> jax.Array:
    """||P(x - g) - x||, which is zero exactly at the first-order critical points of the box.

    With the true gradient this is the paper's ||Xi||, and with an estimate of it ||d||.

    Example:
        >>> import jax.numpy as jnp, adagb2_jax as ab
        >>> print(ab.criticality(jnp.array([0.0, 1.0]), jnp.array([5.0, 0.25]), lower=0.0))
        0.25
    """
    box = Box.around(params, lower, upper)
    check_same_shapes(grads, params, "grads")
    return box.criticality(params, grads)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """Checked bounds, as two trees with the structure of the parameters.

    A leaf is None, a scalar, or an array that broadcasts against its parameter. It has the
    parameter's working dtype, and a value that the parameter's own dtype can hold.
    """

    lower: Tree
    upper: Tree

    @classmethod
    def around(cls, params: Tree, lower: Any, upper: Any) -> "Box":
        """Reads bounds in any of their forms.

        Bounds that are traced cannot be refused. Where they leave no feasible point, projections,
        steps and criticality are NaN.
        """
        check_real_floats(params)
        leaves, structure = jax.tree.flatten_with_path(params)
        lowers = alignment.align(lower, params, "lower")
        uppers = alignment.align(upper, params, "upper")
        known: dict[Any, tuple[Any, Any]] = {}

        def interval(path: Any, leaf: Any, low: Any, high: Any) -> tuple[Any, Any]:
            # Leaves that share two numbers share the work, and under jit the operations too.
            is_shared = all(
                b is None or (not isinstance(b, list | tuple) and np.ndim(b) == 0)
                for b in (low, high)
            )
            key = (id(low), id(high), trees.dtype_of(leaf)) if is_shared else id(path)
            if key not in known:
                known[key] = intervals.interval(low, high, leaf, leaf_name(path))
            return known[key]

        pairs = [interval(*leaf, *ends) for leaf, *ends in zip(leaves, lowers, uppers, strict=True)]
        return cls(
            *(jax.tree.unflatten(structure, [pair[side] for pair in pairs]) for side in (0, 1))
        )

    def packed(self, packing: Packing) -> "Box":
        """The same box around packed parameters."""
        return Box(
            join_entries(packing, self.lower, _NO_LOWER),
            join_entries(packing, self.upper, _NO_UPPER),
        )

    def project(self, params: Tree) -> Tree:
        def on_leaf(x: jax.Array, low: Any, high: Any) -> jax.Array:
            return _nan_if_empty(entries.clip(x, low, high), low, high)

        return trees.cast_like(self._map(on_leaf, params), params)

    def room(self, params: Tree) -> tuple[Tree, Tree]:
        """How far each entry may move down (<= 0) and up (>= 0): an array, or an infinity.

        The room of an entry outside the box contains 0 too, so its way back never passes for
        a gradient. `landing_step` brings it in.
        """

        def down(x: jax.Array, low: Any, _: Any) -> Any:
            return low if low is _NO_LOWER else entries.at_most(low - x, 0)

        def up(x: jax.Array, _: Any, high: Any) -> Any:
            return high if high is _NO_UPPER else entries.at_least(high - x, 0)

        return self._map(down, params), self._map(up, params)

    def offsets(self, params: Tree) -> tuple[Tree, Tree]:
        """lower - x and upper - x: inside the box `room`, but too cheap for XLA to store."""
        return (
            self._map(lambda x, low, _: low if low is _NO_LOWER else low - x, params),
            self._map(lambda x, _, high: high if high is _NO_UPPER else high - x, params),
        )

    def widths(self, params: Tree) -> Tree:
        """upper - lower, which is one number for a leaf whose bounds are."""
        return self._map(lambda x, low, high: jnp.subtract(high, low).astype(x.dtype), params)

    def is_pressed(self, params: Tree, grads: Tree) -> Tree:
        """Whether each entry rests on a bound that its gradient would have it cross."""

        def on_leaf(x: jax.Array, low: Any, high: Any, g: jax.Array) -> jax.Array:
            return ((g > 0) & (x <= low)) | ((g < 0) & (x >= high))

        return self._map(on_leaf, params, grads)

    def clip_step(self, params: Tree, step: Tree) -> Tree:
        return jax.tree.map(entries.clip, step, *self.room(params))

    def scaled_direction(self, params: Tree, grads: Tree, eta: jax.Array) -> Tree:
        """eta d, which at eta = 0 is 0 for an infinite gradient too."""
        descent = trees.select(eta == 0, trees.working_zeros(params), trees.scale(-eta, grads))
        return self.clip_step(params, descent)

    def squared_direction(self, params: Tree, grads: Tree, eta: jax.Array) -> Tree:
        """d^2 for d = clip_step(-eta g) / eta, and its limit at eta = 0.

        Every sign here is the opposite of `clip_step`'s, so that the two share no intermediate.
        XLA would keep a shared one in a parameter-sized buffer, and double the update's time.
        """
        stretch = 1 / jnp.maximum(eta, 8 * float(jnp.finfo(jnp.float32).tiny))

        def on_leaf(x: jax.Array, low: Any, high: Any, g: jax.Array) -> jax.Array:
            if high is not _NO_UPPER:
                g = entries.at_least(g, stretch.astype(x.dtype) * entries.at_most(x - high, 0))
            if low is not _NO_LOWER:
                g = entries.at_most(g, stretch.astype(x.dtype) * entries.at_least(x - low, 0))
            return g * g

        return self._map(on_leaf, params, grads)

    def criticality(self, params: Tree, grads: Tree) -> jax.Array:
        def direction(x: jax.Array, low: Any, high: Any, g: jax.Array) -> jax.Array:
            # The literal P(x - g) - x loses a small g beside a large x.
            return _nan_if_empty(jnp.clip(-g, low - x, high - x), low, high)

        return trees.wide_norm(self._map(direction, params, trees.widen(grads, params)))

    def is_empty(self) -> jax.Array:
        """Whether some traced bound is NaN or inverted."""

        def holds_a_point(low: Any, high: Any) -> Any:
            return (_NO_LOWER if low is None else low) <= (_NO_UPPER if high is None else high)

        return ~trees.every(
            jax.tree.map(holds_a_point, self.lower, self.upper, is_leaf=lambda b: b is None)
        )

    def landing_step(
        self, params: Tree, step: Tree, like: Tree, clip: rounding.Clip = entries.clip
    ) -> Tree:
        """`step` in the dtypes of `like`, such that `optax.apply_updates` ends inside the box."""

        def land(_: Any, low: Any, high: Any, x: Any, s: jax.Array, model: Any) -> jax.Array:
            if low is _NO_LOWER and high is _NO_UPPER:
                return s.astype(trees.dtype_of(model))
            s = rounding.landing_step(s, x, low, high, trees.dtype_of(model), clip)
            return _nan_if_empty(s, low, high)

        return self._map(land, params, params, step, like)

    def landing_linear_step(
        self, params: Tree, grads: Tree, w: Tree, eta: jax.Array, like: Tree
    ) -> Tree:
        """The `landing_step` of s^L, in no more operations an entry than its kernel has bytes.

        For a kernel of more, XLA wakes a second CPU thread, which takes several times as long as
        the whole update of a small tree. A large tree is faster the usual way.
        """
        # At rate 0 the divisor stops the step, since 0 times an infinite gradient is NaN.
        rate, least_divisor = jnp.where(eta == 0, 1, eta), jnp.where(eta == 0, jnp.inf, 1)

        def on_leaf(x: jax.Array, low: Any, high: Any, g: jax.Array, w: jax.Array) -> jax.Array:
            eta_d = entries.clamp(-rate.astype(g.dtype) * g, low - x, high - x)
            return eta_d / jnp.maximum(w, least_divisor.astype(w.dtype))

        return self.landing_step(params, self._map(on_leaf, params, grads, w), like, entries.clamp)

    def move(self, params: Tree, step: Tree) -> Tree:
        """The point that `step` leads to, rounded exactly as the next iterate would be."""
        return jax.tree.map(jnp.add, params, self.landing_step(params, step, params))

    def _map(self, function: Callable[..., Any], params: Tree, *rest: Tree) -> Tree:
        def on_leaf(x: jax.Array, low: Any, high: Any, *others: Any) -> jax.Array:
            low, high = _NO_LOWER if low is None else low, _NO_UPPER if high is None else high
            return function(x, low, high, *others)

        return jax.tree.map(on_leaf, trees.widen(params), self.lower, self.upper, *rest)


def _nan_if_empty(value: jax.Array, low: Any, high: Any) -> jax.Array:
    if isinstance(low, jax.Array) or isinstance(high, jax.Array):
        return jnp.where(low <= high, value, jnp.nan)
    return value


def join_entries(packing: Packing, side: Tree, missing: float) -> Tree:
    """Packs a tree that is like a side of a `Box`, with `missing` where a leaf has None."""
    return packing.join(side, functools.partial(_join, missing=missing))


def _join(bounds: list[Any], shapes: list[tuple[int, ...]], missing: float) -> Any:
    """One bound for a pack. Where all of its leaves share a number, that number will do."""
    given = [bound for bound in bounds if bound is not None]
    if not given:
        return None
    bounds = [np.asarray(missing, given[0].dtype) if b is None else b for b in bounds]
    if bounds[0].ndim == 0 and all(_is_same_number(bound, bounds[0]) for bound in bounds):
        return bounds[0]
    is_small = sum(map(math.prod, shapes)) <= intervals.LARGEST_ON_HOST
    xp = np if is_small and all(isinstance(b, np.ndarray) for b in bounds) else jnp
    parts = [xp.broadcast_to(b, shape).ravel() for b, shape in zip(bounds, shapes, strict=True)]
    return xp.concatenate(parts)


def _is_same_number(a: Any, b: Any) -> bool:
    return a is b or (
        all(isinstance(v, np.ndarray) and v.ndim == 0 for v in (a, b)) and bool(a == b)
    )
