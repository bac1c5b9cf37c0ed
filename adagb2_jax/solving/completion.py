"""What a result gains on its way to the user: auxiliary outputs, and the rest of a model."""

import dataclasses
from typing import Any

import jax

from adagb2_jax.oracles.protocol import wrap_key
from adagb2_jax.problem import variables
from adagb2_jax.problem.arguments import is_array
from adagb2_jax.problem.compilation import compiled
from adagb2_jax.problem.definition import Problem, as_pair
from adagb2_jax.problem.second_order import fallback
from adagb2_jax.solving.result import ExtendedResult, Result
from adagb2_jax.vectors.trees import Tree


def completed(
    problem: Problem,
    result: Result,
    carried: Tree,
    key: jax.Array | None,
    kind: type[ExtendedResult] = ExtendedResult,
    **extras: Any,
) -> Result:
    """`result` as the user gets it. It is a plain named tuple unless there is more to hold."""
    if problem.code.has_aux:
        key_data = None if key is None else jax.random.key_data(key)
        aux, count = _auxiliary(problem, result.x, key_data, result.num_evaluations)
        extras["aux"] = jax.tree.map(_Label.opened, aux, is_leaf=lambda v: isinstance(v, _Label))
        result = result._replace(num_evaluations=count)
    result, label = result._replace(x=variables.combine(result.x, carried)), fallback(problem)
    return kind.of(result, label, **extras) if extras or label else result


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Label:
    """Takes a leaf that is no array out of `jit`."""

    content: Any

    @staticmethod
    def opened(leaf: Any) -> Any:
        return leaf.content if isinstance(leaf, _Label) else leaf


@compiled
def _auxiliary(problem: Problem, x: Tree, key_data: Any, count: jax.Array) -> tuple[Tree, Any]:
    leading = () if key_data is None else (wrap_key(key_data),)
    fun = problem.code.oracle.fun  # type: ignore[attr-defined]
    aux = as_pair(fun(problem.whole(x), *leading, *problem.args))[1]
    return jax.tree.map(lambda v: v if is_array(v) else _Label(v), aux), count + 1
