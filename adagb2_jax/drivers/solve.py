"""Picks the search that suits a problem, for `minimize` and `least_squares` alike."""

import dataclasses

import jax
import numpy as np
import optax

from adagb2_jax.drivers import dense, stepwise
from adagb2_jax.drivers.compilation import entries_of_loss
from adagb2_jax.drivers.problem import Problem
from adagb2_jax.drivers.result import Result
from adagb2_jax.drivers.stopping import Limits
from adagb2_jax.oracles.protocol import as_key
from adagb2_jax.vectors import trees
from adagb2_jax.vectors.checks import is_concrete
from adagb2_jax.vectors.trees import Tree

_FEWEST_DENSE_STEPS = 50
# In entries that a step reads and writes.
_TINY_WORK, _PASSES_A_STEP = 2**14, 100


def solve(
    problem: Problem, x0: Tree, key: jax.Array | None, limits: Limits, most_for_dense: int
) -> Result:
    size, is_default = optax.tree.size(x0), problem.has_default_optimizer
    if is_default and problem.is_deterministic and _suits_dense(x0, limits, most_for_dense):
        problem = problem.flattened(x0)
        work = size**3 + size * entries_of_loss(problem, x0)
        return dense.solve(_sized(problem, work, limits), x0, limits)
    problem = problem.packed(x0) if is_default else problem
    problem = _sized(problem, _PASSES_A_STEP * size + entries_of_loss(problem, x0), limits)
    key_data = np.zeros(2, np.uint32) if key is None else jax.random.key_data(as_key(key))
    return stepwise.solve(problem, x0, key_data, limits)


def _sized(problem: Problem, work: float, limits: Limits) -> Problem:
    return dataclasses.replace(
        problem, is_tiny=work <= _TINY_WORK and all(map(is_concrete, limits))
    )


def _suits_dense(params: Tree, limits: Limits, most: int) -> bool:
    if is_concrete(limits.max_evaluations):  # Each dense step takes a product for each variable.
        most = min(most, int(limits.max_evaluations) // _FEWEST_DENSE_STEPS - 1)
    leaves, dtype = jax.tree.leaves(params), trees.scalar_dtype(params)
    is_alike = all(leaf.dtype == dtype and not trees.is_known_to_be_split(leaf) for leaf in leaves)
    return is_alike and 0 < optax.tree.size(params) <= most
