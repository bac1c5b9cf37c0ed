"""The checks of format version 1, whose files hold no fingerprint."""

import dataclasses
import hashlib

import jax
import numpy as np

from adagb2_jax.problem import iteration
from adagb2_jax.problem.optimizers import LINE_SEARCHES, find_states
from adagb2_jax.seeds.checkpoint.archive import Contents
from adagb2_jax.seeds.ensemble import Ensemble
from adagb2_jax.seeds.placement import to_host


def changes_since(saved: Contents, ensemble: Ensemble, starts: iteration.Run) -> list[str]:
    """Every process must call this."""
    bounds = jax.tree.leaves(to_host(ensemble.problem.box))
    digest = hashlib.sha256(b"".join(bound.tobytes() for bound in bounds)).hexdigest()
    # That format's bounds could be subnormal, where they now are the least normal number.
    was_rounded = any(np.any(np.abs(bound) == np.finfo(bound.dtype).tiny) for bound in bounds)
    if digest != saved.header["settings"]["bounds"] and not was_rounded:
        return ["bounds"]
    # Its line searches could leave the box, so only their start is as it is now.
    steps = slice(2 if find_states(starts.opt_state, LINE_SEARCHES) else None)
    ensemble = dataclasses.replace(ensemble, problem=ensemble.problem.replace(as_released=True))
    theirs, ours = saved.arrays["signature"][steps], ensemble.signature()[steps]
    if np.allclose(theirs, ours, rtol=1e-4, atol=0, equal_nan=True):
        return []
    return ["fun, x0, args or optimizer: the first steps do not agree"]
