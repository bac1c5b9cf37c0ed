"""A user's problem in the form that a compiled loop takes: arrays apart from all else."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.box import Box
from adagb2_jax.box.region import join_entries
from adagb2_jax.drivers.arguments import Static, as_argument
from adagb2_jax.drivers.scaling import given_scale
from adagb2_jax.drivers.second_order import Hessian, SecondOrder
from adagb2_jax.optimizer import Adagb2State
from adagb2_jax.oracles.protocol import Draw, Function, Oracle
from adagb2_jax.settings import check_callable
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.packing import Flattening, Packing
from adagb2_jax.vectors.trees import Tree

OptimizerFactory = Callable[..., optax.GradientTransformation]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The objective, the box and the optimizer. Bounds and data are leaves, never constants.

    Attributes:
        box: around the packed variables.
        scale: what the caller has said of their scales.
        packing: takes the user's tree to those variables.
        is_tiny: whether this is a call outside `jit` whose arithmetic is next to nothing.
    """

    box: Box
    scale: Tree
    _oracle: Static
    _optimizer: Static
    _args: tuple[Any, ...]
    _oracles_box: Box
    packing: Packing = dataclasses.field(default=Packing(), metadata={"static": True})
    second_order: SecondOrder = dataclasses.field(default=Hessian(), metadata={"static": True})
    is_tiny: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(
        cls,
        oracle: Oracle,
        params: Tree,
        lower: Any,
        upper: Any,
        args: Any,
        optimizer: Any,
        scale: Any = None,
    ) -> "Problem":
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, got {type(args).__name__}. For one argument, write "
                "args=(value,)."
            )
        if isinstance(optimizer, optax.GradientTransformation):
            _refuse_ready_adagb2(optimizer, params)
        elif optimizer is not None:
            check_callable("optimizer", optimizer, "called as optimizer(lower=..., upper=...)")
        if {"lower", "upper"} & set(getattr(optimizer, "keywords", ())):
            raise ValueError(
                "optimizer has bounds of its own, which the driver's would replace. Give lower "
                "and upper to the driver alone."
            )
        args = jax.tree.map(as_argument, tuple(args))
        box = Box.around(params, lower, upper)
        # A plain function has no use for the bounds, and each leaf is an argument of every call.
        oracles_box = Box(None, None) if isinstance(oracle, Function) else box
        scale = given_scale(scale, params)
        return cls(box, scale, Static(oracle), Static(optimizer), args, oracles_box)

    def with_objective(self, objective: Any, first_argument: Any) -> "Problem":
        """For a loss that is its own `SecondOrder`, and takes one more argument."""
        oracle, args = Static(Function(objective, takes_key=False)), (first_argument, *self._args)
        return dataclasses.replace(self, _oracle=oracle, _args=args, second_order=objective)

    def packed(self, params: Tree) -> "Problem":
        partners = params, self.box.lower, self.box.upper, self.scale
        return self._with(Packing.of(params, *partners, is_split=trees.may_be_split))

    def flattened(self, params: Tree) -> "Problem":
        return self._with(Flattening.whole(params))

    def _with(self, packing: Packing) -> "Problem":
        scale = join_entries(packing, self.scale, np.inf)
        return dataclasses.replace(self, box=self.box.packed(packing), scale=scale, packing=packing)

    def sample(self, draw: Draw, x: Tree, key: jax.Array) -> tuple[jax.Array, Tree, Draw]:
        bounds = self._oracles_box
        value, grads, draw = self.oracle.sample(
            draw, self.packing.unpack(x), key, *self.args, lower=bounds.lower, upper=bounds.upper
        )
        return jnp.asarray(value, trees.scalar_dtype((x, value))), self.packing.pack(grads), draw

    def value_fn(self, draw: Draw, x: Tree) -> Callable[[Tree], jax.Array]:
        """The loss of the sample that was drawn at `x`."""
        loss = self.oracle.value_fn(draw, self.packing.unpack(x), *self.args)
        return lambda other: loss(self.packing.unpack(other))

    @property
    def arrays(self) -> list[Any]:
        return jax.tree.leaves(self)

    @property
    def has_default_optimizer(self) -> bool:
        return self._optimizer.content is None

    @property
    def oracle(self) -> Oracle:
        return self._oracle.content

    @property
    def is_deterministic(self) -> bool:
        return isinstance(self.oracle, Function) and not self.oracle.takes_key

    @property
    def args(self) -> tuple[Any, ...]:
        return jax.tree.map(
            lambda v: v.content if isinstance(v, Static) else v,
            self._args,
            is_leaf=lambda v: isinstance(v, Static),
        )

    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        made = self._optimizer.content
        if not isinstance(made, optax.GradientTransformation):
            made = made(lower=self.box.lower, upper=self.box.upper)
        if not (hasattr(made, "init") and hasattr(made, "update")):
            raise TypeError(
                "optimizer(lower=..., upper=...) must return an optax transformation, but "
                f"returned {type(made).__name__}. Try functools.partial(ab.adagb2, 0.1)."
            )
        return optax.with_extra_args_support(made)


def find_states(state: optax.OptState, kind: type) -> list[Any]:
    """The outermost parts of an optimizer's state that have the type `kind`."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _refuse_ready_adagb2(optimizer: optax.GradientTransformation, params: Tree) -> None:
    if find_states(jax.eval_shape(optimizer.init, params), Adagb2State):
        raise TypeError(
            "optimizer holds a ready-made adagb2, which cannot be told the driver's bounds. Pass "
            "a function of lower and upper instead, such as functools.partial(ab.adagb2, 0.1)."
        )
