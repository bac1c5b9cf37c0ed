"""From a user's call to a problem that a compiled loop takes, and one iteration of that loop."""

from adagb2_jax.problem.cache import compiled
from adagb2_jax.problem.definition import Code, Problem, Traits, static_field
from adagb2_jax.problem.iteration import Run
from adagb2_jax.problem.status import Status

__all__ = ["Code", "Problem", "Run", "Status", "Traits", "compiled", "static_field"]
