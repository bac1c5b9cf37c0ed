"""B_k v from a difference of gradients."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.curvature._autodiff import needing_a_gradient
from adagb2_jax.curvature.one_loss import OfTheLoss
from adagb2_jax.curvature.protocol import Count, Model, Operator, Packable, Stateless
from adagb2_jax.point import Point
from adagb2_jax.settings import check_number
from adagb2_jax.vectors import Tree, control, trees


def finite_difference(*, relative_step: float | None = None) -> Model:
    """B_k v = (grad f(x + h v) - grad f(x)) / h, with f = `value_fn`. Only first derivatives.

    Every gradient is taken inside the box. The Cauchy step needs one more gradient. A direction
    that points out of the box, as CG's may, needs two: those entries are differenced backward.

    The gradient at x is the `grad` keyword of `update` if there is one. Otherwise it is computed
    from `value_fn`, since a chain may have changed the incoming gradients. That counts as an
    evaluation, though under one `jit` XLA merges it with your own.

    Args:
        relative_step: h moves the most affected entry by this times max(1, |x_i|). None is the
            square root of the parameters' machine epsilon.
    """
    if relative_step is not None:
        check_number("relative_step", relative_step, above=0)
    return _FiniteDifference(relative_step)


@dataclasses.dataclass(frozen=True)
class _FiniteDifference(Stateless, Packable, OfTheLoss):
    relative_step: float | None

    def build(self, state: None, point: Point) -> tuple[Operator, None]:
        floor = optax.tree.ones_like(point.grads)
        return differences_around(point, self.relative_step, floor), state


def differences_around(point: Point, relative_step: float | None, floor: Tree) -> Operator:
    """The operator, with each entry's reach measured by the greater of |x| and `floor`."""
    needed_by = "curvature.finite_difference()"
    loss = point.value_fn(needed_by)
    with needing_a_gradient(loss, point.params, needed_by):
        base, base_cost = point.loss_gradient(needed_by)
    x = trees.widen(point.params)
    down, up = point.box.room(x)
    if relative_step is None:
        relative_step = trees.resolution(point.params) ** 0.5
    reach = trees.scale(
        relative_step, jax.tree.map(lambda x, f: jnp.maximum(jnp.abs(x), f), x, floor)
    )

    def probe(step: Tree) -> Tree:
        with needing_a_gradient(loss, point.params, needed_by):
            return trees.widen(jax.grad(loss)(point.move(step)), x)

    def product(vector: Tree) -> tuple[Tree, Count]:
        # The longest h that moves no entry beyond its reach, or beyond its roomier side.
        rates = jax.tree.map(
            lambda v, r, low, high: jnp.where(
                v == 0, 0, jnp.abs(v) / jnp.minimum(r, jnp.maximum(high, -low))
            ),
            vector, reach, down, up,
        )  # fmt: skip
        rate = trees.largest(rates)
        step = trees.scale(jnp.where(rate > 0, 1 / rate, 0), vector)
        backward = jax.tree.map(
            lambda s, low, high: jnp.where(
                ((s < low) & (high > -low)) | ((s > high) & (-low > high)), -s, 0
            ),
            step, down, up,
        )  # fmt: skip
        ahead = probe(jax.tree.map(jnp.add, step, backward))
        needs_two = trees.largest(backward) > 0
        behind = control.cond(needs_two, lambda: probe(backward), lambda: base, ahead)
        difference = trees.add_scaled(ahead, -1, behind)
        return trees.scale(rate, difference), 1 + needs_two.astype(jnp.int32)

    return Operator(product, evaluations=base_cost)
