"""What the loss, a metric and the optimizer do, on one seed, whatever the chunks and the mesh.

Every probe is made three times, at points an ulp or two apart. What differs between the three is
rounding noise, which another compiler would change too, so a comparison allows for it.

The sites and formulas here are part of the stored format.
"""

import functools
import itertools
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.contract import Request
from adagb2_jax.oracles.protocol import Draw, wrap_key
from adagb2_jax.problem import Problem, compilation, compiled, iteration
from adagb2_jax.problem.optimizers import is_accumulating
from adagb2_jax.seeds.checkpoint.parts import Part, Program
from adagb2_jax.seeds.placement import to_host
from adagb2_jax.vectors import Tree, trees

_JIGGLES = 0.0, 1.0, -1.0
_NOISE_MARGIN = 4
# For the loss and the metrics: (how far from the start, the number of the sample).
_SITES = (0.0, 0), (1.0, 1), (-1.0, 4), (0.5, 64), (-0.5, 1024), (0.25, 16384)
# For the optimizer: (the size of the first gradient, the step count). Counts show schedules and
# bias corrections, and sizes show thresholds such as eps and clipping.
_COUNTS = 0, *(4**power for power in range(11))
_EPISODES = *((1e-2, count) for count in _COUNTS), *((100.0**power, 0) for power in range(-5, 2))
_GRADIENTS_OF_AN_EPISODE = 1.0, 100.0, -10.0
_MOST_MINI_STEPS = 1024


def of_function(problem: Problem, x: Tree, metric: str | None = None) -> Part:
    """The loss with its gradient, or else the metric of that name."""
    values, noise, program = _measure(problem, _function_at, _SITES, metric, x)
    # Noise may vanish at one site by chance. The start alone often lies on a kink or a tie.
    noise = np.maximum(noise, noise[1:].max(axis=0))
    slack = program.tolerance * values[..., :1].max(axis=0) + _NOISE_MARGIN * noise
    return Part.measured(program.constants, values, slack)


def of_optimizer(problem: Problem, x: Tree, draw: Draw) -> Part:
    problem = problem.replace(as_released=True)
    values, noise, program = _measure(problem, _episode, _EPISODES, None, (x, draw))
    norms = values[..., :1]
    # Adam's 1 - b2**count has few correct digits.
    slack = max(1e-2, program.tolerance) * norms + _NOISE_MARGIN * noise
    # A schedule's rounding follows its peak, and that of a periodic one grows with the count.
    rounding = float(np.finfo(np.float32).eps) * (8 + np.reshape(_COUNTS, (-1, 1, 1)))
    slack[: len(_COUNTS)] += rounding * norms[: len(_COUNTS)].max(axis=0)
    return Part.measured(program.constants, values, slack)


def _measure(
    problem: Problem, probe: Any, sites: Any, name: str | None, operand: Tree
) -> tuple[np.ndarray, np.ndarray, Program]:
    """Summaries of shape (sites, results, 2), their noise, and the program that made them."""
    rows = [(*site, jiggle) for site, jiggle in itertools.product(sites, _JIGGLES)]
    columns = tuple(map(np.array, zip(*rows, strict=True), (np.float32, np.int32, np.float32)))
    inputs = problem, probe, name, columns, operand
    with jax.default_matmul_precision("highest"), jax.debug_nans(False), jax.debug_infs(False):
        found, program = to_host(_at_each(*inputs, options=compilation.options(problem)))
    found = np.nan_to_num(found.astype(np.float64), posinf=0, neginf=0)
    found = found.reshape(len(sites), len(_JIGGLES), -1, 2)
    return found[:, 0], np.ptp(found, axis=1).max(axis=-1, keepdims=True), program


@functools.partial(compiled, static_argnums=(1, 2))
def _at_each(problem: Problem, probe: Any, name: str | None, *inputs: Any) -> Any:
    def sweep(problem: Problem, columns: Any, operand: Tree) -> jax.Array:
        return jax.lax.map(lambda row: probe(problem, name, operand, *row), columns)

    jaxpr = jax.make_jaxpr(sweep)(problem, *inputs)
    (found,) = jax.extend.core.jaxpr_as_fun(jaxpr)(*jax.tree.leaves((problem, inputs)))
    return found, Program.of(jaxpr)


def _function_at(
    problem: Problem, metric: str | None, x: Tree, shift: Any, count: Any, jiggle: Any
) -> jax.Array:
    x = _near(problem, x, shift, jiggle)
    if metric is not None:
        value = jnp.asarray(dict(problem.code.metrics)[metric](x, *problem.args))
        return _summary([value.real, value.imag] if jnp.iscomplexobj(value) else value)
    key = wrap_key(jnp.full(2, count.astype(jnp.uint32)))
    value, grads, _ = problem.sample(_with_count(problem.oracle.init(x), count), x, key)
    return jnp.stack([_summary(value), _summary(grads)])


def _episode(problem: Problem, _: None, at: Any, size: Any, count: Any, jiggle: Any) -> jax.Array:
    """A few updates from a fresh state, all at one point.

    The losses are made-up quadratics. The true gradient may be zero or noise, which Adam would
    scale up, and Newton-CG would amplify the rounding of an ill-conditioned true Hessian.
    """
    optimizer, x, draw = problem.optimizer, _near(problem, at[0], 1.0, jiggle), at[1]

    def update(state: optax.OptState, factor: jax.Array) -> tuple[optax.OptState, Tree]:
        def value_fn(params: Tree, driver_request: Request | None = None) -> jax.Array:
            return _quadratic(params, x, size * factor, jiggle)

        value, grads = jax.value_and_grad(value_fn)(x)
        keywords = {"value": value, "grad": grads, "value_fn": value_fn}
        keywords |= iteration.request(problem, state, draw)
        updates, state = optimizer.update(grads, state, x, **keywords)
        return state, _summary(updates)

    def whole_update(state: optax.OptState, factor: jax.Array) -> tuple[optax.OptState, Tree]:
        """`optax.MultiSteps` moves only at the last of its mini-steps."""

        def is_due(carry: tuple[Any, ...]) -> jax.Array:
            return (carry[0] == 0) | (is_accumulating(carry[1]) & (carry[0] < _MOST_MINI_STEPS))

        first = jnp.int32(0), state, jnp.zeros(2, float)
        return jax.lax.while_loop(is_due, lambda c: (c[0] + 1, *update(c[1], factor)), first)[1:]

    factors = jnp.array(_GRADIENTS_OF_AN_EPISODE, jnp.float32)
    return jax.lax.scan(whole_update, _with_count(optimizer.init(x), count), factors)[1]


def _quadratic(params: Tree, center: Tree, slope: jax.Array, jiggle: jax.Array) -> jax.Array:
    def on_leaf(x: jax.Array, middle: jax.Array) -> jax.Array:
        step = trees.widen(x) - trees.widen(middle)
        # The squares of other sizes are beyond float16's normal numbers.
        size = jnp.clip(jnp.abs(slope), 1, 8) if x.dtype == jnp.float16 else jnp.abs(slope)
        gradient = _jiggled((jnp.sign(slope) * size).astype(step.dtype) * _weights(step, 3), jiggle)
        return step * (gradient + 3 * jnp.abs(_weights(step, 4)) * step)

    return trees.total(jax.tree.map(on_leaf, params, center))


def _near(problem: Problem, start: Tree, shift: Any, jiggle: jax.Array) -> Tree:
    """A feasible point, at most halfway to any bound, since a loss may be infinite there."""

    def feasible(x: Tree) -> Tree:
        return problem.box.project(trees.cast_like(x, start))

    def shifted(x: jax.Array) -> jax.Array:
        top = jnp.max(jnp.abs(x), initial=0)
        reach = jnp.where(top > 0, jnp.abs(x) + top / 4, 1) / 8
        return x + jnp.asarray(shift, x.dtype) * reach * _weights(x, 1)

    x = trees.widen(feasible(start))
    far = trees.widen(feasible(jax.tree.map(shifted, x)))
    halfway = trees.cast_like(jax.tree.map(lambda a, b: a / 2 + b / 2, x, far), start)
    return feasible(jax.tree.map(lambda leaf: _jiggled(leaf, jiggle), halfway))


def _jiggled(x: jax.Array, jiggle: jax.Array) -> jax.Array:
    wide = trees.widen(x)
    share = jiggle.astype(wide.dtype) * 2 * float(jnp.finfo(x.dtype).eps)
    return wide + wide * (share * _weights(wide, 2))


def _with_count(state: Tree, count: jax.Array) -> Tree:
    def on_leaf(path: Any, leaf: Any) -> Any:
        name, dtype = jax.tree_util.keystr(path[-1:], simple=True), trees.dtype_of(leaf)
        is_counter = name in ("count", "step", "step_count") and jnp.issubdtype(dtype, jnp.integer)
        return leaf + count.astype(dtype) if is_counter else leaf

    return jax.tree.map_with_path(on_leaf, state)


def _summary(tree: Tree) -> jax.Array:
    """The norm, and a weighted sum that sees signs and order, of the finite entries."""
    leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    leaves = [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in leaves]
    weights = [_weights(leaf, 5 + index) for index, leaf in enumerate(leaves)]
    pair = trees.wide_norm(leaves), trees.dot(leaves, weights)
    return jnp.stack(pair).astype(float)


def _weights(like: jax.Array, salt: int) -> jax.Array:
    """Irregular numbers of size 1/2 to 1. A hash of the index compiles faster than jax.random."""
    bits = jnp.arange(like.size, dtype=jnp.uint32) + np.uint32(salt * 7919)
    bits = bits * bits * np.uint32(0x9E3779B1) + bits * np.uint32(0x85EBCA6A)
    uniform = (bits >> 16).astype(like.dtype).reshape(like.shape) / 2**16
    return jnp.where(uniform < 0.5, uniform - 1, uniform)
