"""What `minimize` uses when the caller does not choose. docs/choosing.md has the measurements."""

from typing import Any

import optax

from adagb2_jax import curvature, steps
from adagb2_jax.optimizer import adagb2
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


def solver(lower: Any, upper: Any) -> optax.GradientTransformation:
    """The choice that depends least on a problem's scale, with noise and without."""
    rule = steps.newton_cg(check_values=True)
    return adagb2(lower=lower, upper=upper, curvature=curvature.hessian(), step=rule)


def tolerance(params: Tree, stochastic: bool) -> float:
    eps = trees.resolution(params)
    return 1e-2 if stochastic or eps > 1e-6 else 1e-4 if eps > 1e-12 else 1e-6
