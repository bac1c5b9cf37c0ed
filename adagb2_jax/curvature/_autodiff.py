"""What the models that differentiate the loss have in common."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree

# What JAX and other libraries raise when a derivative is asked of something that has none.
REFUSALS = (TypeError, ValueError, NotImplementedError, RuntimeError)


def as_operator(linear: Callable[[Tree], Tree], params: Tree) -> Operator:
    """B_k from a linear map on trees of the parameters' own dtypes, at one evaluation a product."""

    def product(vector: Tree) -> Tree:
        return trees.widen(linear(trees.cast_like(vector, params)), params)

    def rescaled_product(vector: Tree) -> Tree:
        size = trees.largest(vector)
        size = jnp.where(size > 0, size, 1)
        return trees.scale(size, product(trees.scale(1 / size, vector)))

    # A short step underflows in float16, whose smallest normal number is 6e-5.
    has_float16 = any(trees.dtype_of(x) == jnp.float16 for x in jax.tree.leaves(params))
    return Operator(lambda vector: ((rescaled_product if has_float16 else product)(vector), 1))


def linearize(function: Callable[[Tree], Tree], at: Tree, needed_by: str) -> tuple[Tree, Any]:
    """`jax.linearize`, with an error now if it runs into a `custom_vjp`."""
    with _forward_mode(function, at, needed_by):
        value, linear = jax.linearize(function, at)
        _refuse_custom_vjp(linear, at)
    return value, linear


def derivative(function: Callable[[Tree], Tree], at: Tree, needed_by: str) -> Any:
    """The linear map of `linearize`, which stores nothing: each call runs `function` again."""
    linear = jax.jit(lambda vector: jax.jvp(function, (at,), (vector,))[1], inline=True)
    with _forward_mode(function, at, needed_by):
        _refuse_custom_vjp(linear, at)
    return linear


def _refuse_custom_vjp(linear: Callable[[Tree], Tree], at: Tree) -> None:
    """JAX would raise only when it lowers the program, far from here and with no cure."""
    if uses_primitive(jax.make_jaxpr(linear)(at).jaxpr, "custom_lin"):
        raise TypeError("Forward-mode autodiff cannot pass through a custom_vjp.")


@contextlib.contextmanager
def _forward_mode(function: Callable[[Tree], Tree], at: Tree, needed_by: str) -> Iterator[None]:
    """Attaches the cure to an error of differentiating `function`, if that is sound by itself."""
    try:
        yield
    except REFUSALS as error:
        if not traces(function, at):
            raise
        also = ", curvature.hessian(mode='reverse')" * has_reverse_derivative(function, at)
        raise refusal(f"{needed_by} uses forward-mode autodiff", also) from error


def refusal(need: str, also: str = "") -> TypeError:
    return TypeError(
        f"{need}, which cannot pass through this loss. The usual cause is a custom_vjp, as in an "
        f"ODE solver. These work in its place: curvature.lbfgs(){also}, "
        "curvature.finite_difference() and curvature.barzilai_borwein(). Given no optimizer, "
        "minimize picks one by itself."
    )


def traces(function: Callable[[Tree], Tree], at: Tree) -> bool:
    """Whether `function` can be compiled."""
    try:
        return not uses_primitive(jax.make_jaxpr(lambda x: function(x))(at).jaxpr, "custom_lin")
    except REFUSALS:
        return False


def has_forward_derivative(function: Callable[[Tree], Tree], at: Tree) -> bool:
    return traces(lambda x: jax.jvp(function, (x,), (x,)), at)


def has_reverse_derivative(function: Callable[[Tree], Tree], at: Tree) -> bool:
    def pulled_back(x: Tree) -> Tree:
        outputs, pull_back = jax.vjp(function, x)
        return pull_back(outputs)

    return traces(pulled_back, at)


def linearized_gradient(
    loss: Callable[[Tree], jax.Array], at: Tree, mode: str, needed_by: str
) -> tuple[jax.Array, Tree, Callable[[Tree], Tree]]:
    """The value, the gradient, and products with the Hessian that share one pass through `loss`."""
    if mode == "forward":
        (value, gradient), both = linearize(jax.value_and_grad(loss), at, needed_by)
        return value, gradient, lambda vector: both(vector)[1]

    def explained(attempt: Callable[[], Any]) -> Any:
        try:
            return attempt()
        except REFUSALS as error:
            if not traces(jax.grad(loss), at):
                raise
            raise refusal(f"{needed_by} uses reverse-mode autodiff twice") from error

    gradient, pull_back, value = explained(
        lambda: jax.vjp(lambda x: jax.value_and_grad(loss)(x)[::-1], at, has_aux=True)
    )
    return value, gradient, lambda vector: explained(lambda: pull_back(vector)[0])


def uses_primitive(jaxpr: Any, *names: str) -> bool:
    return any(
        equation.primitive.name in names
        or any(uses_primitive(inner, *names) for inner in inner_jaxprs(equation))
        for equation in jaxpr.eqns
    )


def inner_jaxprs(equation: Any) -> list[Any]:
    settings = jax.tree.leaves(list(equation.params.values()))
    inner = [getattr(setting, "jaxpr", setting) for setting in settings]
    return [each for each in inner if isinstance(each, jax.extend.core.Jaxpr)]
