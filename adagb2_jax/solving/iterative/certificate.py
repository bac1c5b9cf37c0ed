"""Evidence, from many samples at one point, that the true criticality ||Xi|| is small.

One noisy d_k near zero proves nothing: section 4.1 of the paper has an unbiased oracle whose d_k is
nearly always 0 at points that are not critical.
"""

import jax
import jax.numpy as jnp

from adagb2_jax.problem import Problem, Run
from adagb2_jax.solving.termination import STANDARD_ERRORS, Limits
from adagb2_jax.vectors import Tree, control, trees
from adagb2_jax.vectors.moments import Moments

NUM_SAMPLES = 1024
_FEWEST_SAMPLES = 16


def certify(
    problem: Problem, run: Run, limits: Limits, is_wanted: jax.Array
) -> tuple[Run, jax.Array, jax.Array, Tree]:
    """Draws fresh samples at the run's point, until it may stop or that is out of reach.

    It may stop if all `NUM_SAMPLES` were drawn and an upper estimate of ||Xi|| meets `tol`. Where
    the noise alone exceeds the default `tol`, a mean gradient of about 0 will do.

    Returns:
        The run with that estimate as its criticality, the mean value, whether it may stop, and
        the gradient by which to judge the step that remains.
    """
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
        is_held = jax.tree.map(lambda worst: worst == 0, worst_direction(moments.grads, error))
        error = trees.norm(trees.zero_where(is_held, error))
        projected = trees.zero_where(problem.box.is_pressed(run.x, moments.grads), moments.grads)
        floor = STANDARD_ERRORS * error * jnp.sqrt(moments.size.astype(tol.dtype) / NUM_SAMPLES)
        return ~limits.has_tol & (2 * floor > tol) & (trees.norm(projected) <= 2 * error)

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
    error, has_estimate = moments.standard_error(moments.size), moments.size > 1
    estimate = trees.norm(worst_direction(moments.grads, error))
    run = run._replace(
        criticality=jnp.where(has_estimate, estimate, run.criticality),
        num_evaluations=run.num_evaluations + moments.size,
    )
    is_critical = run.criticality <= tol
    may_stop = (is_exact | (moments.size == NUM_SAMPLES)) & (is_critical | is_all_noise(moments))
    # If tol is met, each entry of the gradient is taken at the end of its confidence interval that
    # is nearer to 0, and otherwise at the farther end.
    margin = trees.scale(jnp.where(is_critical, -STANDARD_ERRORS, STANDARD_ERRORS), error)
    judged = jax.tree.map(lambda g, m: jnp.sign(g) * jax.nn.relu(abs(g) + m), moments.grads, margin)
    grads = trees.select(has_estimate, judged, trees.widen(run.grads))
    return run, jnp.where(has_estimate, moments.value, run.value), may_stop, grads
