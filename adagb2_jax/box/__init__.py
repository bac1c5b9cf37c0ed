"""The feasible box F: bounds against a pytree, projection, criticality and inward rounding."""

from adagb2_jax.box.alignment import by_path
from adagb2_jax.box.region import Box, criticality, project

__all__ = ["Box", "by_path", "criticality", "project"]
