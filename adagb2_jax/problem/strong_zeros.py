"""Derivatives in which a factor of 0 wins over one that is infinite or NaN.

The chain rule gives (d / p)^0.7 at d = 0 the derivative 0 * inf, and likewise a root, a norm or the
unused branch of a `where`, though the function is constant there. Taking such a product for 0 is
known as a strong zero (Knuth, Two notes on notation, 1992).
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from adagb2_jax.vectors import Tree, closures, jaxprs

# Data of 0 make these singular.
POWERS = frozenset(["pow", "sqrt", "cbrt", "rsqrt", "log", "log1p"])
SINGULAR = POWERS | {"div", "exp", "atan2", "asin", "acos", "acosh", "atanh", "select_n"}


def operations_on(jaxpr: Jaxpr, inputs: Iterable[Any]) -> set[str]:
    """The names of the operations that may depend on these of the program's inputs."""
    dependent, names = set(map(id, inputs)), set()
    for equation in jaxpr.eqns:
        flags = [id(operand) in dependent for operand in equation.invars]
        if any(flags):
            dependent.update(map(id, equation.outvars))
            names.add(equation.primitive.name)
            for inner in jaxprs.inner(equation):
                # A loop may pass a dependence from one of its operands to any other.
                is_call = equation.primitive.name == "jit"
                own = itertools.compress(inner.invars, flags) if is_call else inner.invars
                names |= operations_on(inner, own)
    return names


def with_strong_zeros(function: Callable[..., Tree], *inputs: Tree) -> Tree:
    """`function(*inputs)`, with strong zeros in its derivatives of every order and mode."""
    pure, values = closures.lift(function, *inputs)
    leaves, structure = jax.tree.flatten((values, *inputs))

    def flat(*leaves: Any) -> Tree:
        return pure(*jax.tree.unflatten(structure, leaves))

    guarded = jax.custom_jvp(flat)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        places = closures.perturbed(tangents)

        def linearized(*primals: Any) -> Any:
            moving = [primals[place] for place in places]
            outputs, linear = jax.linearize(
                lambda *v: flat(*closures.replaced(primals, places, v)), *moving
            )
            # In jax 0.8 the map hides traced zeros outside its leaves, and lifting finds them.
            return outputs, jax.tree_util.Partial(*closures.lift(linear, *moving))

        # The linear map is a pytree of its factors, whose own derivatives need strong zeros too.
        outputs, linear = with_strong_zeros(linearized, *primals)
        along = [tangents[place] for place in places]
        traced, shapes = jax.make_jaxpr(linear, return_shape=True)(*along)
        images = jaxpr_as_fun(jaxprs.rewritten(traced, _strengthened))(*along)
        return outputs, jax.tree.unflatten(jax.tree.structure(shapes), images)

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(*leaves)


def _strengthened(equation: Any) -> Any:
    ours = {"mul": _times_p, "div": _over_p}.get(equation.primitive.name)
    if ours is None or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return equation
    return equation.replace(primitive=ours, params={})


def _binary(name: str, function: Callable[[Any, Any], jax.Array]) -> Primitive:
    """An entrywise operation. As for `lax.mul`, its operands have one rank, or one is a scalar."""

    def batched(operands: tuple[Any, ...], axes: tuple[Any, ...]) -> tuple[Any, int]:
        shape = jax.eval_shape(jax.vmap(function, tuple(axes)), *operands).shape
        spread = functools.partial(jnp.broadcast_to, shape=shape[1:])
        pairs = zip(operands, axes, strict=True)
        whole = [jax.vmap(spread, a, axis_size=shape[0])(v) for v, a in pairs]
        return primitive.bind(*whole), 0

    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda a, b: jax.make_jaxpr(function)(a, b).out_avals[0])
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.primitive_batchers[primitive] = batched
    return primitive


def _transposed(primitive: Primitive, cotangent: Any, *operands: Any) -> list[Any]:
    """A product is linear in either operand, and a quotient in its first."""
    place = 0 if ad.is_undefined_primal(operands[0]) else 1
    if type(cotangent) is ad.Zero:
        return [None, None]
    spread = functools.partial(jnp.broadcast_to, shape=cotangent.shape)
    image = primitive.bind(cotangent, operands[1 - place])
    summed = jax.linear_transpose(spread, operands[place].aval)(image)
    return closures.replaced([None, None], [place], summed)


# JAX can transpose only what it knows to be linear, and a test of the tangent for 0 is not.
_times_p = _binary("strong_mul", lambda a, b: jnp.where((a == 0) | (b == 0), 0, a * b))
_over_p = _binary("strong_div", lambda a, b: jnp.where((a == 0) | jnp.isinf(b), 0, a / b))
_times, _over = _times_p.bind, _over_p.bind
ad.defjvp(_times_p, lambda da, a, b: _times(da, b), lambda db, a, b: _times(a, db))
ad.defjvp(
    _over_p, lambda da, a, b: _over(da, b), lambda db, a, b: -_times(_over(a, b), _over(db, b))
)
ad.primitive_transposes[_times_p] = functools.partial(_transposed, _times_p)
ad.primitive_transposes[_over_p] = functools.partial(_transposed, _over_p)
