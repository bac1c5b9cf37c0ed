"""All that a driver and a step rule say to each other.

Down: the driver passes a `Request` to `update`, and the rule reads its `Goal` as `point.goal`.
Up: a rule whose state is a `Reporter` hands back its evaluation at the end of the step.
A rule may use either, both or neither.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax

from adagb2_jax.vectors import Tree

# The keyword of `update` that holds a `Request`.
REQUEST = "driver_request"


class Goal(NamedTuple):
    """What `minimize` is after.

    Attributes:
        tol: the criticality at which it may stop. A step need not be more exact than that.
        spare_evaluations: the evaluations that this step may spend.
    """

    tol: jax.Array
    spare_evaluations: jax.Array


class Request(NamedTuple):
    """What a driver knows beyond optax's `value`, `grad` and `value_fn`.

    Attributes:
        args: the further arguments of the loss, as the latest sample saw them.
        key: that sample's key; None if the loss is not random.
        goal: None if the driver only takes a number of steps.
        stand_in: lets a checkpoint see an `adagb2` wherever it is in the user's optimizer.
            `update` calls `stand_in(settings, state, point)`, and takes its own step only if
            that returns None in place of updates and a state.
    """

    args: tuple[Any, ...]
    key: jax.Array | None
    goal: Goal | None
    stand_in: Callable[..., tuple[Tree, Any] | None] | None = None


class Trial(NamedTuple):
    """The point that the last step led to, with the loss and its gradient there."""

    params: Tree
    loss: jax.Array
    gradient: Tree


@runtime_checkable
class Reporter(Protocol):
    """The state of a rule that evaluates the loss where its step ends."""

    def last_trial(self) -> Trial | None:
        """That evaluation, which a driver then need not repeat; None if the rule made none."""
