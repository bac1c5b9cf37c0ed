"""Any optax optimizer's step, made admissible."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.curvature.protocol import Packable
from adagb2_jax.settings import check_optimizer
from adagb2_jax.steps.direction import propose
from adagb2_jax.steps.protocol import Rule, check_admissibility_settings
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import Tree, trees


class SafeguardState(NamedTuple):
    """The state of `safeguard`.

    Attributes:
        inner: the state of the proposing optimizer.
        num_clipped: steps in which the trust box |s_i| <= kappa_s Delta_i cut some entry shorter
            than the bounds alone would have.
        num_blended: steps that were moved toward s^Q because the model fell too little.
    """

    inner: optax.OptState
    num_clipped: jax.Array
    num_blended: jax.Array


def safeguard(
    optimizer: optax.GradientTransformation,
    *,
    radius_factor: float = 1e3,
    decrease_fraction: float = 1e-3,
) -> Rule:
    """Takes the step that `optimizer` proposes, changed as little as ADAGB2's conditions need.

    The proposal is clipped into the bounds and the trust box. If the quadratic model then falls
    by less than tau times what the Cauchy step gives, the step is moved toward the Cauchy step
    until it does. This costs one more product, and none without a curvature model.
    An entry that `optimizer` leaves as it is, such as a frozen one, counts as a constant. It does
    not move, and with a model it costs another product.

    Args:
        optimizer: any optax optimizer or chain, with its own learning rate. It is given the
            gradients, the parameters and the keywords of `update`. Its `value_fn` projects first.
        radius_factor: kappa_s >= 1: how many times AdaGrad's step, Delta, a step may be.
        decrease_fraction: tau in (0, 1]: the least share of the Cauchy step's decrease.

    Example:
        >>> import jax.numpy as jnp, optax, adagb2_jax as ab
        >>> tx = ab.adagb2(lower=0.0, step=ab.steps.safeguard(optax.sgd(0.5)))
        >>> x = jnp.array([0.25, 1.0])
        >>> updates, state = tx.update(jnp.ones(2), tx.init(x), x)
        >>> print(x + updates, state.step.num_blended)
        [0.  0.5] 0
    """
    check_optimizer("safeguard", optimizer)
    check_admissibility_settings(radius_factor, decrease_fraction)
    return _Safeguard(optimizer, radius_factor, decrease_fraction)


@dataclasses.dataclass(frozen=True)
class _Safeguard(Packable):
    optimizer: optax.GradientTransformation
    radius_factor: float
    decrease_fraction: float

    # The optimizer works in at least float32 too: Adam's epsilon is 0 in float16.
    def init(self, params: Tree) -> SafeguardState:
        inner = self.optimizer.init(trees.widen(params))
        return SafeguardState(inner, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def choose(
        self, state: SafeguardState, problem: Subproblem
    ) -> tuple[Tree, SafeguardState, Work]:
        grads = problem.finite_user_gradient()
        proposal, inner = propose(self.optimizer, state.inner, problem.point, grads)
        problem, work = problem.holding(_frozen(proposal, inner))
        admitted = problem.admit(proposal, self.radius_factor, self.decrease_fraction)
        state = SafeguardState(
            inner,
            state.num_clipped + admitted.was_clipped.astype(jnp.int32),
            state.num_blended + (admitted.share > 0).astype(jnp.int32),
        )
        return admitted.step, state, work.plus(admitted.work)


def _frozen(proposal: Tree, state: optax.OptState) -> Tree:
    """The entries that the optimizer leaves as they are.

    If it leaves all, as at a rate of 0, none counts as frozen, and the least admissible step is
    taken. An optimizer with a mask is the exception, since that step would move its masked entries.
    """
    has_mask = bool(trees.nodes_of(state, optax.MaskedState))
    can_tell = has_mask or trees.some(jax.tree.map(lambda s: s != 0, proposal))
    return jax.tree.map(lambda s: (s == 0) & can_tell, proposal)
