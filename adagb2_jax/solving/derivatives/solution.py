"""The derivative of a solution. With theta for the data, and g for the gradient in x::

dx = d bound                          where x is held by a bound
H dx = -(dg / d theta) d theta        in the other rows
d value = (df / d theta) d theta + g' d bound
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.box import Box
from adagb2_jax.curvature._autodiff import linearized_gradient, traces
from adagb2_jax.problem import Problem, compiled
from adagb2_jax.solving.derivatives.active_set import ActiveSet
from adagb2_jax.solving.derivatives.undefined import spoiled
from adagb2_jax.solving.result import Result
from adagb2_jax.vectors import Tree, closures, trees

_RANDOM = (
    "A solve with key= has no derivative: its result is a sample, and no root of a known "
    "gradient. Draw the samples once, pass them in args, and solve without key=. Or else put "
    "jax.lax.stop_gradient on what goes into the solve."
)
_NO_HESSIAN = (
    "The derivative of a solution needs second derivatives of the loss, and this one has none. "
    "With diffrax, pass adjoint=diffrax.ForwardMode(), and write a Pallas kernel in jax.numpy. Or "
    "else put jax.lax.stop_gradient on what goes into the solve."
)

# (theta, x) -> the loss.
Loss = Callable[[list[Any], Tree], jax.Array]


@compiled
def with_derivatives(problem: Problem, result: Result) -> Result:
    """Makes `result` differentiable. Until a derivative is taken, only the loss is traced."""
    x = problem.packing.pack(result.x)
    loss, theta = closures.lift(problem.value_fn(x), x)
    inputs, mode = (
        (theta, problem.box, problem.packing.pack(problem.x0)),
        problem.traits.hessian_mode,
    )
    if problem.is_deterministic and mode is not None:
        x, value = _solution(loss, mode, result._replace(x=x), *inputs)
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
    loss: Loss, mode: str, found: Result, theta: list[Any], box: Box, start: Tree
) -> tuple[Tree, jax.Array]:
    return found.x, found.value


def _rule(loss: Loss, mode: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    (found, theta, box, start), (_, d_theta, d_box, _) = primals, tangents
    x, value = _solution(loss, mode, *primals)  # The next order passes through this call.

    def hessian(theta: list[Any], x: Tree) -> tuple[jax.Array, Tree, Callable[[Tree], Tree]]:
        return linearized_gradient(functools.partial(loss, theta), x, mode, "A derivative")

    fixed, found, box, start = jax.lax.stop_gradient((theta, found, box, start))
    active = ActiveSet.at(functools.partial(hessian, fixed), found.x, box.project(start), box)

    inside = trees.add(x, trees.cast_like(active.inward, x))
    places, d_held = closures.perturbed(d_theta), _move_of_bounds(active, x, d_box)

    def evaluate(moving: list[Any], moved_x: Tree) -> tuple[jax.Array, Tree]:
        at = inside if moved_x is None else moved_x
        return jax.value_and_grad(loss, 1)(closures.replaced(theta, places, moving), at)

    _, (d_value, d_gradient) = jax.jvp(
        evaluate,
        ([theta[i] for i in places], None if d_held is None else inside),
        ([d_theta[i] for i in places], d_held),
    )
    right_side = trees.zero_where(active.is_held, trees.scale(-1, trees.widen(d_gradient)))
    d_x = trees.cast_like(active.solve(hessian(theta, inside)[2], x, right_side), x)
    d_x = d_x if d_held is None else trees.add(d_x, d_held)

    # At a degenerate bound the one-sided derivatives differ. That concerns only the entries that
    # would move if the bound were released, and only the inputs that change its multiplier.
    where = jax.tree.map(lambda v: v != 0, active.release)
    by_theta, by_x = _sensitive(loss, mode, fixed, places, inside, active.release)
    pairs = [(d_theta[i], mask) for i, mask in zip(places, by_theta, strict=True)]
    if d_held is not None:
        pairs += zip(jax.tree.leaves(d_held), jax.tree.leaves(by_x), strict=True)
    if pairs:
        d_x = spoiled(d_x, [t for t, _ in pairs], where, [mask for _, mask in pairs])

    leaves = jax.tree.leaves(tangents[1:])
    moving = [leaves[place] for place in closures.perturbed(leaves)]
    d_x = spoiled(d_x, moving, ~(found.success & active.is_regular))
    return (x, value), (d_x, spoiled(d_value.astype(value.dtype), moving, ~found.success))


_solution.defjvp(_rule, symbolic_zeros=True)


def _move_of_bounds(active: ActiveSet, x: Tree, d_box: Box) -> Tree:
    """The tangent of the entries that bounds hold; None if no bound moves."""
    if not closures.perturbed(jax.tree.leaves(d_box)):
        return None

    def on_leaf(move: jax.Array, is_held: jax.Array, tangent: Any) -> jax.Array:
        moves = tangent is not None and closures.perturbed([tangent])
        return jnp.where(is_held, tangent.astype(move.dtype), move) if moves else move

    move = jax.tree.map(on_leaf, optax.tree.zeros_like(x), active.on_upper, d_box.upper)
    return jax.tree.map(on_leaf, move, active.on_lower, d_box.lower)


def _sensitive(
    loss: Loss, mode: str, theta: list[Any], places: list[int], x: Tree, direction: Tree
) -> tuple[list[Any], Tree]:
    """The entries of theta at `places`, and of x, that change the slope along `direction`."""

    def joint(both: tuple[list[Any], Tree]) -> jax.Array:
        return loss(closures.replaced(theta, places, both[0]), both[1])

    def image(at: tuple[list[Any], Tree]) -> Any:
        tangent = optax.tree.zeros_like(at[0]), trees.cast_like(direction, x)
        return linearized_gradient(joint, at, mode, "A derivative")[2](tangent)

    at = [theta[i] for i in places], jax.lax.stop_gradient(x)
    found = image(at) if traces(image, at) else optax.tree.ones_like(at)
    return jax.tree.map(lambda v: v != 0, found)
