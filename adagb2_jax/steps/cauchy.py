"""s_k = s^Q."""

import dataclasses

from adagb2_jax.curvature.protocol import Packable, Stateless
from adagb2_jax.steps.protocol import Rule
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import Tree


def cauchy() -> Rule:
    """The Cauchy step gamma_k s^L: the linear step, shortened where the model turns up before its
    end. It costs one product, and none without a curvature model, where it is s^L itself.
    """
    return _Cauchy()


@dataclasses.dataclass(frozen=True)
class _Cauchy(Stateless, Packable):
    def choose(self, state: None, problem: Subproblem) -> tuple[Tree, None, Work]:
        return problem.cauchy_step, state, Work()
