"""Numbers that are compared up to their rounding."""

from typing import NamedTuple

import numpy as np

_BLOCK, _NUM_PROJECTIONS = 2**14, 4


class Reading(NamedTuple):
    """Values, and how far each may move in another environment. Lists, so that JSON holds them."""

    values: list[float]
    slack: list[float]

    @classmethod
    def of(cls, values: np.ndarray, slack: np.ndarray) -> "Reading":
        values, slack = np.nan_to_num(values), np.nan_to_num(slack)
        return cls(values.ravel().tolist(), np.broadcast_to(slack, values.shape).ravel().tolist())

    def agrees_with(self, other: "Reading") -> bool:
        if len(self.values) != len(other.values):
            return False
        rows = zip(self.values, other.values, self.slack, other.slack, strict=True)
        return all(abs(ours - theirs) <= max(slacks) for ours, theirs, *slacks in rows)


def sketch(arrays: list[np.ndarray], tolerance: float) -> Reading:
    """Random projections of each array. They move by about the norm of any change to it."""
    # NumPy promises never to change the stream of this generator.
    random = np.random.RandomState(0)
    width = min(_BLOCK, max(array.size for array in arrays))
    weights = random.standard_normal((_NUM_PROJECTIONS, width))
    values, norms = np.zeros((len(arrays), _NUM_PROJECTIONS)), np.zeros((len(arrays), 1))
    with np.errstate(all="ignore"):
        for index, entries in enumerate(map(np.ravel, arrays)):
            for first in range(0, entries.size, _BLOCK):
                block = entries[first : first + _BLOCK].astype(np.float64)
                values[index] += random.standard_normal(_NUM_PROJECTIONS) * (
                    weights[:, : block.size] @ block
                )
                norms[index] = np.hypot(norms[index], np.linalg.norm(block))
    return Reading.of(values, tolerance * norms)
