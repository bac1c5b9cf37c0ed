"""B_k = H_k, by automatic differentiation."""

import dataclasses
from typing import Literal

from adagb2_jax.curvature import _autodiff
from adagb2_jax.curvature.one_loss import OfTheLoss
from adagb2_jax.curvature.protocol import Model, Operator, Stateless
from adagb2_jax.point import Point


def hessian(*, mode: Literal["forward", "reverse"] = "forward") -> Model:
    """The exact Hessian of `value_fn`, known by its products. No matrix is formed.

    Args:
        mode: how the gradient is differentiated again. "reverse" passes through a
            `jax.custom_vjp`, such as the one in `odeint`.
            Only "forward" passes through the loop of `oracles.adaptive`.
    """
    if mode not in ("forward", "reverse"):
        raise ValueError(f"mode must be 'forward' or 'reverse', got {mode!r}.")
    return _Hessian(mode)


@dataclasses.dataclass(frozen=True)
class _Hessian(Stateless, OfTheLoss):
    mode: str

    def build(self, state: None, point: Point) -> tuple[Operator, None]:
        name = "curvature.hessian()"
        loss = point.value_fn(name)
        with _autodiff.needing_a_gradient(loss, point.params, name):
            if self.mode == "forward" and point.is_multiplied_once:
                return Operator(_autodiff.single_product(loss, point.params, name), 1), state
            *_, linear = _autodiff.linearized_gradient(loss, point.params, self.mode, name)
        # All products of one step share one pass through the loss, which counts.
        return _autodiff.as_operator(linear, point.params)._replace(evaluations=1), state
