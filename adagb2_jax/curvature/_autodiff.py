"""What the models that differentiate the loss have in common."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from adagb2_jax.curvature.protocol import Operator, ProductWithGradient
from adagb2_jax.vectors import Tree, control, trees

# What JAX and other libraries raise when a derivative is asked of something that has none.
REFUSALS = (TypeError, ValueError, NotImplementedError, RuntimeError)


def as_operator(linear: Callable[[Tree], Tree], params: Tree) -> Operator:
    """B_k from a linear map on trees of the parameters' own dtypes, at one evaluation a product."""

    def product(vector: Tree) -> tuple[Tree, int]:
        vector, restore = _in_own_dtypes(vector, params)
        return restore(linear(vector)), 1

    return Operator(product)


def _in_own_dtypes(vector: Tree, params: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """`vector` for a linear map on `params`, and the way back for its image."""
    if not any(trees.dtype_of(x) == jnp.float16 for x in jax.tree.leaves(params)):
        return trees.cast_like(vector, params), lambda image: trees.widen(image, params)
    # A short step underflows in float16, whose smallest normal number is 6e-5.
    size = trees.largest(vector)
    size = jnp.where(size > 0, size, 1)
    vector = trees.cast_like(trees.scale(1 / size, vector), params)
    return vector, lambda image: trees.scale(size, trees.widen(image, params))


def linearize(function: Callable[[Tree], Tree], at: Tree, needed_by: str) -> tuple[Tree, Any]:
    """`jax.linearize`, with an error now if it runs into a `custom_vjp`."""
    with _forward_mode(function, at, needed_by):
        value, linear = jax.linearize(function, at)
        _checked_jaxpr(linear, at)
    return value, linear


def single_product(
    loss: Callable[[Tree], jax.Array], at: Tree, needed_by: str
) -> ProductWithGradient:
    """With the Hessian. Unlike `linearize` it stores nothing: each call runs `loss` again."""
    jvp = jax.jit(lambda vector: jax.jvp(jax.grad(loss), (at,), (vector,)), inline=True)
    with _forward_mode(jax.grad(loss), at, needed_by):
        has_loop = uses_primitive(_checked_jaxpr(jvp, at), "scan")

    def both(vector: Tree) -> tuple[Tree, Tree]:
        vector, restore = _in_own_dtypes(vector, at)
        gradient, image = _in_a_branch(jvp, vector) if has_loop else jvp(vector)
        return restore(image), trees.widen(gradient)

    return ProductWithGradient(both)


def _in_a_branch(jvp: Callable[[Tree], Any], vector: Tree) -> Any:
    """Outside a branch, XLA fills this loop's buffers while the gradient's loop holds its own."""
    is_needed = control.in_any_lane(trees.some(jax.tree.map(lambda v: v != 0, vector)))
    return control.cond(is_needed, lambda: jvp(vector), lambda: (vector, vector), vector)


def _checked_jaxpr(linear: Callable[[Tree], Tree], at: Tree) -> Any:
    """For a `custom_vjp`, JAX would raise only when it lowers the program, and with no cure."""
    jaxpr = jax.make_jaxpr(linear)(at).jaxpr
    if uses_primitive(jaxpr, "custom_lin"):
        raise TypeError("Forward-mode autodiff cannot pass through a custom_vjp.")
    return jaxpr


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
