"""The results in a checkpoint of any format, read without the call that made it."""

import errno
from typing import Any

import jax.numpy as jnp
import numpy as np

from adagb2_jax.seeds.checkpoint import archive
from adagb2_jax.seeds.checkpoint.archive import below
from adagb2_jax.vectors import Tree


def read(path: Any, is_sweep: bool) -> archive.Contents:
    path = archive.local_path(path)
    saved = archive.read(path)
    if saved is None:
        raise FileNotFoundError(errno.ENOENT, "There is no checkpoint", str(path))
    if ("grid" in saved.header) != is_sweep:
        maker, reader = ("monte_carlo", "Runs") if is_sweep else ("sweep", "Sweep")
        raise ValueError(f"{path} was saved by {maker}. Read it with {reader}.load.")
    if not all("history/loss" in group.arrays for group in saved.groups()):
        raise archive.damaged(path)
    return saved


def fields(saved: archive.Contents, *column: int) -> dict[str, Any]:
    """Those of `Runs`: of a file of `monte_carlo`, or of one column of a group of a sweep."""
    at: Any = slice(None), *column
    arrays = {name: array[at] for name, array in saved.arrays.items() if "/" in name}
    # An archive keeps the bytes of a bfloat16, but not its name.
    forms = saved.header["state"].items()
    state = {name: arrays[name].view(jnp.dtype(dtype)) for name, (dtype, *_) in forms}
    return {
        "x": state["state/x"] if "state/x" in state else _nested(below("state/x/", state)),
        "status": state["state/status"],
        "num_steps": state["state/num_steps"],
        "steps": np.arange(0, saved.step + 1, saved.header["settings"]["record_every"]),
        "history": below("history/", arrays),
    }


def _nested(leaves: dict[str, np.ndarray]) -> Tree:
    """Dicts by the parts of the paths, but lists where those count up from 0."""
    tree = {}
    for name, leaf in leaves.items():
        head = name.partition("/")[0]
        if head in leaves:  # If this is not that leaf itself, the slash is part of its key.
            tree[name] = leaf
        elif head not in tree:
            tree[head] = _nested(below(f"{head}/", leaves))
    is_sequence = list(tree) == list(map(str, range(len(tree))))
    return list(tree.values()) if is_sequence else tree
