"""Evidence, from many samples at one point, that the true criticality ||Xi|| is small.

One noisy d_k near zero proves nothing: section 4.1 of the paper has an unbiased oracle whose d_k is
nearly always 0 at points that are not critical.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.problem import iteration
from adagb2_jax.problem.definition import Problem
from adagb2_jax.solving.termination import STANDARD_ERRORS, Limits
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.moments import Moments
from adagb2_jax.vectors.trees import Tree

NUM_SAMPLES = 1024
_FEWEST_SAMPLES = 16


class Evidence(NamedTuple):
    """What the samples showed.

    Attributes:
        run: with an upper estimate of ||Xi|| as its criticality.
        value: the samples' mean value.
        may_stop: whether all `NUM_SAMPLES` were drawn, and the estimate meets `tol`. The default
            `tol` is also met by a mean gradient of about 0, where the noise alone exceeds it.
        gradient: the one by which to judge the step that remains.
    """

    run: iteration.Run
    value: jax.Array
    may_stop: jax.Array
    gradient: Tree


def certify(problem: Problem, run: iteration.Run, limits: Limits, is_wanted: jax.Array) -> Evidence:
    """Draws fresh samples at the run's point, until `may_stop` holds or is out of reach."""
    tol, is_exact = limits.tol, problem.oracle.is_exact(run.draw, *problem.args)
    allowed = jnp.clip(limits.max_evaluations - run.num_evaluations, 0, NUM_SAMPLES)
    allowed = jnp.where(run.is_running & is_wanted & ~is_exact, allowed, 0)
    key = jax.random.fold_in(run.key(2**31), run.num_steps)

    def worst_direction(grads: Tree, error: Tree) -> Tree:
        """Each entry's largest |Xi_i| for a gradient within the confidence interval."""
        ends = (
            problem.box.clip_step(run.x, trees.scale(-1, trees.add_scaled(grads, sign, error)))
            for sign in (-STANDARD_ERRORS, STANDARD_ERRORS)
        )
        return jax.tree.map(lambda a, b: jnp.maximum(jnp.abs(a), jnp.abs(b)), *ends)

    def is_all_noise(moments: Moments) -> jax.Array:
        """Whether the mean is within its error of 0, and the default `tol` is below that error."""
        error = moments.standard_error(moments.size)
        error = jax.tree.map(
            lambda e, worst: jnp.where(worst > 0, e, 0),
            error,
            worst_direction(moments.grads, error),
        )
        pull = jax.tree.map(
            lambda g, d: jnp.where(d == 0, 0, g),
            moments.grads,
            problem.box.clip_step(run.x, trees.scale(-1, moments.grads)),
        )
        floor = (
            STANDARD_ERRORS
            * trees.norm(error)
            * jnp.sqrt(moments.size.astype(tol.dtype) / NUM_SAMPLES)
        )
        return ~limits.is_absolute & (2 * floor > tol) & (trees.norm(pull) <= 2 * trees.norm(error))

    def may_succeed(moments: Moments) -> jax.Array:
        error, final_error = (moments.standard_error(n) for n in (moments.size, NUM_SAMPLES))
        low, high = (trees.add_scaled(moments.grads, sign, error) for sign in (-2, 2))
        smallest = jax.tree.map(lambda low, high: jnp.clip(0, low, high), low, high)
        outcomes = (worst_direction(grads, final_error) for grads in (low, smallest, high))
        best = jax.tree.map(lambda a, b, c: jnp.minimum(jnp.minimum(a, b), c), *outcomes)
        return (moments.size < _FEWEST_SAMPLES) | (trees.norm(best) <= tol) | is_all_noise(moments)

    def add_sample(moments: Moments) -> Moments:
        value, grads, _ = problem.sample(run.draw, run.x, jax.random.fold_in(key, moments.size))
        return moments.add(value, grads)

    moments = control.while_loop(
        lambda moments: (moments.size < allowed) & may_succeed(moments),
        add_sample,
        Moments.empty(run.value, run.x),
        run.criticality,
    )
    estimate = trees.norm(worst_direction(moments.grads, moments.standard_error(moments.size)))
    has_estimate = moments.size > 1
    run = run._replace(
        criticality=jnp.where(has_estimate, estimate, run.criticality),
        num_evaluations=run.num_evaluations + moments.size,
    )
    is_critical = run.criticality <= tol
    may_stop = (is_exact | (moments.size == NUM_SAMPLES)) & (is_critical | is_all_noise(moments))

    def judged(mean: jax.Array, error: jax.Array) -> jax.Array:
        # Where tol is met, only what stands out of the noise counts. Where it is not, the worst.
        margin = (
            jnp.where(is_critical, -STANDARD_ERRORS, STANDARD_ERRORS).astype(mean.dtype) * error
        )
        return jnp.sign(mean) * jnp.maximum(jnp.abs(mean) + margin, 0)

    gradient = jax.tree.map(judged, moments.grads, moments.standard_error(moments.size))
    return Evidence(
        run,
        jnp.where(has_estimate, moments.value, run.value),
        may_stop,
        trees.select(has_estimate, gradient, trees.widen(run.grads)),
    )
