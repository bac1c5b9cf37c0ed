"""Evidence, from many samples at one point, that the true criticality ||Xi|| is small.

One noisy d_k near zero proves nothing: section 4.1 of the paper has an unbiased oracle whose d_k is
nearly always 0 at points that are not critical.
"""

import jax
import jax.numpy as jnp

from adagb2_jax.drivers import loop
from adagb2_jax.drivers.problem import Problem
from adagb2_jax.drivers.status import Status
from adagb2_jax.vectors import control, trees
from adagb2_jax.vectors.moments import Moments
from adagb2_jax.vectors.trees import Tree

NUM_SAMPLES = 1024
_FEWEST_SAMPLES = 16
_STANDARD_ERRORS = 3.0


def certify(
    problem: Problem, run: loop.Run, tol: jax.Array, max_evaluations: jax.Array
) -> tuple[loop.Run, jax.Array]:
    """Sets the run's criticality to an upper estimate of ||Xi||, and stops it if that meets `tol`.

    Success takes all of `NUM_SAMPLES` fresh samples. Sampling ends sooner once it is out of reach.
    The samples' mean value is returned too.
    """
    is_exact = problem.oracle.is_exact(run.draw, *problem.args)
    allowed = jnp.clip(max_evaluations - run.num_evaluations, 0, NUM_SAMPLES)
    allowed = jnp.where(run.is_running & ~is_exact, allowed, 0)
    key = jax.random.fold_in(run.key(2**31), run.num_steps)

    def worst_direction(grads: Tree, error: Tree) -> Tree:
        """Each entry's largest |Xi_i| for a gradient within the confidence interval."""
        ends = (
            problem.box.clip_step(run.x, trees.scale(-1, trees.add_scaled(grads, sign, error)))
            for sign in (-_STANDARD_ERRORS, _STANDARD_ERRORS)
        )
        return jax.tree.map(lambda a, b: jnp.maximum(jnp.abs(a), jnp.abs(b)), *ends)

    def may_succeed(moments: Moments) -> jax.Array:
        error, final_error = (moments.standard_error(n) for n in (moments.size, NUM_SAMPLES))
        low, high = (trees.add_scaled(moments.grads, sign, error) for sign in (-2, 2))
        smallest = jax.tree.map(lambda low, high: jnp.clip(0, low, high), low, high)
        outcomes = (worst_direction(grads, final_error) for grads in (low, smallest, high))
        best = jax.tree.map(lambda a, b, c: jnp.minimum(jnp.minimum(a, b), c), *outcomes)
        return (moments.size < _FEWEST_SAMPLES) | (trees.norm(best) <= tol)

    def add_sample(moments: Moments) -> Moments:
        value, grads, _ = loop.sample(
            problem, run.draw, run.x, jax.random.fold_in(key, moments.size)
        )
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
    is_proven = is_exact | (moments.size == NUM_SAMPLES)
    run = run.stop_if(is_proven & (run.criticality <= tol), Status.CONVERGED)
    return run, jnp.where(has_estimate, moments.value, run.value)
