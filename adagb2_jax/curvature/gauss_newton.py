"""B_k = J'HJ."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from adagb2_jax.curvature import _autodiff
from adagb2_jax.curvature.one_loss import OfTheLoss
from adagb2_jax.curvature.protocol import Model, Operator, Stateless
from adagb2_jax.point import Point, check_scalar_loss
from adagb2_jax.settings import check_callable
from adagb2_jax.vectors import Tree, trees


def gauss_newton(model_fn: Callable[..., Any], loss_fn: Callable[..., jax.Array]) -> Model:
    """The Gauss-Newton matrix J'HJ of the objective `loss_fn(model_fn(params))`.

    J is the Jacobian of the model and H the Hessian of the loss in the model's outputs, so B_k is
    positive semidefinite when the loss is convex. It needs no `value_fn`.

    If either function names further arguments, such as `batch`, they are filled from the keywords
    of `update`. In the drivers, write `*args` to receive their `args`, in which a minibatch oracle
    has put the batch in place of the data.

    Args:
        model_fn: `model_fn(params)` returns an array or a tree of float arrays.
        loss_fn: `loss_fn(outputs)` returns the scalar objective.

    Example:
        >>> import jax, jax.numpy as jnp, adagb2_jax as ab
        >>> predict = lambda w, batch: w * batch["x"]
        >>> misfit = lambda y, batch: jnp.sum((y - batch["y"]) ** 2) / 2
        >>> tx = ab.adagb2(lower=0.0, curvature=ab.curvature.gauss_newton(predict, misfit))
        >>> w, batch = jnp.array(0.375), {"x": jnp.array([2.0]), "y": jnp.array([1.0])}
        >>> grads = jax.grad(lambda w: misfit(predict(w, batch), batch))(w)
        >>> updates, _ = tx.update(grads, tx.init(w), w, batch=batch)
        >>> print(w + updates)
        0.5
    """
    check_callable("model_fn", model_fn, "params -> outputs")
    check_callable("loss_fn", loss_fn, "outputs -> scalar")
    return _GaussNewton(model_fn, loss_fn)


@dataclasses.dataclass(frozen=True)
class _GaussNewton(Stateless, OfTheLoss):
    model_fn: Callable[..., Any]
    loss_fn: Callable[..., jax.Array]

    def build(self, state: None, point: Point) -> tuple[Operator, None]:
        needed_by = "curvature.gauss_newton()"
        model_fn, loss_fn = self._bound(point)
        outputs, push = _autodiff.linearize(model_fn, point.params, needed_by)
        check_scalar_loss(loss_fn(outputs), "loss_fn")
        _, bend = _autodiff.linearize(jax.grad(loss_fn), outputs, needed_by)
        pull = jax.linear_transpose(push, point.params)
        return _autodiff.as_operator(lambda v: pull(bend(push(v)))[0], point.params), state

    def loss_gradient(self, point: Point) -> Tree:
        model_fn, loss_fn = self._bound(point)
        return trees.widen(jax.grad(lambda params: loss_fn(model_fn(params)))(point.params))

    def _bound(self, point: Point) -> tuple[Callable[[Tree], Any], Callable[[Any], jax.Array]]:
        model_fn = point.explain_masking(point.bind(self.model_fn, positional=1), "model_fn")
        loss_fn, replicas = point.bind(self.loss_fn, positional=1), point.replicas
        return lambda x: model_fn(replicas.shared(x)), lambda y: replicas.mean(loss_fn(y))
