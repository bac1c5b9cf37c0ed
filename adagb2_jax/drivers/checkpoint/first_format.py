"""The checks of format version 1, whose files hold no fingerprint."""

import hashlib
from typing import NamedTuple

import jax
import numpy as np
import optax

from adagb2_jax.drivers import loop
from adagb2_jax.drivers.checkpoint.archive import Contents
from adagb2_jax.drivers.ensemble import Ensemble
from adagb2_jax.drivers.optimizers import find_states
from adagb2_jax.drivers.placement import to_host

_LINE_SEARCHES = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState


class Marks(NamedTuple):
    """What that format knows an experiment by."""

    bounds: list[np.ndarray]
    signature: np.ndarray

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Marks":
        return cls(jax.tree.leaves(to_host(ensemble.problem.box)), ensemble.signature())

    def changes_since(self, saved: Contents, starts: loop.Run) -> list[str]:
        digest = hashlib.sha256(b"".join(bound.tobytes() for bound in self.bounds)).hexdigest()
        # Its bounds could be subnormal, where they now are the least normal number.
        was_rounded = any(np.any(np.abs(b) == np.finfo(b.dtype).tiny) for b in self.bounds)
        if digest != saved.header["settings"]["bounds"] and not was_rounded:
            return ["bounds"]
        # Its line searches could leave the box, so only their start is as it is now.
        steps = slice(2 if find_states(starts.opt_state, _LINE_SEARCHES) else None)
        theirs, ours = saved.arrays["signature"][steps], self.signature[steps]
        if np.allclose(theirs, ours, rtol=1e-4, atol=0, equal_nan=True):
            return []
        return ["fun, x0, args or optimizer: the first steps do not agree"]
