"""The XLA options of our solvers, for the peers that are timed beside them.

Under an outer `jit`, and in `monte_carlo`, ours have none, so those timings need nothing from here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from adagb2_jax.problem import compilation
from experiments.benchmarks import timing


def each_way(function: Callable[..., Any], low_effort: bool = False) -> list[Callable[..., Any]]:
    """`function` under `jit`: first with XLA's defaults, then with each set of our options.

    The options can slow a program down, so a peer counts with the best of these. `low_effort` adds
    the sets that ours keep for tiny problems.
    """
    levels = (None, 1, 0) if low_effort else (None,)
    sets = dict.fromkeys([(), *(compilation.options((), level) for level in levels)])
    # Each gets a function of its own, or else only the first would pay for tracing.
    return [jax.jit(lambda *a: function(*a), compiler_options=dict(each)) for each in sets]


def fastest(function: Callable[..., Any], *inputs: Any) -> Callable[..., Any]:
    """The one of `each_way` that is fastest on `inputs`. It is compiled for them already."""
    ways = each_way(function)
    calls = {str(index): functools.partial(way, *inputs) for index, way in enumerate(ways)}
    timing.interleave(calls, rounds=1)
    times = timing.interleave(calls, rounds=15)
    return ways[int(np.argmin([np.median(each) for each in times.values()]))]
