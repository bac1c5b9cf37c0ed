"""The optimizer that a user gives to a driver, and what its state tells."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.box import Box
from adagb2_jax.optimizer import Adagb2State
from adagb2_jax.settings import check_callable, is_optimizer, taking_keywords, with_bounds
from adagb2_jax.vectors import Tree, trees

OptimizerFactory = Callable[..., optax.GradientTransformation]
LINE_SEARCHES = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState


def check(optimizer: Any, params: Tree) -> None:
    if _is_ready(optimizer):
        if trees.nodes_of(jax.eval_shape(optimizer.init, params), Adagb2State):
            raise TypeError(
                "optimizer holds a ready-made adagb2, which cannot be told the driver's bounds. "
                "Pass a function of lower and upper instead, such as "
                "functools.partial(ab.adagb2, 0.1)."
            )
    elif optimizer is not None:
        check_callable("optimizer", optimizer, "called as optimizer(lower=..., upper=...)")
    if {"lower", "upper"} & set(getattr(optimizer, "keywords", ())):
        raise ValueError(
            "optimizer has bounds of its own, which the driver's would replace. Give lower "
            "and upper to the driver alone."
        )


def build(optimizer: Any, box: Box) -> optax.GradientTransformationExtraArgs:
    if _is_ready(optimizer):
        return taking_keywords(optimizer)
    return with_bounds(optimizer, box.lower, box.upper)


def has_refused_its_rate(state: optax.OptState) -> jax.Array:
    parts = trees.nodes_of(state, Adagb2State)
    return jnp.any(jnp.array([jnp.isnan(part.gamma) for part in parts], bool))


def is_accumulating(state: optax.OptState) -> jax.Array:
    """Whether the last update only added to the gradient that a later one will use."""
    parts = trees.nodes_of(state, optax.MultiStepsState)
    return jnp.any(jnp.array([p.mini_step > 0 for p in parts], bool))


def evaluations_between(old: optax.OptState, new: optax.OptState) -> Any:
    """Those of one update.

    `MultiSteps` runs its optimizer at each of its steps, and keeps the state of the last alone. So
    all are counted then, at the cost of that one.
    """
    total = sum(
        after.num_evaluations - before.num_evaluations
        for before, after in _pairs(old, new, (Adagb2State, optax.MultiStepsState))
        if isinstance(after, Adagb2State)
    )
    for before, after in _pairs(old, new, (optax.MultiStepsState, *LINE_SEARCHES)):
        if isinstance(after, optax.MultiStepsState):
            inner = evaluations_between(before.inner_opt_state, after.inner_opt_state)
            total += jnp.where(after.mini_step == 0, (before.mini_step + 1) * inner, 0)
        else:
            total += after.info.num_linesearch_steps.astype(jnp.int32)
    return total


def _pairs(old: optax.OptState, new: optax.OptState, kinds: Any) -> Any:
    return zip(trees.nodes_of(old, kinds), trees.nodes_of(new, kinds), strict=True)


def _is_ready(optimizer: Any) -> bool:
    return is_optimizer(optimizer) and not callable(optimizer)
