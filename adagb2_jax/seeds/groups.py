"""Divides a grid into groups of cells that differ only in traced floats, and so share a loop."""

import contextlib
import dataclasses
import difflib
import functools
import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.problem import Problem
from adagb2_jax.seeds import grid as grids
from adagb2_jax.seeds import single, staging
from adagb2_jax.seeds.grid import Grid
from adagb2_jax.seeds.placement import Placement
from adagb2_jax.settings import check_callable

_KEYWORDS = "fun", "x0", "lower", "upper", "args", "optimizer", "metrics"
_SWEEPS_OWN = "key num_seeds num_steps record_every chunk_size mesh checkpoint progress"
# For each setting of the grid, the positions of some of its values.
Block = dict[str, Sequence[int]]


@dataclasses.dataclass(frozen=True)
class Setup:
    """The user's `setup`, as a function from the settings of a cell to its problem."""

    function: Callable[..., Any]
    grid: Grid
    metrics: dict[str, Any]
    placement: Placement

    def __post_init__(self) -> None:
        check_callable("setup", self.function, "from the grid's settings to a dict of keywords")
        try:
            inspect.signature(self.function).bind(**self.grid)
        except TypeError as error:
            raise TypeError(
                f"setup must take the grid's names as keywords, which are {', '.join(self.grid)}, "
                f"and need no others. But: {error}."
            ) from None
        except ValueError:  # It has no signature to check.
            pass

    def __call__(self, settings: Mapping[str, Any]) -> Problem:
        keywords = _checked(self.function(**settings))
        own = single.checked_metrics(keywords.get("metrics"))
        if twice := own.keys() & self.metrics.keys():
            raise ValueError(f"Both setup and sweep give the metric {min(twice)!r}. Keep one.")
        keywords |= {"x0": _with_arrays(keywords["x0"]), "metrics": self.metrics | own}
        return single.define(self.placement, **keywords)

    def settings(self, positions: Mapping[str, int]) -> dict[str, Any]:
        return {name: self.grid[name][position] for name, position in positions.items()}


@dataclasses.dataclass(frozen=True)
class Group:
    """The cells of a block of the grid. Those that differ only in unused floats are run once.

    Attributes:
        traced: the names of the floats that are inputs of the trace.
        has_own_code: whether a model holds functions that may close over a traced float.
    """

    setup: Setup
    block: Block
    traced: list[str]
    trace: staging.Trace
    has_own_code: bool

    @functools.cached_property
    def distinct(self) -> Block:
        """The part of the block that is run, with a column of the ensemble for each cell."""
        used = set(itertools.compress(self.traced, self.trace.is_used))
        return {name: at if name in used else at[:1] for name, at in self.block.items()}

    def values(self) -> np.ndarray:
        axes = [np.take(_floats(self.setup.grid[k]), self.distinct[k]) for k in self.traced]
        rows = np.array(list(itertools.product(*axes)))
        with np.errstate(over="ignore"):
            return rows.astype(jax.dtypes.canonicalize_dtype(float))

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat position in the grid of each cell of the block, and its column."""
        shape = [len(values) for values in self.setup.grid.values()]
        positions = np.ravel_multi_index(np.ix_(*self.block.values()), shape)
        lengths = [len(at) for at in self.distinct.values()]
        columns = np.broadcast_to(np.arange(math.prod(lengths)).reshape(lengths), positions.shape)
        return positions.ravel(), columns.ravel()

    def settings(self, column: int) -> dict[str, Any]:
        index = np.unravel_index(column, [len(at) for at in self.distinct.values()])
        pairs = zip(self.distinct.items(), index, strict=True)
        return self.setup.settings({name: at[int(i)] for (name, at), i in pairs})

    def representative(self) -> tuple[int, Problem]:
        """The column and the problem of the cell by which a checkpoint knows this group.

        Its floats are far from 0 and 1, where two formulas would most often agree. A cell that
        cannot be built from Python's floats, as with crossed bounds, is passed over.
        """

        def distance(value: Any) -> float:
            is_finite = isinstance(value, float) and math.isfinite(value)
            return min(abs(value), abs(value - 1), 0.25) if is_finite else 0

        axes = ([distance(self.setup.grid[k][i]) for i in at] for k, at in self.distinct.items())
        totals = list(map(sum, itertools.product(*axes)))
        columns = sorted(range(len(totals)), key=lambda column: -totals[column])
        for column in columns:
            with contextlib.suppress(ValueError):
                problem = self.setup(self.settings(column))
                _ = problem.optimizer  # Building it checks its settings.
                return column, problem
        return columns[0], self.setup(self.settings(columns[0]))

    def problem_for_results(self, column: int) -> Problem:
        """One whose `whole` may be called outside the trace."""
        return self.setup(self.settings(column)) if self.has_own_code else self.trace.problem


def divide(setup: Setup) -> tuple[list[Group], dict[str, Exception]]:
    """The groups, and for each float that could not be traced, the error that says why."""
    classes = []
    for values in setup.grid.values():
        floats = [i for i, value in enumerate(values) if isinstance(value, float)]
        others = [[i] for i, value in enumerate(values) if not isinstance(value, float)]
        classes.append(sorted([floats] * bool(floats) + others))
    slow: dict[str, Exception] = {}
    groups: list[Group] = []
    for positions in itertools.product(*classes):
        block: Block = dict(zip(setup.grid, positions, strict=True))
        names = [name for name in block if isinstance(setup.grid[name][block[name][0]], float)]
        groups += _divide(setup, block, names, slow)
    return groups, slow


def _divide(
    setup: Setup, block: Block, floats: list[str], slow: dict[str, Exception]
) -> Iterator[Group]:
    """Traces all of `floats` if it can, and otherwise as many as it can."""
    first = setup.settings({name: at[0] for name, at in block.items()})
    # Whatever the error, it is the tracing's fault only if Python's own floats do not raise it.
    with contextlib.suppress(Exception) if floats else _noting(first):
        yield _group(setup, block, floats, first)
        return
    with _noting(first):
        group = _group(setup, block, [], first)
    for name in floats:
        try:
            group = _group(setup, block, [*group.traced, name], first)
        except Exception as error:
            if len(block[name]) > 1:
                slow.setdefault(name, error)
    plain = [name for name in floats if name not in group.traced]
    for index, positions in enumerate(itertools.product(*(block[name] for name in plain))):
        part = block | {name: [at] for name, at in zip(plain, positions, strict=True)}
        if index == 0:
            yield dataclasses.replace(group, block=part)
        else:
            yield from _divide(setup, part, group.traced, slow)


def _group(setup: Setup, block: Block, traced: list[str], first: dict[str, Any]) -> Group:
    def define(*floats: jax.Array) -> Problem:
        return setup(first | dict(zip(traced, floats, strict=True)))

    trace, has_own_code = staging.stage(define, len(traced)), False
    variables = jax.tree.leaves(trace.run.x)
    if traced and (trace.problem.carried or any(leaf.shape == () for leaf in variables)):
        # A model takes a Python float for a constant, but would take a traced one for a weight.
        plain = setup(first)
        if len(jax.tree.leaves(plain.x0)) != len(variables):
            raise TypeError("When it is traced, x0 has other variables than with a Python float.")
        functions = (filter(callable, p.static.values[1][1]) for p in (plain, trace.problem))
        has_own_code = any(a is not b for a, b in zip(*functions, strict=True))
    return Group(setup, block, traced, trace, has_own_code)


@contextlib.contextmanager
def _noting(settings: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This is in the sweep's cell {grids.describe(settings)}.")
        raise


def _checked(keywords: Any) -> dict[str, Any]:
    if not isinstance(keywords, Mapping):
        raise TypeError(
            "setup must return a dict of keywords, such as dict(fun=loss, x0=start), but returned "
            f"{type(keywords).__name__}."
        )
    for name in keywords:
        if name in _SWEEPS_OWN.split():
            raise TypeError(f"setup returned {name!r}, which all cells share. Give it to sweep.")
        if name not in _KEYWORDS:
            guesses = difflib.get_close_matches(str(name), _KEYWORDS, 1)
            raise TypeError(
                f"setup returned the unknown keyword {name!r}. It may return "
                f"{', '.join(_KEYWORDS)}." + "".join(f" Did you mean {g!r}?" for g in guesses)
            )
    if missing := [name for name in ("fun", "x0") if name not in keywords]:
        raise TypeError(f"setup must return fun and x0, but left out {' and '.join(missing)}.")
    return dict(keywords)


def _floats(values: Sequence[Any]) -> list[float]:
    return [value if isinstance(value, float) else math.nan for value in values]


def _with_arrays(x0: Any) -> Any:
    """A list of numbers in a start is one array, and stays so when some of them are traced."""

    def is_traced(leaf: Any) -> bool:
        return isinstance(leaf, jax.core.Tracer) and leaf.shape == () and leaf.weak_type

    def is_numbers(node: Any) -> bool:
        leaves = jax.tree.leaves(node, lambda v: type(v) not in (list, tuple))
        are_numbers = all(is_traced(v) or isinstance(v, numbers.Number) for v in leaves)
        return type(node) in (list, tuple) and are_numbers and any(map(is_traced, leaves))

    if not any(map(is_traced, jax.tree.leaves(x0))):
        return x0
    return jax.tree.map(
        lambda v: jnp.array(v, float) if is_numbers(v) else v, x0, is_leaf=is_numbers
    )
