"""What the loss, a metric and the optimizer do, on one seed, whatever the chunks and the mesh.

Every probe is made three times, at points an ulp or two apart. What differs between the three is
rounding noise, which another compiler would change too, so a comparison allows for it.

The sites and formulas here are part of the stored format.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import optax

from adagb2_jax.contract import Request
from adagb2_jax.optimizer import Adagb2State
from adagb2_jax.oracles.protocol import Draw, wrap_key
from adagb2_jax.point import Point
from adagb2_jax.problem import Problem, compilation, compiled, iteration
from adagb2_jax.problem.optimizers import is_accumulating
from adagb2_jax.seeds.checkpoint import own_optimizers
from adagb2_jax.seeds.checkpoint.own_optimizers import Description
from adagb2_jax.seeds.checkpoint.parts import Part, Program
from adagb2_jax.seeds.placement import to_host
from adagb2_jax.settings import taking_keywords
from adagb2_jax.vectors import Tree, trees
from adagb2_jax.vectors.entries import clip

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


class Setting(NamedTuple):
    """Picks one setting of one `adagb2` for a probe. `Setting()` picks none."""

    owner: Description = ()
    name: str = ""

    def __call__(self, settings: Mapping[str, Any], point: Point) -> Any:
        found = own_optimizers.describe(settings, point)
        if found == self.owner:
            return own_optimizers.as_optimizer(settings, self.name, point)
        # The plain steps of another group of leaves would drown out a small rate.
        is_other_group = self.owner and found[0] != self.owner[0]
        return taking_keywords(optax.set_to_zero()) if is_other_group else None


def descriptions(problem: Problem, x: Tree, draw: Draw) -> list[Description]:
    """Those of each `adagb2` in the optimizer, however often and in whatever order it is traced."""
    found: set[Description] = set()

    def note(settings: Mapping[str, Any], point: Point) -> None:
        found.add(own_optimizers.describe(settings, point))

    site = np.float32(1), np.int32(0), np.float32(0)
    jax.eval_shape(lambda p, *rest: _episode(p, note, *rest), problem, (x, draw), *site)
    return sorted(found, key=repr)


def of_optimizer(problem: Problem, x: Tree, draw: Draw, setting: Setting | None) -> Part:
    """With a stand-in for each `adagb2`, which shows `setting`; or as it is, if that is None."""
    values, noise, program = _measure(problem, _episode, _EPISODES, setting, (x, draw))
    norms = values[..., :1]
    # Adam's 1 - b2**count has few correct digits.
    slack = max(1e-2, program.tolerance) * norms + _NOISE_MARGIN * noise
    # A schedule's rounding follows its peak, and that of a periodic one grows with the count.
    rounding = float(np.finfo(np.float32).eps) * (8 + np.reshape(_COUNTS, (-1, 1, 1)))
    slack[: len(_COUNTS)] += rounding * norms[: len(_COUNTS)].max(axis=0)
    return Part.measured(program.constants, values, slack)


def _measure(
    problem: Problem, probe: Any, sites: Any, subject: Any, operand: Tree
) -> tuple[np.ndarray, np.ndarray, Program]:
    """Summaries of shape (sites, results, 2), their noise, and the program that made them."""
    rows = [(*site, jiggle) for site, jiggle in itertools.product(sites, _JIGGLES)]
    columns = tuple(map(np.array, zip(*rows, strict=True), (np.float32, np.int32, np.float32)))
    inputs = problem, probe, subject, columns, operand
    with jax.default_matmul_precision("highest"), jax.debug_nans(False), jax.debug_infs(False):
        found, program = to_host(_at_each(*inputs, options=compilation.options(problem)))
    found = np.nan_to_num(found.astype(np.float64), posinf=0, neginf=0)
    found = found.reshape(len(sites), len(_JIGGLES), -1, 2)
    return found[:, 0], np.ptp(found, axis=1).max(axis=-1, keepdims=True), program


@functools.partial(compiled, static_argnums=(1, 2))
def _at_each(problem: Problem, probe: Any, subject: Any, *inputs: Any) -> Any:
    def at_all(problem: Problem, columns: Any, operand: Tree) -> jax.Array:
        return jax.lax.map(lambda row: probe(problem, subject, operand, *row), columns)

    jaxpr = jax.make_jaxpr(at_all)(problem, *inputs)
    (found,) = jax.extend.core.jaxpr_as_fun(jaxpr)(*jax.tree.leaves((problem, inputs)))
    return found, Program.of(jaxpr)


def _function_at(
    problem: Problem, metric: str | None, x: Tree, shift: Any, count: Any, jiggle: Any
) -> jax.Array:
    x = _near(problem, x, shift, jiggle)
    if metric is not None:
        value = jnp.asarray(dict(problem.code.metrics)[metric](problem.whole(x), *problem.args))
        return _summary([value.real, value.imag] if jnp.iscomplexobj(value) else value)
    key = wrap_key(jnp.full(2, count.astype(jnp.uint32)))
    value, grads, _ = problem.sample(_with_count(problem.oracle.init(x), count), x, key)
    return jnp.stack([_summary(value), _summary(grads)])


def _episode(
    problem: Problem, pick: Callable[..., Any] | None, at: Any, size: Any, count: Any, jiggle: Any
) -> jax.Array:
    """A few updates from a fresh state, all at one point.

    The losses are made-up quadratics. The true gradient may be zero or noise, which Adam would
    scale up, and Newton-CG would amplify the rounding of an ill-conditioned true Hessian.

    Unless `pick` is None, no `adagb2` takes its own step. If `pick` makes an optimizer of one of
    its settings, it hands on what that does in an episode of its own, and else a plain step.
    """
    factors = jnp.array(_GRADIENTS_OF_AN_EPISODE, jnp.float32)

    def summaries(optimizer: Any, x: Tree, pick: Callable[..., Any] | None) -> jax.Array:
        def update(state: optax.OptState, index: jax.Array) -> tuple[optax.OptState, Tree]:
            def value_fn(params: Tree, driver_request: Request | None = None) -> jax.Array:
                return _quadratic(params, x, size * factors[index], jiggle)

            def stand_in(settings: Mapping[str, Any], state: Adagb2State, point: Point) -> Any:
                # Only the real step shows what a wrapper has done to the keywords.
                is_as_sent = point.keywords.keys() == keywords.keys()
                if pick is None or not is_as_sent or point.keywords["value_fn"] is not value_fn:
                    return None
                step, state = _plain_step(state, point)
                if (part := pick(settings, point)) is not None:
                    with jax.numpy_dtype_promotion("standard"):
                        step = _spread(
                            summaries(part, trees.widen(point.params), None)[index], step
                        )
                return trees.cast_like(step, point.params), state

            value, grads = jax.value_and_grad(value_fn)(x)
            keywords = {"value": value, "grad": grads, "value_fn": value_fn}
            request = iteration.request(problem, state, at[1], stand_in=stand_in)
            updates, state = optimizer.update(grads, state, x, **keywords, **request)
            return state, _summary(updates)

        def whole_update(state: optax.OptState, index: jax.Array) -> tuple[optax.OptState, Tree]:
            """`optax.MultiSteps` moves only at the last of its mini-steps."""

            def is_due(c: tuple[Any, ...]) -> jax.Array:
                return (c[0] == 0) | (is_accumulating(c[1]) & (c[0] < _MOST_MINI_STEPS))

            first = jnp.int32(0), state, jnp.zeros(2, float)
            return jax.lax.while_loop(is_due, lambda c: (c[0] + 1, *update(c[1], index)), first)[1:]

        fresh = _with_count(optimizer.init(x), count)
        body = whole_update if trees.nodes_of(fresh, optax.MultiStepsState) else update
        return jax.lax.scan(body, fresh, jnp.arange(len(factors)))[1]

    return summaries(problem.optimizer, _near(problem, at[0], 1.0, jiggle), pick)


def _plain_step(state: Adagb2State, point: Point) -> tuple[Tree, Adagb2State]:
    """A step like AdaGrad's, which shows the gradient, the bounds and the sums that it is given."""

    def on_leaf(g: jax.Array, w_squared: jax.Array, down: Any, up: Any) -> jax.Array:
        step = -g / jnp.sqrt(w_squared)
        return clip(step, down, up) + step / 64  # A tight box must not hide the gradient.

    g, w_squared = point.grads, state.sum_of_squares
    step = jax.tree.map(on_leaf, g, w_squared, *point.box.offsets(point.params))
    w_squared = trees.add(w_squared, trees.multiply(g, g))
    return step, state._replace(count=state.count + 1, sum_of_squares=w_squared)


def _spread(summary: jax.Array, like: Tree) -> Tree:
    """A tree that shows both numbers. Only updates pass out through every wrapper."""
    norm, weighted = summary
    return jax.tree.map(
        lambda x: jnp.zeros_like(x) + norm * _weights(x, 1) + weighted * _weights(x, 2), like
    )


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
