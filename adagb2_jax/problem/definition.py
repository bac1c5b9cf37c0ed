"""A user's problem in the form that a compiled loop takes: arrays apart from all else."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.box import Box
from adagb2_jax.box.region import join_entries
from adagb2_jax.oracles.protocol import Draw, Function, Oracle, scalar
from adagb2_jax.oracles.wrapping import with_loss
from adagb2_jax.problem import arguments, optimizers, variables
from adagb2_jax.problem.arguments import given_scale
from adagb2_jax.problem.compilation import compiled
from adagb2_jax.problem.forward_mode import in_forward_mode
from adagb2_jax.problem.second_order import Hessian, SecondOrder, Traits
from adagb2_jax.problem.static import Static
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.packing import Flattening, Packing
from adagb2_jax.vectors.trees import Tree


class Code(NamedTuple):
    """The user's functions.

    Attributes:
        optimizer: a function of the bounds, a ready-made optax optimizer, or None for the default.
        extras: any that only one driver knows of.
    """

    oracle: Oracle
    optimizer: Any = None
    has_aux: bool = False
    preconditioner: Any = None
    quasi_newton: bool = False
    extras: Any = None


def _static(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The objective, the box and the optimizer. Bounds and data are leaves, never constants.

    Attributes:
        box: around the packed variables.
        scale: what the caller has said of their scales.
        packing: takes the user's tree to those variables.
        as_released: see `Request`.
    """

    box: Box
    scale: Tree
    static: Static
    _args: list[Any]
    _carried: list[Any]
    _oracles_box: Box
    second_order: SecondOrder = dataclasses.field(default_factory=Hessian)
    packing: Packing = _static(Packing())  # noqa: RUF009
    traits: Traits = _static(Traits())  # noqa: RUF009
    compiler_options: str = _static("none")
    as_released: bool = _static(False)

    @classmethod
    def of(
        cls,
        code: Code,
        params: Tree,
        lower: Any,
        upper: Any,
        args: Any,
        scale: Any = None,
        carried: Tree = None,
    ) -> "Problem":
        """`carried` holds the leaves of the user's tree that are not variables."""
        optimizers.check(code.optimizer, params)
        args, rest_of_args = arguments.separate(arguments.as_tuple(args), arguments.is_numeric)
        carried, rest_of_carried = arguments.separate(carried, arguments.is_array)
        box = Box.around(params, lower, upper)
        # A plain function has no use for the bounds, and each leaf is an argument of every call.
        oracles_box = Box(None, None) if isinstance(code.oracle, Function) else box
        static = Static.of(code, (rest_of_args, rest_of_carried))
        return cls(box, given_scale(scale, params), static, args, carried, oracles_box)

    def packed(self, params: Tree) -> "Problem":
        partners = params, self.box.lower, self.box.upper, self.scale
        return self._with(Packing.of(params, *partners))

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

    def loss_near(self, x: Tree) -> Callable[[Tree], jax.Array]:
        """The loss; a random one on an arbitrary sample."""
        return scalar(self.value_fn(self.oracle.init(self.packing.unpack(x)), x))

    def outputs(self, x: Tree) -> Any:
        """Those of a plain function, without its auxiliary ones."""
        oracle = self._users_oracle
        assert isinstance(oracle, Function)
        return oracle.fun(self.packing.unpack(x), *self.args)

    def whole(self, params: Tree) -> Tree:
        """The tree that the user's functions take."""
        return variables.combine(params, self._carried_tree)

    @property
    def code(self) -> Code:
        return self.static.code

    @property
    def arrays(self) -> list[Any]:
        return jax.tree.leaves(self)

    @property
    def has_default_optimizer(self) -> bool:
        return self.code.optimizer is None

    @property
    def is_quasi_newton(self) -> bool:
        has_no_products = self.second_order.mode(self.traits) is None
        return self.has_default_optimizer and (self.code.quasi_newton or has_no_products)

    @property
    def oracle(self) -> Oracle:
        """That of the scalar loss, as a function of the variables alone."""
        return self.second_order.objective(self._users_oracle)

    @property
    def is_deterministic(self) -> bool:
        return isinstance(self.code.oracle, Function) and not self.code.oracle.takes_key

    @property
    def args(self) -> tuple[Any, ...]:
        return arguments.rejoin(self._args, self.static.values[0])

    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        return optimizers.build(self.code.optimizer, self.box)

    @property
    def _carried_tree(self) -> Tree:
        return arguments.rejoin(self._carried, self.static.values[1])

    @property
    def _users_oracle(self) -> Oracle:
        oracle, is_forward_only = self.code.oracle, self.traits.is_forward_only
        if isinstance(oracle, Function) and self.traits.serial is not None:
            num_keys, bare = int(oracle.takes_key), self._bare
            oracle = Function(lambda x, *rest: _call(bare, x, rest[:num_keys]), oracle.takes_key)
        elif self._carried:
            oracle = with_loss(oracle, lambda loss: lambda x, *rest: loss(self.whole(x), *rest))
        return with_loss(oracle, in_forward_mode) if is_forward_only else oracle

    @property
    def _bare(self) -> "Problem":
        """Without anything that the user's function does not depend on."""
        nowhere = Box(None, None)
        bare = Problem(nowhere, None, self.static, self._args, self._carried, nowhere)
        return dataclasses.replace(bare, traits=Traits(self.traits.serial))


@compiled
def _call(problem: Problem, params: Tree, keys: tuple[jax.Array, ...]) -> Any:
    """A plain function. It is traced once for all of its uses, and so is each derivative."""
    outputs = problem.code.oracle.fun(problem.whole(params), *keys, *problem.args)  # type: ignore[attr-defined]
    return as_pair(outputs)[0] if problem.code.has_aux else outputs


def as_pair(outputs: Any) -> tuple[Any, Any]:
    if not (isinstance(outputs, tuple | list) and len(outputs) == 2):
        raise TypeError(
            "With has_aux=True the function must return a pair (value, aux), but it returned "
            f"{jax.tree.structure(outputs)}. Return such a pair, or leave has_aux out."
        )
    return outputs[0], outputs[1]
