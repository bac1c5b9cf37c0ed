"""The loss of a fit, and its Gauss-Newton matrix (Nocedal and Wright, section 10.3)."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.curvature import _autodiff
from adagb2_jax.oracles.protocol import Draw, Function, Oracle
from adagb2_jax.problem import Problem, static_field
from adagb2_jax.problem.definition import Expansion, Linear
from adagb2_jax.problem.forward_mode import MOST_VARIABLES, in_forward_mode
from adagb2_jax.vectors import Tree, control, stacks, trees
from adagb2_jax.vectors.checks import is_concrete, leaf_name

# A Jacobian of more entries is not stored. J'J is then put together a column at a time.
LARGEST_JACOBIAN = 2**24
# Without forward mode, a Jacobian takes a pass for each residual.
MOST_ROWS = 1024
# A robust loss is linear or concave for large residuals. So a residual's weight in J'WJ is kept at
# no less than this empirical fraction of rho'(z).
_LEAST_WEIGHT = 0.01

# For z = (r / f_scale)^2: rho(z) as SciPy has it, rho'(z), and rho'(z) + 2 z rho''(z).
LOSSES: dict[str, Callable[[jax.Array], tuple[Any, Any, Any]]] = {
    "linear": lambda z: (z, 1, 1),
    "huber": lambda z: (
        jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
        jax.lax.rsqrt(jnp.maximum(z, 1)),
        (z <= 1).astype(z.dtype),
    ),
    "soft_l1": lambda z: (2 * z / (jnp.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "cauchy": lambda z: (jnp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitProblem(Problem):
    """A problem whose function returns residuals. The loss is half the sum of rho, and B is J'J.

    Attributes:
        where: marks the residuals that are observations; None if all are.
        num_free: the parameters that are known not to be fixed.
    """

    f_scale: Any = 1.0
    where: Tree = None
    loss: str = static_field("linear")
    num_free: int = static_field(0)

    is_curvature_exact: ClassVar[bool] = False

    @property
    def oracle(self) -> Oracle:
        residuals = self._residuals
        is_forward = self.traits.curvature_mode == "forward" and not self.traits.is_forward_only
        if self.where is not None and is_forward and optax.tree.size(self.x0) <= MOST_VARIABLES:
            # Reverse mode multiplies a masked residual's NaN derivative by 0, which is NaN.
            # Forward mode applies the mask last, and so drops it.
            residuals = in_forward_mode(residuals, largest_input=MOST_VARIABLES)
        return Function(lambda params, *_: self.weigh(residuals(params))[0], takes_key=False)

    def count_observations(self) -> jax.Array:
        outputs = jax.eval_shape(lambda: self._outputs(self.start))
        return sum(jnp.sum(mask, dtype=jnp.int32) for mask in self._masks(outputs))  # type: ignore[return-value]

    def count_free(self) -> int:
        """Traced bounds cannot be read, so they might fix all of their parameters."""

        def on_leaf(x: Any, low: Any, high: Any) -> int:
            if low is None or high is None:
                return int(x.size)
            if not (is_concrete(low) and is_concrete(high)):
                return 0
            return int(np.sum(np.broadcast_to(np.asarray(low) < np.asarray(high), x.shape)))

        return sum(jax.tree.leaves(jax.tree.map(on_leaf, self.x0, self.box.lower, self.box.upper)))

    def find_curvature_mode(self) -> str | None:
        vector, x = self._residuals, self.start
        if _autodiff.has_linearization(vector, x):
            return "forward"
        rows = jax.eval_shape(lambda x: vector(x), x).size
        is_affordable = rows <= MOST_ROWS and rows * optax.tree.size(x) <= LARGEST_JACOBIAN
        return "reverse" if is_affordable and _autodiff.traces(jax.jacrev(vector), x) else None

    def _outputs(self, params: Tree) -> Tree:
        return cast(Function, super().oracle).fun(params, *self.args)

    def _masks(self, outputs: Tree) -> list[jax.Array]:
        def masks(where: Any, part: Tree) -> list[jax.Array]:
            # A list of flags is one array if it stands for one, and otherwise a list of parts.
            if part is None or any(jax.tree_util.all_leaves([node]) for node in (where, part)):
                shapes = map(jnp.shape, jax.tree.leaves(part))
                return [jnp.broadcast_to(jnp.asarray(where), shape) for shape in shapes]
            structure: Any
            children, structure = jax.tree.flatten(where, is_leaf=lambda node: node is not where)
            pairs = zip(children, structure.flatten_up_to(part), strict=True)
            return [mask for pair in pairs for mask in masks(*pair)]

        try:
            return masks(True if self.where is None else self.where, outputs)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"where has the shapes {jax.tree.map(jnp.shape, self.where)}, which do not fit the "
                f"residuals' {jax.tree.map(jnp.shape, outputs)}. Give a boolean for each residual."
            ) from error

    def _residuals(self, params: Tree) -> jax.Array:
        """All of them, end to end, with 0 for those that are no observation."""
        found = jax.tree.leaves_with_path(outputs := self._outputs(params))
        for path, leaf in found:
            is_number = hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)
            kind = trees.dtype_of(leaf) if is_number else type(leaf).__name__
            if not (is_number and jnp.issubdtype(kind, jnp.floating)):
                raise TypeError(
                    f"{leaf_name(path, 'residuals(...)')} has type {kind}, but residuals must be "
                    "real floating-point numbers. For complex ones, return (r.real, r.imag)."
                )
        dtype = trees.scalar_dtype(params)
        parts = [jnp.ravel(leaf).astype(dtype) for _, leaf in found]
        size = sum(part.size for part in parts)
        if size == 0 or size == 1 < self.num_free:
            raise ValueError(
                f"residuals(...) returned {size} residuals for {self.num_free} free parameters. "
                "Return one for each data point, not their sum. For a loss that is one number, "
                "call minimize."
            )
        if self.where is not None:
            masks = self._masks(outputs)
            parts = [jnp.where(m.ravel(), part, 0) for m, part in zip(masks, parts, strict=True)]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)

    def weigh(
        self, r: jax.Array, least_weight: float = _LEAST_WEIGHT
    ) -> tuple[jax.Array, Any, Any]:
        """The loss, and its first and second derivatives by each residual. The second are W."""
        if self.loss == "linear":
            return jnp.sum(r * r) / 2, r, 1
        f_scale = jnp.asarray(self.f_scale, r.dtype)
        rho, slope, weights = LOSSES[self.loss]((r / f_scale) ** 2)
        return f_scale**2 * jnp.sum(rho) / 2, slope * r, jnp.maximum(weights, least_weight * slope)

    def linearized(self, x: Tree) -> tuple[jax.Array, Linear]:
        """The residuals at a packed x, and products with their Jacobian."""

        def vector(x: Tree) -> jax.Array:
            return self._residuals(self.packing.unpack(x))

        if self.traits.curvature_mode == "forward":
            return _autodiff.linearize(vector, x, "least_squares")
        rows, r = jax.jacrev(lambda x: (vector(x),) * 2, has_aux=True)(x)
        return r, lambda v: stacks.dots(trees.cast_like(rows, v), v).astype(r.dtype)

    def linearize(
        self, x: Tree, draw: Draw | None = None, unit: Any = 1
    ) -> tuple[jax.Array, Tree, Linear]:
        """XLA computes the residuals once, for the gradient and the products."""
        r, jvp = self.linearized(x)
        vjp, weights = jax.linear_transpose(jvp, x), self.weigh(r)[2] / unit
        value, gradient = jax.value_and_grad(self._over(unit, self.value_fn(x)))(x)
        return value, gradient, lambda v: vjp(weights * jvp(v))[0]

    def expand(self, x: jax.Array, scale: jax.Array) -> Expansion:
        r, jvp = self.linearized(x)
        value, slopes, weights = self.weigh(r)
        if x.size * r.size > LARGEST_JACOBIAN:
            gradient = jax.linear_transpose(jvp, x)(slopes)[0] * scale
            return value, gradient, lambda: gram_by_products(jvp, weights, scale)
        # This branch is always taken. It makes XLA store the pass that all columns share, whose
        # sines and cosines it would otherwise repeat for each of them.
        columns = control.cond(
            control.in_any_lane(~jnp.isnan(x[0])),
            lambda: jax.vmap(jvp)(jnp.diag(scale)),
            lambda: jnp.stack([r] * x.size),
            r,
        )
        weighted = columns * jnp.atleast_2d(jnp.asarray(weights, r.dtype))
        return value, _matmul(columns, slopes), lambda: _matmul(weighted, columns.T)


def _matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """If the residuals are sharded explicitly, JAX must be told that the product is not."""
    whole = jax.P() if trees.is_known_to_be_split(left) else None
    return jnp.matmul(left, right, precision="highest", out_sharding=whole)


def gram_by_products(jvp: Linear, weights: Any, scale: jax.Array) -> jax.Array:
    """J' diag(weights) J in the variables x / scale, with memory for one column of J."""
    vjp = jax.linear_transpose(jvp, scale)
    return jax.lax.map(lambda v: vjp(weights * jvp(v))[0] * scale, jnp.diag(scale))
