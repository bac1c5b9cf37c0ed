"""The rule. With theta for all that the loss depends on, and g for its gradient in x::

dx = d bound                          where x is held by a bound
H dx = -(dg / d theta) d theta        in the other rows
d value = (df / d theta) d theta + g' d bound
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.box import Box
from adagb2_jax.curvature._autodiff import linearized_gradient
from adagb2_jax.problem.cache import compiled
from adagb2_jax.problem.definition import Problem
from adagb2_jax.solving.derivatives.active_set import Face, on_free
from adagb2_jax.solving.derivatives.undefined import spoiled_unless
from adagb2_jax.solving.result import Result
from adagb2_jax.vectors import closures, trees
from adagb2_jax.vectors.trees import Tree

_RANDOM = (
    "A solve with key= has no derivative: its result is a sample, and no root of a known "
    "gradient. Draw the samples once, pass them in args, and solve without key=. Or else put "
    "jax.lax.stop_gradient on what goes into the solve."
)
_NO_HESSIAN = (
    "The derivative of a solution needs second derivatives of the loss, and this one has none. "
    "With diffrax, pass adjoint=diffrax.ForwardMode(). Or else put jax.lax.stop_gradient on what "
    "goes into the solve."
)

# (theta, x) -> the loss.
Loss = Callable[[list[Any], Tree], jax.Array]


class _Found(NamedTuple):
    """What the search found, and where it began."""

    x: Tree
    value: jax.Array
    success: jax.Array
    start: Tree


@compiled
def with_derivatives(problem: Problem, result: Result) -> Result:
    """For a `result` that has none. Until one is taken, only the loss's value is traced."""
    x, start = map(problem.packing.pack, (result.x, problem.x0))
    loss, theta = closures.lift(problem.value_fn(x), x)
    inputs, mode = (theta, problem.box, start), problem.traits.hessian_mode
    if problem.is_deterministic and mode is not None:
        found = _Found(x, result.value, result.success, start)
        x, value = _solution(loss, mode, found, *inputs)
    else:
        cause = _NO_HESSIAN if problem.is_deterministic else _RANDOM
        x, value = _refusing(cause, (x, result.value), inputs)
    return result._replace(x=problem.packing.unpack(x), value=value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(cause: str, outputs: Tree, inputs: Tree) -> Tree:
    return outputs


@_refusing.defjvp
def _refuse(cause: str, *_: Any) -> Any:
    raise TypeError(cause)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    loss: Loss, mode: str, found: _Found, theta: list[Any], box: Box, start: Tree
) -> tuple[Tree, jax.Array]:
    return found.x, found.value


def _rule(loss: Loss, mode: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    (found, theta, box, _), (_, d_theta, d_box, _) = primals, tangents
    x, value = _solution(loss, mode, *primals)  # Through which the next order passes.

    def hessian(theta: list[Any], x: Tree) -> tuple[jax.Array, Tree, Callable[[Tree], Tree]]:
        return linearized_gradient(functools.partial(loss, theta), x, mode, "A derivative")

    fixed_theta, fixed_box, found = jax.lax.stop_gradient((theta, box, found))
    face = Face.at(functools.partial(hessian, fixed_theta), found.x, found.start, fixed_box)

    inside = trees.add(x, trees.cast_like(face.inward, x))
    places, d_held = closures.perturbed(d_theta), _move_of_bounds(face, x, d_box)

    def evaluate(moving: list[Any], moved_x: Tree) -> tuple[jax.Array, Tree]:
        at = inside if moved_x is None else moved_x
        return jax.value_and_grad(loss, 1)(closures.replaced(theta, places, moving), at)

    _, (d_value, d_gradient) = jax.jvp(
        evaluate,
        ([theta[i] for i in places], None if d_held is None else inside),
        ([d_theta[i] for i in places], d_held),
    )
    pull = on_free(face.is_free, trees.scale(-1, trees.widen(d_gradient)))
    d_x = trees.cast_like(face.solve(hessian(theta, inside)[2], x, pull), x)
    d_x = d_x if d_held is None else trees.add(d_x, d_held)

    leaves = jax.tree.leaves(tangents[1:])
    moving = [leaves[place] for place in closures.perturbed(leaves)]
    return (x, value), (
        spoiled_unless(found.success & face.is_regular, d_x, moving),
        spoiled_unless(found.success, d_value.astype(value.dtype), moving),
    )


_solution.defjvp(_rule, symbolic_zeros=True)


def _move_of_bounds(face: Face, x: Tree, d_box: Box) -> Tree:
    """The tangent of the entries that bounds hold; None if no bound moves."""
    if not closures.perturbed(jax.tree.leaves(d_box)):
        return None

    def on_leaf(x: jax.Array, on_lower: Any, on_upper: Any, d_lower: Any, d_upper: Any) -> Any:
        move = jnp.zeros_like(x)
        for is_held, tangent in (on_lower, d_lower), (on_upper, d_upper):
            if tangent is not None and closures.perturbed([tangent]):
                move = jnp.where(is_held, tangent.astype(x.dtype), move)
        return move

    return jax.tree.map(on_leaf, x, face.on_lower, face.on_upper, d_box.lower, d_box.upper)
