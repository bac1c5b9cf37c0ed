"""A look at the point where a search would stop. None of this is in the paper.

It asks three things, whatever the optimizer was: how long a step remains, whether the model curves
down or lies flat in some feasible direction, and what the loss itself does along that direction.
"""

from adagb2_jax.solving.verification.findings import Findings, inspect
from adagb2_jax.solving.verification.site import Site

__all__ = ["Findings", "Site", "inspect"]
