"""One run of a sweep as traced programs, in which the floating-point settings are inputs.

`setup` builds losses and optimizers that close over its traced floats, so they can only be used
within that one trace. The start, the step and the record are therefore all traced there. `setup` is
traced anew in each sweep, and compiled code is reused only for the very same programs. So nothing
goes stale when a notebook redefines a function or an array that `setup` reads.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from adagb2_jax.oracles.protocol import wrap_key
from adagb2_jax.oracles.wrapping import has_plain_draws
from adagb2_jax.problem import Problem, Run
from adagb2_jax.problem.cache import Static
from adagb2_jax.seeds import jaxprs, single
from adagb2_jax.vectors import Tree


class _Program(NamedTuple):
    """A function of a key or a run, whose first inputs are the operands at `places`."""

    jaxpr: Jaxpr
    places: tuple[int, ...]
    results: Any

    def run(self, operands: list[Any], argument: Tree) -> Tree:
        inputs = [operands[place] for place in self.places] + jax.tree.leaves(argument)
        return self.results.unflatten(jaxprs.evaluate(self.jaxpr, *inputs))


class _Programs(NamedTuple):
    """All that is compiled for a group of cells.

    Attributes:
        prepare: from its constants and the floats of a cell to the operands that depend on them.
        shares_draws: whether all cells of a seed are known to sample with the same keys.
    """

    prepare: Jaxpr
    shares_draws: bool
    start: _Program
    advance: _Program
    record: _Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """The programs and their arrays. Data are leaves, so they are never compiled in.

    Attributes:
        constants: those of the program that prepares a cell's own operands.
        common: the operands that all cells share, with None in the places of a cell's own.
    """

    static: Static
    constants: list[Any]
    common: list[Any]

    @property
    def programs(self) -> list[Jaxpr]:
        found: _Programs = self.static.code
        return [found.prepare, found.start.jaxpr, found.advance.jaxpr, found.record.jaxpr]

    def over_cells(self, values: jax.Array) -> list[Callable[[Any], Any]]:
        """The start, the step and the record of one seed, in each cell that `values` has."""
        programs: _Programs = self.static.code
        own = jax.vmap(lambda row: jaxprs.evaluate(programs.prepare, *self.constants, *row))(values)

        def in_each(function: Callable[..., Tree], axis: int | None, argument: Tree) -> Tree:
            def in_cell(own: list[Any], argument: Tree) -> Tree:
                rest = iter(own)
                return function([next(rest) if v is None else v for v in self.common], argument)

            return jax.vmap(in_cell, (0, axis), axis_size=len(values))(own, argument)

        def advance(runs: Run) -> Run:
            if not programs.shares_draws:
                return in_each(programs.advance.run, 0, runs)
            # Random numbers are the greater part of a small step. With keys that vmap sees to be
            # the same in all cells, they are drawn once for a seed.
            first = jax.tree.map(
                lambda v: v[0], (runs.key_data, runs.draw.count, runs.draw.key_data)
            )

            def step(operands: list[Any], run: Run) -> Run:
                draw = run.draw._replace(count=first[1], key_data=first[2])
                return programs.advance.run(operands, run._replace(key_data=first[0], draw=draw))

            return in_each(step, 0, runs)

        start = functools.partial(in_each, programs.start.run, None)
        return [start, advance, functools.partial(in_each, programs.record.run, 0)]


class Trace(NamedTuple):
    """What `stage` finds.

    Attributes:
        problem: its traced leaves are dead, so only its structure and its other leaves are of use.
        run: the shapes and dtypes of one run.
        is_used: for each float, whether it can have any effect.
    """

    kernel: Staged
    problem: Problem
    run: Run
    is_used: list[bool]


def stage(define: Callable[..., Problem], num_floats: int) -> Trace:
    """Traces `define(*floats)` and one run of its problem. The floats are weak, as Python's are."""
    operands: list[Any] = []
    places: dict[int, int] = {}
    found: dict[str, Any] = {}

    def place_of(constant: Any) -> int:
        """The three programs mostly close over the same arrays, which are passed once."""
        if id(constant) not in places:
            places[id(constant)] = len(operands)
            operands.append(constant)
        return places[id(constant)]

    def trace(part: Callable[..., Tree], problem: Problem, argument: Tree) -> tuple[_Program, Tree]:
        # JAX would keep the trace of a module's function, and the user's data with it, forever.
        traced = jax.make_jaxpr(lambda *inputs: part(*inputs), return_shape=True)
        closed, shapes = traced(problem, argument)
        inputs = *map(place_of, closed.consts), *range(len(jax.tree.leaves(problem)))
        return _Program(jaxprs.opened(closed), inputs, jax.tree.structure(shapes)), shapes

    def prepare(*floats: jax.Array) -> list[Any]:
        # What does not depend on a float is computed now, as it is in a call of monte_carlo.
        with jax.ensure_compile_time_eval():
            problem = define(*floats)
        operands.extend(jax.tree.leaves(problem))
        key = jax.eval_shape(wrap_key, jax.ShapeDtypeStruct((2,), jnp.uint32))
        start, run = trace(single.start, problem, key)
        run = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), run)
        rest = [trace(part, problem, run)[0] for part in (single.advance, single.record)]
        found.update(problem=problem, run=run, parts=[start, *rest])
        return list(filter(_is_traced, operands))

    closed = jax.make_jaxpr(prepare)(*[0.0] * num_floats)
    problem, parts = found["problem"], found["parts"]
    programs = _Programs(jaxprs.opened(closed), has_plain_draws(problem.code.oracle), *parts)
    common = [None if _is_traced(operand) else operand for operand in operands]
    wiring = *(part[1:] for part in parts), programs.shares_draws
    key = jaxprs.identity([programs.prepare, *(part.jaxpr for part in parts)]), wiring
    kernel = Staged(Static.recent(programs, key), list(closed.consts), common)

    needed = {
        place
        for part in parts
        for place, is_needed in zip(part.places, jaxprs.needed_inputs(part.jaxpr), strict=False)
        if is_needed
    }
    is_wanted = [place in needed for place, operand in enumerate(common) if operand is None]
    is_used = jaxprs.needed_inputs(programs.prepare, is_wanted)[len(closed.consts) :]
    return Trace(kernel, problem, found["run"], is_used)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
