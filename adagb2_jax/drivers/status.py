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

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The criticality measure is at most tol.",
    Status.MAX_STEPS: (
        "All the allowed steps were taken, which is how a sound monte_carlo run ends. If minimize "
        "says so, tol was not met: raise max_steps or tol, or start again from result.x."
    ),
    Status.MAX_EVALUATIONS: (
        "The evaluations ran out before tol was met. Raise max_evaluations or tol, or rescale the "
        "variables to similar sizes."
    ),
    Status.STALLED: (
        "The steps no longer change x, and tol is not met. Usually the gradient is down to its "
        "rounding error: raise tol, or use float64. Otherwise check that the loss is smooth, "
        "and that the gradient's square does not overflow."
    ),
    Status.NOT_FINITE: (
        "The loss, its gradient or the step was not finite. x is the last point where they were, "
        "or else the start. Tighten the bounds to where the loss is defined, or lower the rate."
    ),
    Status.INVALID_BOUNDS: (
        "A traced bound is NaN, or lower is greater than upper; outside jit and vmap the same call "
        "names the leaf. Or else the optimizer function did not pass both bounds on to adagb2."
    ),
}
