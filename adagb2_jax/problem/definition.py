"""A user's problem in the form that a compiled loop takes: arrays apart from all else."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.box import Box
from adagb2_jax.box.region import join_entries
from adagb2_jax.curvature._autodiff import linearized_gradient
from adagb2_jax.oracles.protocol import Draw, Function, Oracle, scalar
from adagb2_jax.oracles.wrapping import with_loss
from adagb2_jax.problem import arguments, optimizers, strong_zeros, variables
from adagb2_jax.problem.cache import Static, compiled
from adagb2_jax.problem.forward_mode import in_forward_mode
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.packing import Packing

Linear = Callable[[Tree], Tree]
# A value, its gradient, and a function that forms the matrix B.
Expansion = tuple[jax.Array, jax.Array, Callable[[], jax.Array]]


class Code(NamedTuple):
    """The user's functions.

    Attributes:
        optimizer: a function of the bounds, a ready-made optax optimizer, or None for the default.
        is_solved: whether a minimum is sought, which needs every digit, or only steps are taken.
        draw_start: from a key to the start of a seed; None if all seeds have the same.
        metrics: pairs of a name and a function.
    """

    oracle: Any
    optimizer: Any = None
    has_aux: bool = False
    preconditioner: Any = None
    quasi_newton: bool = False
    is_solved: bool = True
    draw_start: Any = None
    metrics: tuple[tuple[str, Any], ...] = ()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What tracing has shown of a loss.

    Attributes:
        serial: tells this tracing from any other; None if there has been none.
        work: the entries that one evaluation reads and writes; infinite if that is unknown.
        longest_sum: about the most terms in any of its sums; infinite for a symbolic size.
        closes_over_tracers: whether the user's functions close over a value that is being traced.
        is_forward_only: whether the gradient must be put together from forward passes.
        hessian_mode: the mode of autodiff that gives the Hessian; None if neither does.
        curvature_mode: likewise for the B of the default search, which in a fit is J'J.
        has_powers: whether the loss takes a root, a real power or a logarithm of its variables.
        may_be_singular: whether any of its operations can have a derivative that is not finite.
        has_strong_zeros: whether its derivatives are taken so that 0 * inf is 0.
    """

    serial: int | None = None
    work: float = math.inf
    longest_sum: float = 0
    closes_over_tracers: bool = False
    is_forward_only: bool = False
    hessian_mode: str | None = "forward"
    curvature_mode: str | None = "forward"
    has_powers: bool = False
    may_be_singular: bool = False
    has_strong_zeros: bool = False


def static_field(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The loss, the start and the box. Bounds and data are leaves, so they are never compiled in.

    Attributes:
        x0: the variables of the user's tree. Its other leaves are only carried along.
        box: around the packed variables.
        scale: what the caller has said of their scales.
        packing: takes the user's tree to those variables.
    """

    x0: Tree
    box: Box
    scale: Tree
    static: Static
    _args: list[Any]
    _carried: list[Any]
    _oracles_box: Box
    packing: Packing = static_field(Packing())  # noqa: RUF009
    traits: Traits = static_field(Traits())  # noqa: RUF009

    is_curvature_exact: ClassVar[bool] = True

    @classmethod
    def of(cls, code: Code, x0: Any, lower: Any, upper: Any, args: Any, scale: Any = None) -> Self:
        x0, carried = variables.partition(x0, with_flax=not code.is_solved)
        optimizers.check(code.optimizer, x0)
        args, rest_of_args = arguments.separate(arguments.as_tuple(args), arguments.is_numeric)
        carried, rest_of_carried = arguments.separate(carried, arguments.is_array)
        box = Box.around(x0, lower, upper)
        # A plain function has no use for the bounds, and each leaf adds to the cost of a call.
        oracles_box = Box(None, None) if isinstance(code.oracle, Function) else box
        static = Static.of(code, (rest_of_args, rest_of_carried))
        return cls(x0, box, arguments.given_scale(scale, x0), static, args, carried, oracles_box)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_args(self, args: tuple[Any, ...]) -> Self:
        arrays, rest = arguments.separate(args, arguments.is_numeric)
        static = Static.of(self.code, (rest, self.static.values[1]))
        return self.replace(_args=arrays, static=static)

    def carrying(self, arrays: list[Any]) -> Self:
        return self.replace(_carried=arrays)

    def starting_at(self, x0: Any) -> Self:
        """The same problem from another start with the same leaves."""
        x0 = x0 if self._carried else variables.as_start(x0)
        params, others = variables.partition(x0, with_flax=not self.code.is_solved)
        # A model may hold functions that are new objects each time, and so seem another structure.
        params = jax.tree.unflatten(jax.tree.structure(self.x0), jax.tree.leaves(params))
        return self.replace(x0=params, _carried=arguments.separate(others, arguments.is_array)[0])

    def with_traits(self, **changes: Any) -> Self:
        return self.replace(traits=dataclasses.replace(self.traits, **changes))

    def packed(self, packing: Packing | None = None) -> Self:
        """By default, small leaves are joined."""
        partners = self.x0, self.box.lower, self.box.upper, self.scale
        packing = packing or Packing.of(self.x0, *partners)
        scale = join_entries(packing, self.scale, np.inf)
        return self.replace(box=self.box.packed(packing), scale=scale, packing=packing)

    @property
    def start(self) -> Tree:
        """Step 0: `x0`, packed and projected."""
        return self.box.project(self.packing.pack(self.x0))

    @property
    def code(self) -> Code:
        return self.static.code

    @property
    def args(self) -> tuple[Any, ...]:
        return arguments.rejoin(self._args, self.static.values[0])

    @property
    def carried(self) -> list[Any]:
        """The leaves of the start that are no variables, with None for those that are no arrays."""
        return self._carried

    @property
    def optimizer(self) -> Any:
        return optimizers.build(self.code.optimizer, self.box)

    @property
    def has_default_optimizer(self) -> bool:
        return self.code.optimizer is None

    @property
    def is_quasi_newton(self) -> bool:
        has_no_products = self.traits.curvature_mode is None
        return self.has_default_optimizer and (self.code.quasi_newton or has_no_products)

    @property
    def is_deterministic(self) -> bool:
        return isinstance(self.code.oracle, Function) and not self.code.oracle.takes_key

    def whole(self, params: Tree) -> Tree:
        """The tree that the user's functions take."""
        return variables.combine(params, arguments.rejoin(self._carried, self.static.values[1]))

    @property
    def oracle(self) -> Oracle:
        """The user's oracle, as a function of the variables alone and without auxiliary outputs."""
        oracle = self.code.oracle
        if isinstance(oracle, Function) and self.traits.serial is not None:
            nowhere, num_keys = Box(None, None), int(oracle.takes_key)
            bare = Problem(None, nowhere, None, self.static, self._args, self._carried, nowhere)
            bare = bare.with_traits(serial=self.traits.serial)
            oracle = Function(lambda x, *rest: _call(bare, x, rest[:num_keys]), oracle.takes_key)
        elif self._carried:
            oracle = with_loss(oracle, lambda loss: lambda x, *rest: loss(self.whole(x), *rest))
        if self.traits.has_strong_zeros:
            guarded = self._with_limits_of_derivatives
            oracle = with_loss(oracle, lambda loss: functools.partial(guarded, loss))
        return with_loss(oracle, in_forward_mode) if self.traits.is_forward_only else oracle

    def _with_limits_of_derivatives(self, loss: Any, params: Tree, *rest: Any) -> Tree:
        """`loss`, whose derivatives have strong zeros and are taken one rounding step away.

        Strong zeros are right where data make a term constant. At an isolated point they may hide
        a slope, as that of x log x or of cos(sqrt(x)) at 0, which a point beside it shows.
        """

        def inward(x: jax.Array, down: Any, up: Any) -> jax.Array:
            info = jnp.finfo(x.dtype)
            least = jnp.where(x == 0, 4 * float(info.tiny) ** 0.5, float(info.eps) * jnp.abs(x))
            step = jnp.clip(jnp.where(up >= -down, least, -least), down / 2, up / 2)
            return jax.lax.stop_gradient(step).astype(x.dtype)

        x = self.packing.pack(params)
        inside = self.packing.unpack(trees.add(x, jax.tree.map(inward, x, *self.box.room(x))))
        near = strong_zeros.with_strong_zeros(lambda params: loss(params, *rest), inside)
        return jax.tree.map(_with_tangent_of, loss(params, *rest), near)

    def sample(self, draw: Draw, x: Tree, key: jax.Array) -> tuple[jax.Array, Tree, Draw]:
        bounds = self._oracles_box
        value, grads, draw = self.oracle.sample(
            draw, self.packing.unpack(x), key, *self.args, lower=bounds.lower, upper=bounds.upper
        )
        return jnp.asarray(value, trees.scalar_dtype((x, value))), self.packing.pack(grads), draw

    def value_fn(self, x: Tree, draw: Draw | None = None) -> Callable[[Tree], jax.Array]:
        """The loss of the sample that was drawn at `x`, or else of an arbitrary one."""
        params = self.packing.unpack(x)
        loss = self.oracle.value_fn(draw or self.oracle.init(params), params, *self.args)
        return scalar(lambda other: loss(self.packing.unpack(other)))

    def find_curvature_mode(self) -> str | None:
        return self.traits.hessian_mode

    def linearize(
        self, x: Tree, draw: Draw | None = None, unit: Any = 1
    ) -> tuple[jax.Array, Tree, Linear]:
        """The loss over `unit` at a packed x, its gradient, and products with its B."""
        mode, loss = str(self.traits.hessian_mode), self._over(unit, self.value_fn(x, draw))
        return linearized_gradient(loss, x, mode, "minimize")

    @staticmethod
    def _over(unit: Any, loss: Callable[[Tree], jax.Array]) -> Callable[[Tree], jax.Array]:
        return lambda x: (value := trees.widen(loss(x))) / jnp.asarray(unit, value.dtype)

    def expand(self, x: jax.Array, scale: jax.Array) -> Expansion:
        """The loss at a flat x, and its gradient and B in the variables x / scale."""
        value, gradient, linear = self.linearize(x)
        column = jax.vmap(lambda v: linear(v) * scale)
        return value.astype(x.dtype), gradient * scale, lambda: column(jnp.diag(scale))

    def outputs(self, params: Tree, *keys: jax.Array) -> tuple[Any, Any]:
        """What a plain function returns, and its auxiliary output or None."""
        outputs = self.code.oracle.fun(self.whole(params), *keys, *self.args)
        if self.code.has_aux and not (isinstance(outputs, tuple | list) and len(outputs) == 2):
            raise TypeError(
                "With has_aux=True the function must return a pair (value, aux), but it returned "
                f"{jax.tree.structure(outputs)}. Return such a pair, or leave has_aux out."
            )
        return tuple(outputs) if self.code.has_aux else (outputs, None)


@jax.custom_jvp
def _with_tangent_of(value: jax.Array, other: jax.Array) -> jax.Array:
    return value


_with_tangent_of.defjvp(lambda values, tangents: (_with_tangent_of(*values), tangents[1]))


@compiled
def _call(problem: Problem, params: Tree, keys: tuple[jax.Array, ...]) -> Any:
    """Under this `jit`, the function and each of its derivatives is traced once for all uses."""
    return problem.outputs(params, *keys)[0]
