"""The results in a checkpoint of any format, read without the call that made it."""

import errno
import pathlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from adagb2_jax.seeds.checkpoint import archive
from adagb2_jax.vectors import Tree


def read(path: pathlib.Path) -> dict[str, Any]:
    """The fields of `Runs`."""
    saved = archive.read(path)
    if saved is None:
        raise FileNotFoundError(errno.ENOENT, "There is no checkpoint", str(path))
    # An archive keeps the bytes of a bfloat16, but not its name.
    forms = saved.header["state"].items()
    state = {name: saved.arrays[name].view(jnp.dtype(dtype)) for name, (dtype, *_) in forms}
    history = _below("history/", saved.arrays)
    if "loss" not in history:
        raise archive.damaged(path)
    return {
        "x": state["state/x"] if "state/x" in state else _nested(_below("state/x/", state)),
        "status": state["state/status"],
        "num_steps": state["state/num_steps"],
        "steps": np.arange(0, saved.step + 1, saved.header["settings"]["record_every"]),
        "history": history,
    }


def _below(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name[len(prefix) :]: array for name, array in arrays.items() if name.startswith(prefix)}


def _nested(leaves: dict[str, np.ndarray]) -> Tree:
    """Dicts by the parts of the paths, but lists where those count up from 0."""
    tree = {}
    for name, leaf in leaves.items():
        head = name.partition("/")[0]
        if head in leaves:  # If this is not that leaf itself, the slash is part of its key.
            tree[name] = leaf
        elif head not in tree:
            tree[head] = _nested(_below(f"{head}/", leaves))
    is_sequence = list(tree) == list(map(str, range(len(tree))))
    return list(tree.values()) if is_sequence else tree
