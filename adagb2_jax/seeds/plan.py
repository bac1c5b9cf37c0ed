"""The keywords that `monte_carlo` and `sweep` share: how many runs, how long, and where."""

import dataclasses
import pathlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.oracles.protocol import as_key
from adagb2_jax.seeds.checkpoint import archive
from adagb2_jax.seeds.placement import Placement, to_host
from adagb2_jax.settings import check_count

_MOST_RECORDS_AT_ONCE = 128


@dataclasses.dataclass(frozen=True)
class Plan:
    key_data: np.ndarray
    num_seeds: int
    num_steps: int
    record_every: int
    chunk_size: int | None
    placement: Placement
    checkpoint: pathlib.Path | None

    @classmethod
    def of(
        cls, caller: str, inputs: Any, key: Any, mesh: Any, checkpoint: Any, **counts: Any
    ) -> "Plan":
        """Checks the arguments. None of `inputs` may be traced."""
        for name, count in counts.items():
            if name != "chunk_size" or count is not None:
                check_count(name, count)
                counts[name] = int(count)
        path = None if checkpoint is None else archive.local_path(checkpoint)
        leaves = jax.tree.leaves((jnp.zeros(()), key, inputs))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            raise TypeError(
                f"{caller} compiles and batches by itself, and cannot run under jit or vmap. Call "
                "it from plain Python, or use minimize, which can."
            )
        return cls(to_host(as_key(key)), **counts, placement=Placement.on(mesh), checkpoint=path)

    @property
    def num_records(self) -> int:
        return self.num_steps // self.record_every + 1

    @property
    def steps(self) -> np.ndarray:
        """The step of each record."""
        return np.arange(0, self.num_steps + 1, self.record_every)

    @property
    def capacity(self) -> int:
        """The most records that one stretch of steps may take."""
        return min(-(-self.num_steps // self.record_every), _MOST_RECORDS_AT_ONCE)

    def farthest(self, step: int) -> int:
        """The last step that a stretch from `step` may reach."""
        return min((step // self.record_every + self.capacity) * self.record_every, self.num_steps)
