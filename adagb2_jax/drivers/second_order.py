"""The curvature that a driver's default search works with."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import jax
import jax.numpy as jnp

from adagb2_jax import curvature
from adagb2_jax.curvature import _autodiff
from adagb2_jax.oracles.protocol import scalar
from adagb2_jax.vectors.trees import Tree

if TYPE_CHECKING:
    from adagb2_jax.drivers.problem import Problem


class SecondOrder(Protocol):
    """B in two forms: as a matrix for the dense search, and as a model for Newton-CG."""

    @property
    def is_exact(self) -> bool:
        """Whether B is the Hessian, and so shows negative curvature."""

    def expand(
        self, problem: "Problem", x: jax.Array, scale: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The loss at x, and its gradient and B in the variables x / scale."""

    def model(
        self, problem: "Problem", unscale: Callable[[Tree], Tree], unit: jax.Array
    ) -> curvature.Model:
        """B of the loss divided by `unit`, in the variables that `unscale` takes to x."""


@dataclasses.dataclass(frozen=True)
class Hessian:
    is_exact: bool = True

    def expand(
        self, problem: "Problem", x: jax.Array, scale: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        loss = scalar(problem.value_fn(problem.oracle.init(x), x))
        (value, gradient), linear = _autodiff.linearize(jax.value_and_grad(loss), x, "minimize")
        matrix = jax.vmap(lambda v: linear(v)[1] * scale)(jnp.diag(scale))
        return value.astype(x.dtype), gradient * scale, matrix

    def model(
        self, problem: "Problem", unscale: Callable[[Tree], Tree], unit: jax.Array
    ) -> curvature.Model:
        return curvature.hessian()
