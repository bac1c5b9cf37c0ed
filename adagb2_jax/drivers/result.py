"""What a solve returns."""

from typing import NamedTuple

import jax

from adagb2_jax.drivers.status import Status
from adagb2_jax.vectors.trees import Tree


class Result(NamedTuple):
    """What `minimize` found. Under `vmap` each field gains a leading axis.

    Attributes:
        x: the last point, which is inside the box.
        value: the loss at `x`; with a key, its mean over fresh samples.
        criticality: ||P(x - G) - x|| at `x`; with a key, an upper estimate of it.
        success: whether `status` is `CONVERGED`.
        status: a `Status`, as an int32 array.
        num_steps: the steps taken.
        num_evaluations: values, gradients and Hessian-vector products, one each.
    """

    x: Tree
    value: jax.Array
    criticality: jax.Array
    success: jax.Array
    status: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array

    @property
    def message(self) -> str:
        """Why the run stopped, and what to try; a line for each status in a batch of runs."""
        return "\n".join(Status(code).message for code in sorted(set(self.status.ravel().tolist())))
