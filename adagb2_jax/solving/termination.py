"""When a solve may stop: the caller's limits, and measures that do not depend on units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.problem import Problem
from adagb2_jax.settings import check_count, check_number
from adagb2_jax.vectors import Tree, is_concrete, trees

# The rounding error of a sum of many terms is taken to be this many units in its last place.
ULPS = 4
# The half-width of the confidence interval around a mean of samples.
STANDARD_ERRORS = 3.0


class Limits(NamedTuple):
    """The caller's tolerance and budgets.

    Attributes:
        tol: the caller's bound on the criticality, or else the default one.
        has_tol: whether the caller gave one. If not, success rests on the step that remains.
    """

    tol: Any
    has_tol: Any
    max_steps: Any
    max_evaluations: Any

    @classmethod
    def of(cls, problem: Problem, tol: Any, max_steps: Any, max_evaluations: Any) -> "Limits":
        dtype = trees.scalar_dtype(problem.x0)
        bound = default_tolerance(problem) if tol is None else tol
        check_number("tol", bound, at_least=0)
        for name, budget in ("max_steps", max_steps), ("max_evaluations", max_evaluations):
            if is_concrete(budget):
                check_count(name, budget.item() if isinstance(budget, jax.Array) else budget)
        budgets = _typed(max_steps, np.int32), _typed(max_evaluations, np.int32)
        return cls(_typed(bound, dtype), np.bool_(tol is not None), *budgets)

    def is_met(self, criticality: jax.Array) -> jax.Array:
        """Whether the caller gave a `tol`, and this criticality is within it."""
        return self.has_tol & (criticality <= self.tol)


def default_tolerance(problem: Problem) -> float:
    eps = trees.resolution(problem.x0)
    return 1e-2 if eps > 1e-6 or not problem.is_deterministic else 1e-4 if eps > 1e-12 else 1e-6


def rounding(value: jax.Array, x: Tree, root_curvature: Tree) -> jax.Array:
    """The rounding error of the loss: that of its value, plus the effect of rounding x.

    The second part is all there is where the loss is 0. `root_curvature` is the square root of the
    curvature along each variable.
    """
    error = ULPS * trees.resolution(x)
    moved = trees.scale(error, trees.multiply(trees.widen(x), root_curvature))
    return error * jnp.abs(value).astype(trees.scalar_dtype(x)) + trees.dot(moved, moved)


def relative_length(step: Tree, sizes: Tree) -> jax.Array:
    """The greatest |step| / size. It is NaN if the step is."""
    return trees.largest(jax.tree.map(lambda s, size: jnp.where(s == 0, 0, s / size), step, sizes))


def _typed(number: Any, dtype: Any) -> Any:
    # NumPy does what it can, since a JAX operation outside jit is a program to be compiled.
    return np.asarray(number, dtype) if is_concrete(number) else jnp.asarray(number, dtype)
