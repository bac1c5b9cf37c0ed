"""What a solve returns."""

import dataclasses
import weakref
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from adagb2_jax.problem import Problem, Status, arguments, compiled
from adagb2_jax.vectors import Tree
from adagb2_jax.vectors.checks import leaf_name

_FALLBACKS = {
    "lbfgs": "The loss has no second derivative, so a quasi-Newton model (lbfgs) was used.",
    "reverse mode": "Forward mode cannot pass through the loss, so reverse mode was used.",
    "forward mode": "Reverse mode cannot pass through the loss, so forward mode gave its gradient.",
}
_NAN_IN_ARGS = (
    "The loss or its gradient is not finite at the start, and {name} holds a NaN. If that marks a "
    "gap in the data, give least_squares where=~jnp.isnan(...), or drop those points. If where= "
    "already marks it, put any finite number in its place; if that does not help, move the start."
)
_NAN_DERIVATIVE = (
    "The loss is finite at x, but its derivative by {name} is NaN. The usual causes are a NaN in "
    "the data that jnp.where hides, and a root, a power or a logarithm of 0. Give such an "
    "operation a safe input as well, as in jnp.where(ok, f(jnp.where(ok, z, 1)), 0)."
)
# Messages for particular results, by the id of their status. Storing one in the result itself would
# change its pytree structure.
_OWN_MESSAGES: dict[int, list[str]] = {}


class Result(NamedTuple):
    """What `minimize` found. Under `vmap` each field gains a leading axis.

    Attributes:
        x: the last point, which is inside the box.
        value: the loss at `x`; with a key, its mean over fresh samples.
        criticality: ||P(x - G) - x|| at `x`; with a key, an upper estimate of it.
        success: whether `status` is `CONVERGED`.
        status: a `Status`, as an int32 array.
        num_steps: the steps taken.
        num_evaluations: values, gradients and Hessian-vector products, one each.
    """

    x: Tree
    value: jax.Array
    criticality: jax.Array
    success: jax.Array
    status: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array

    @property
    def aux(self) -> Any:
        """With `has_aux=True`, the function's second output at `x`; else None."""
        return getattr(self, "_extras", {}).get("aux")

    @property
    def fallback(self) -> str | None:
        """None, unless the loss lacks a derivative that is taken by default. Then it names what
        took its place: "forward mode", "reverse mode" or "lbfgs".
        """
        return getattr(self, "_fallback", None)

    @property
    def message(self) -> str:
        """Why the run stopped, and what to try; a line for each status in a batch of runs."""
        lines = [Status(code).message for code in sorted(set(self.status.ravel().tolist()))]
        lines = _OWN_MESSAGES.get(id(self.status), lines)
        return "\n".join(lines + ([_FALLBACKS[self.fallback]] if self.fallback else []))


@jax.tree_util.register_pytree_with_keys_class
class ExtendedResult(Result):
    """A `Result` with further trees, which do not lengthen the tuple."""

    _extras: dict[str, Any] = {}  # noqa: RUF012
    _fallback: str | None = None

    @classmethod
    def of(cls, result: Any, fallback: str | None, **extras: Any) -> Self:
        extended = cls(*result)
        extended._fallback, extended._extras = fallback, extras
        return extended

    def _replace(self, **changes: Any) -> Self:
        return self.of(Result(*self)._replace(**changes), self._fallback, **self._extras)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        parts = self._asdict() | self._extras
        keyed = [(jax.tree_util.GetAttrKey(name), part) for name, part in parts.items()]
        return keyed, (self._fallback, tuple(self._extras))

    @classmethod
    def tree_unflatten(cls, static: Any, parts: tuple[Any, ...]) -> Self:
        (fallback, names), size = static, len(cls._fields)
        return cls.of(parts[:size], fallback, **dict(zip(names, parts[size:], strict=True)))


def result_of(status: jax.Array, **fields: Any) -> Result:
    return Result(success=status == Status.CONVERGED.value, status=status, **fields)


def explain_failure(problem: Problem, result: Result) -> None:
    """Gives a result that is `NOT_FINITE` a message which names the cause, if that can be found."""
    if int(result.status) == Status.NOT_FINITE and (cause := _cause(problem, result)):
        _OWN_MESSAGES[id(result.status)] = [cause]
        weakref.finalize(result.status, _OWN_MESSAGES.pop, id(result.status))


def _cause(problem: Problem, result: Result) -> str | None:
    if not np.isfinite(result.value):
        name = int(result.num_steps) == 0 and arguments.find(problem.args, arguments.holds_nan)
        return _NAN_IN_ARGS.format(name=name) if name else None
    if not problem.is_deterministic:
        return None
    for path, leaf in jax.tree.leaves_with_path(gradient_at(problem, result.x)):
        for index in np.argwhere(np.isnan(leaf)).tolist():
            name = leaf_name(path, "x") + (str(index) if index else "")
            return _NAN_DERIVATIVE.format(name=name)
    return None


@compiled
def gradient_at(problem: Problem, x: Tree) -> Tree:
    return jax.grad(problem.value_fn(x))(x)


def with_extras(
    problem: Problem,
    result: Result,
    key: jax.Array | None = None,
    kind: type[ExtendedResult] = ExtendedResult,
    **extras: Any,
) -> Result:
    """`result` as the user gets it. It is a plain named tuple unless there is more to hold."""
    if problem.code.has_aux:
        (arrays, rest), count = _auxiliary(problem, result, () if key is None else (key,))
        extras["aux"] = arguments.rejoin(arrays, rest.content)
        result = result._replace(num_evaluations=count)
    result, fallback = result._replace(x=problem.whole(result.x)), _fallback(problem)
    return kind.of(result, fallback, **extras) if extras or fallback else result


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """Carries values that are not arrays out of `jit`."""

    content: Any


@compiled
def _auxiliary(problem: Problem, result: Result, keys: tuple[jax.Array, ...]) -> Any:
    arrays, rest = arguments.separate(problem.outputs(result.x, *keys)[1], arguments.is_array)
    return (arrays, _Static(rest)), result.num_evaluations + 1


def _fallback(problem: Problem) -> str | None:
    is_picked = problem.has_default_optimizer and not problem.code.quasi_newton
    if is_picked and problem.traits.curvature_mode != "forward":
        return "lbfgs" if problem.is_quasi_newton else "reverse mode"
    return "forward mode" if problem.traits.is_forward_only else None
