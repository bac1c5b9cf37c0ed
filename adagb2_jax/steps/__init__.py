"""Choices of s_k, and the protocol for new ones. Every rule's steps meet Step 2's conditions."""

from adagb2_jax.contract import Goal, Trial
from adagb2_jax.steps.cauchy import cauchy
from adagb2_jax.steps.newton_cg import newton_cg
from adagb2_jax.steps.protocol import Rule
from adagb2_jax.steps.safeguard import safeguard
from adagb2_jax.steps.subproblem import Subproblem, Work

__all__ = ["Goal", "Rule", "Subproblem", "Trial", "Work", "cauchy", "newton_cg", "safeguard"]
