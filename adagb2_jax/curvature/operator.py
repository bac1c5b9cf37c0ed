"""B_k from the user's own product."""

import dataclasses
from collections.abc import Callable

from adagb2_jax.curvature import _autodiff
from adagb2_jax.curvature.one_loss import OfTheLoss
from adagb2_jax.curvature.protocol import Model, Operator, Stateless
from adagb2_jax.point import Point
from adagb2_jax.settings import check_callable
from adagb2_jax.vectors import Tree
from adagb2_jax.vectors.checks import check_same_shapes


def operator(product_fn: Callable[..., Tree]) -> Model:
    """Your own B_k, which should be symmetric and bounded. It needs no `value_fn`.

    Args:
        product_fn: `product_fn(params, vector)` returns B_k times `vector`. If it names further
            arguments, such as `batch`, they are filled from the keywords of `update`.

    Example:
        >>> import jax.numpy as jnp, adagb2_jax as ab
        >>> model = ab.curvature.operator(lambda params, vector, stiffness: stiffness * vector)
        >>> tx, x = ab.adagb2(curvature=model), jnp.array([0.125])
        >>> updates, state = tx.update(4 * x, tx.init(x), x, stiffness=4.0)
        >>> print(x + updates, state.gamma)
        [0.] 0.25
    """
    check_callable("product_fn", product_fn, "(params, vector) -> B @ vector")
    return _UserOperator(product_fn)


@dataclasses.dataclass(frozen=True)
class _UserOperator(Stateless, OfTheLoss):
    product_fn: Callable[..., Tree]

    def build(self, state: None, point: Point) -> tuple[Operator, None]:
        product_fn = point.bind(self.product_fn, positional=2)

        def linear(vector: Tree) -> Tree:
            result = product_fn(point.params, vector)
            check_same_shapes(result, point.params, "product_fn's result")
            return point.replicas.mean(result)

        return _autodiff.as_operator(linear, point.params), state
