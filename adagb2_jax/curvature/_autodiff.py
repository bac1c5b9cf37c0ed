"""What the models that differentiate the loss have in common."""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.trees import Tree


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
    """`jax.linearize`, with an error now if it runs into a `custom_vjp`.

    JAX would raise only when it lowers the program, far from here and with no cure.
    """
    value, linear = jax.linearize(function, at)
    if uses_primitive(jax.make_jaxpr(linear)(at).jaxpr, "custom_lin"):
        raise TypeError(
            f"{needed_by} uses forward-mode autodiff, which cannot pass through the custom_vjp in "
            "this loss (odeint is one). These work: curvature.hessian(mode='reverse'), "
            "curvature.finite_difference(), curvature.lbfgs() and curvature.barzilai_borwein(). "
            "For minimize, pass optimizer=functools.partial(ab.adagb2, "
            "curvature=ab.curvature.hessian(mode='reverse'), "
            "step=ab.steps.newton_cg(check_values=True))."
        )
    return value, linear


def has_forward_derivative(function: Callable[[Tree], Tree], at: Tree) -> bool:
    """Whether `jax.jvp` passes through `function`. JAX refuses with errors of several types."""
    try:
        jaxpr = jax.make_jaxpr(lambda x: jax.jvp(function, (x,), (x,)))(at).jaxpr
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return False
    return not uses_primitive(jaxpr, "custom_lin")


def uses_primitive(jaxpr: Any, name: str) -> bool:
    return any(
        equation.primitive.name == name
        or any(uses_primitive(inner, name) for inner in inner_jaxprs(equation))
        for equation in jaxpr.eqns
    )


def inner_jaxprs(equation: Any) -> list[Any]:
    settings = jax.tree.leaves(list(equation.params.values()))
    inner = [getattr(setting, "jaxpr", setting) for setting in settings]
    return [each for each in inner if isinstance(each, jax.extend.core.Jaxpr)]
