"""What a step rule must provide."""

from typing import Any, Protocol, runtime_checkable

from adagb2_jax.settings import check_number
from adagb2_jax.steps.subproblem import Subproblem, Work
from adagb2_jax.vectors import Tree


@runtime_checkable
class Rule(Protocol):
    """A way to choose s_k. It must not be callable, nor have a method named `update`:
    `optax.inject_hyperparams` would take it for a schedule.
    """

    def init(self, params: Tree) -> Any:
        """The rule's state: arrays, with any parameter-shaped part built by `jax.tree.map`."""

    def choose(self, state: Any, problem: Subproblem) -> tuple[Tree, Any, Work]:
        """An admissible step in working dtypes, the next state, and the work done here."""


def check_admissibility_settings(radius_factor: Any, decrease_fraction: Any) -> None:
    check_number("radius_factor", radius_factor, at_least=1)
    check_number("decrease_fraction", decrease_fraction, above=0, at_most=1)
