"""The processes that share a run. One that stopped alone would leave the others waiting."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from adagb2_jax.seeds.placement import Placement, to_host


@dataclasses.dataclass(frozen=True)
class Team:
    """Every process must make the same calls in the same order."""

    placement: Placement

    @property
    def is_writer(self) -> bool:
        mesh = self.placement.mesh
        first = 0 if mesh is None else min(device.process_index for device in mesh.devices.flat)
        return jax.process_index() == first

    def agrees_on(self, number: int) -> bool:
        return bool(np.all(self._of_all(number) == number))

    @contextlib.contextmanager
    def failing_together(self, subject: object) -> Iterator[None]:
        """If the block raises in any process, it does in all. It must not wait for another."""
        try:
            yield
        except Exception:
            self._of_all(jax.process_index())
            raise
        failed = int(self._of_all(-1).max())
        if failed >= 0:
            raise RuntimeError(f"Process {failed} cannot use {subject}. Its own error says why.")

    def _of_all(self, number: int) -> np.ndarray:
        own, mesh = np.array([number], np.int32), self.placement.mesh
        # Without a mesh between them, processes never wait for each other.
        if mesh is None or not self.placement.spans_processes:
            return own
        one_each = jax.NamedSharding(mesh, jax.P(mesh.axis_names))
        return to_host(jax.make_array_from_callback((mesh.size,), one_each, lambda _: own))
