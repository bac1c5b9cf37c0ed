"""Why a run stopped."""

import enum


class Status(enum.IntEnum):
    """Why a run stopped. Results hold these as int32 arrays, which compare equal to the members."""

    CONVERGED = 0
    MAX_STEPS = 1
    MAX_EVALUATIONS = 2
    STALLED = 3
    NOT_FINITE = 4
    INVALID_BOUNDS = 5
    PLATEAU = 6
    STOPPED = 7
    ILL_CONDITIONED = 8

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: (
        "The step that remains is negligible, or the decrease that remains is below the loss's "
        "rounding. If tol was given, the criticality measure is at most tol."
    ),
    Status.MAX_STEPS: (
        "All the allowed steps were taken, which is how a sound monte_carlo run ends. A solve that "
        "says so has not converged: raise max_steps, or start again from result.x."
    ),
    Status.MAX_EVALUATIONS: (
        "The evaluations ran out before the solve had converged. Raise max_evaluations, or start "
        "again from result.x."
    ),
    Status.STALLED: (
        "The steps no longer lower the loss, yet its gradient says that they should. The likely "
        "cause is a kink, as from abs, max or relu, and x need not be the minimum: smooth the loss "
        "to find out. Otherwise the loss underflows, a tol that you gave is below the gradient's "
        "rounding error, or an optimizer that you gave takes steps too short for the size of x."
    ),
    Status.PLATEAU: (
        "x is on a plateau: the loss does not determine some variable here, as when a rate has "
        "grown too large to matter or an amplitude is 0. A lower point may lie elsewhere. Start "
        "nearer to it, tighten that variable's bounds, or fix it with lower == upper."
    ),
    Status.ILL_CONDITIONED: (
        "The loss still falls along a valley that is too flat for these floats to resolve: some "
        "variables have almost the same effect, as the intercept and the slope of a line have far "
        "from t = 0. Centre the data, as with t - t.mean() before JAX sees it, or enable float64."
    ),
    Status.STOPPED: (
        "The solve was not over when the callback saw it or stopped it, or when Ctrl-C was "
        "pressed. To go on, start again from result.x."
    ),
    Status.NOT_FINITE: (
        "The loss, its gradient or the step was not finite. x is the last point where they were, "
        "or else the start. If the data have gaps of NaN, leave those out, as by where= of "
        "least_squares. If the value is finite, a derivative is not, as at a root or a power of 0: "
        "write jnp.where(ok, f(jnp.where(ok, z, 1)), 0). Otherwise tighten the bounds to where the "
        "loss is defined, or lower the rate."
    ),
    Status.INVALID_BOUNDS: (
        "A traced bound is NaN, or lower is greater than upper; outside jit and vmap the same call "
        "names the leaf. Or else adagb2's learning rate is negative, or the optimizer function did "
        "not pass both bounds on to it."
    ),
}
