"""B_k = H_k, by automatic differentiation."""

import dataclasses
from typing import Literal

import jax

from adagb2_jax.curvature import _autodiff
from adagb2_jax.curvature.protocol import Model, Operator, Stateless
from adagb2_jax.point import Point
from adagb2_jax.vectors.trees import Tree


def hessian(*, mode: Literal["forward", "reverse"] = "forward") -> Model:
    """The exact Hessian of `value_fn`, known by its products. No matrix is formed.

    Args:
        mode: how the gradient is differentiated again. "reverse" passes through a
            `jax.custom_vjp`, such as the one in `odeint`, and can be faster on wide dense layers.
            Only "forward" passes through the loop of `oracles.adaptive`.
    """
    if mode not in ("forward", "reverse"):
        raise ValueError(f"mode must be 'forward' or 'reverse', got {mode!r}.")
    return _Hessian(mode)


@dataclasses.dataclass(frozen=True)
class _Hessian(Stateless):
    mode: str

    def build(self, state: None, point: Point) -> tuple[Operator, None]:
        gradient = jax.grad(point.value_fn("curvature.hessian()"))
        # Either way, all products of one step share one pass through the loss.
        if self.mode == "forward":
            _, linear = _autodiff.linearize(gradient, point.params, "curvature.hessian()")
        else:
            _, pull_back = jax.vjp(gradient, point.params)

            def linear(vector: Tree) -> Tree:
                return pull_back(vector)[0]

        return _autodiff.as_operator(linear, point.params), state
