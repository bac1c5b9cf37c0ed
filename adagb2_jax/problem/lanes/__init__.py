"""How a program of many small operations runs under `vmap`. A lane is one element of the batch.

An accelerator takes all lanes at once. A CPU takes them in turn inside one kernel if it can, and
otherwise in blocks.
"""

from adagb2_jax.problem.lanes.primitive import run

__all__ = ["run"]
