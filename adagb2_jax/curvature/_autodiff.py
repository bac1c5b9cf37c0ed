"""What the models that differentiate the loss have in common."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.curvature.protocol import Operator, ProductWithGradient
from adagb2_jax.vectors import Tree, control, jaxprs, trees

# A smaller matrix stays in the cache, where transposing it is cheap.
_WIDE_MATRIX = 2**18

# A missing derivative has no error of its own: Pallas raises a bare AssertionError. So any error
# counts as one here, provided that the function which was to be differentiated traces by itself.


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
    """`jax.linearize`, with an error that names the cure if forward mode cannot pass."""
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


def _checked_jaxpr(function: Callable[[Tree], Tree], at: Tree) -> Any:
    """For a `custom_vjp`, JAX would raise only when it lowers the program, and with no cure."""
    # This is a new function, since JAX keeps a trace and its data while the function lives.
    jaxpr = jax.make_jaxpr(lambda x: function(x))(at).jaxpr
    if uses_primitive(jaxpr, *_placeholders()):
        raise TypeError("Forward-mode autodiff cannot pass through a custom_vjp.")
    return jaxpr


def _placeholders() -> list[str]:
    """What JAX traces in place of the tangent of a `custom_vjp`, and can only transpose.

    That depends on JAX's version and settings, so it is read from a function with no operations.
    """
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    traced = jax.make_jaxpr(lambda x: jax.jvp(identity, (x,), (x,)))(np.float32(0))
    return [equation.primitive.name for equation in traced.eqns]


@contextlib.contextmanager
def _forward_mode(function: Callable[[Tree], Tree], at: Tree, needed_by: str) -> Iterator[None]:
    """Attaches the cure to an error of differentiating `function`, if that is sound by itself."""
    try:
        yield
    except Exception as error:
        if not traces(function, at):
            raise
        also = ", curvature.hessian(mode='reverse')" * has_reverse_derivative(function, at)
        raise refusal(f"{needed_by} uses forward-mode autodiff", also) from error


@contextlib.contextmanager
def needing_a_gradient(
    loss: Callable[[Tree], jax.Array], at: Tree, needed_by: str
) -> Iterator[None]:
    """Attaches the cure to an error, if `loss` is sound but has not even a first derivative."""
    try:
        yield
    except Exception as error:
        if not traces(loss, at) or traces(jax.grad(loss), at):
            raise
        raise TypeError(
            f"{needed_by} differentiates value_fn, but jax.grad cannot pass through it. The usual "
            "causes are a lax.while_loop, a callback and a bare Pallas kernel. Give that part a "
            "jax.custom_vjp, or use what needs only your gradients: ab.steer, or as curvature=, "
            "curvature.lbfgs() or curvature.barzilai_borwein()."
        ) from error


def refusal(need: str, also: str = "") -> TypeError:
    return TypeError(
        f"{need}, which cannot pass through this loss. The usual causes are a custom_vjp, as in an "
        "ODE solver, and a Pallas kernel, as in fused attention. These work in its place, as "
        f"curvature=: curvature.lbfgs(){also}, curvature.finite_difference() and "
        "curvature.barzilai_borwein(). ab.steer needs no curvature. Given no optimizer, minimize "
        "picks a model by itself."
    )


def traces(function: Callable[[Tree], Tree], at: Tree) -> bool:
    """Whether `function` can be compiled."""
    try:
        _checked_jaxpr(function, at)
    except Exception:
        return False
    return True


def has_forward_derivative(function: Callable[[Tree], Tree], at: Tree) -> bool:
    return traces(lambda x: jax.jvp(function, (x,), (x,)), at)


def has_linearization(function: Callable[[Tree], Tree], at: Tree) -> bool:
    """A Pallas kernel may have a forward derivative whose tangent cannot be computed apart."""
    return traces(lambda x: jax.linearize(function, x)[1](x), at)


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
        return value, gradient, _in_the_faster_order(lambda vector: both(vector)[1], at)

    def explained(attempt: Callable[[], Any]) -> Any:
        try:
            return attempt()
        except Exception as error:
            if not traces(jax.grad(loss), at):
                raise
            raise refusal(f"{needed_by} uses reverse-mode autodiff twice") from error

    gradient, pull_back, value = explained(
        lambda: jax.vjp(lambda x: jax.value_and_grad(loss)(x)[::-1], at, has_aux=True)
    )
    return value, gradient, lambda vector: explained(lambda: pull_back(vector)[0])


def _in_the_faster_order(linear: Callable[[Tree], Tree], at: Tree) -> Callable[[Tree], Tree]:
    """A symmetric map of forward mode, transposed if there is a wide matrix and JAX can do so.

    In forward mode a dense layer's product comes out transposed, and XLA copies it back.
    """
    if not any(leaf.ndim > 1 and leaf.size >= _WIDE_MATRIX for leaf in jax.tree.leaves(at)):
        return linear
    try:
        transposed = jax.linear_transpose(linear, at)
        jax.eval_shape(transposed, at)
    except Exception:  # A while_loop, or a primitive or a kernel without a transpose.
        return linear
    return lambda vector: transposed(vector)[0]


def uses_primitive(jaxpr: Any, *names: str) -> bool:
    return any(equation.primitive.name in names for equation in jaxprs.equations(jaxpr))
