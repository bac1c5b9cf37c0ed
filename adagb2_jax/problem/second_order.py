"""The curvature that a driver's default search works with: the best that the loss supports."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import jax
import jax.numpy as jnp

from adagb2_jax import curvature
from adagb2_jax.curvature import _autodiff
from adagb2_jax.oracles.protocol import Oracle
from adagb2_jax.vectors.trees import Tree

if TYPE_CHECKING:
    from adagb2_jax.problem.definition import Problem


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What tracing has shown of a loss.

    Attributes:
        serial: tells this tracing from any other; None if there has been none.
        entries: those that one evaluation reads and writes; infinite if that is unknown.
        closes_over_tracers: whether some transformation is at work on what the user's functions
            close over.
        is_forward_only: whether its gradient must be put together from forward passes.
        hessian_mode: how that gradient can be differentiated; None if it cannot.
        jacobian_mode: how the Jacobian of a fit's residuals is to be had; None if it is not.
    """

    serial: int | None = None
    entries: float = math.inf
    closes_over_tracers: bool = False
    is_forward_only: bool = False
    hessian_mode: str | None = "forward"
    jacobian_mode: str | None = "forward"


class SecondOrder(Protocol):
    """B in two forms: as a matrix for the dense search, and as a model for Newton-CG."""

    @property
    def is_exact(self) -> bool:
        """Whether B is the Hessian, and so shows negative curvature."""

    def objective(self, oracle: Oracle) -> Oracle:
        """The oracle of the scalar loss, from that of the user's function."""

    def jacobian_mode(self, problem: "Problem", x: Tree) -> str | None:
        """For `Traits`."""

    def mode(self, traits: Traits) -> str | None:
        """That of the autodiff which gives B. If None, there is only a quasi-Newton model."""

    def expand(
        self, problem: "Problem", x: jax.Array, scale: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The loss at x, and its gradient and B in the variables x / scale."""

    def model(
        self, problem: "Problem", unscale: Callable[[Tree], Tree], unit: jax.Array
    ) -> curvature.Model:
        """B of the loss divided by `unit`, in the variables that `unscale` takes to x."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Hessian:
    is_exact: bool = True

    def objective(self, oracle: Oracle) -> Oracle:
        return oracle

    def jacobian_mode(self, problem: "Problem", x: Tree) -> None:
        return None

    def mode(self, traits: Traits) -> str | None:
        return traits.hessian_mode

    def expand(
        self, problem: "Problem", x: jax.Array, scale: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        value, gradient, linear = _autodiff.linearized_gradient(
            problem.loss_near(x), x, str(problem.traits.hessian_mode), "minimize"
        )
        matrix = jax.vmap(lambda v: linear(v) * scale)(jnp.diag(scale))
        return value.astype(x.dtype), gradient * scale, matrix

    def model(
        self, problem: "Problem", unscale: Callable[[Tree], Tree], unit: jax.Array
    ) -> curvature.Model:
        is_forward = problem.traits.hessian_mode == "forward"
        return curvature.hessian(mode="forward" if is_forward else "reverse")


def fallback(problem: "Problem") -> str | None:
    """For `Result.fallback`."""
    is_picked = problem.has_default_optimizer and not problem.code.quasi_newton
    mode = problem.second_order.mode(problem.traits) if is_picked else "forward"
    if mode is None:
        return "lbfgs"
    if mode == "reverse":
        return "reverse mode"
    return "forward mode" if problem.traits.is_forward_only else None
