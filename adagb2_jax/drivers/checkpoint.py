"""A Monte Carlo run on disk: one NumPy archive, replaced whole at each save."""

import hashlib
import json
import os
import pathlib
import zipfile
from typing import Any

import jax
import numpy as np

from adagb2_jax.drivers.ensemble import Ensemble, Progress
from adagb2_jax.drivers.placement import to_host

FORMAT_VERSION = 1
_KEEP = "The file is unchanged. Restore the earlier call, or give another checkpoint path."


class Checkpoint:
    """The file at `path`, for one ensemble. It refuses a file that another run has written."""

    def __init__(self, path: str | os.PathLike[str], ensemble: Ensemble) -> None:
        self._path, self._ensemble = pathlib.Path(path), ensemble
        self._signature = ensemble.signature()
        self._settings = {
            "num_seeds": ensemble.num_seeds,
            "record_every": ensemble.stride,
            "key": ensemble.key_data.tolist(),
            "metrics": sorted(name for name, _ in ensemble.problem.code.extras.metrics),
            "bounds": _digest(ensemble.problem.box),
        }

    def resume(self, fresh: Progress) -> Progress:
        """What the file holds, in the form of `fresh`; or `fresh` itself, if there is no file."""
        if not self._path.exists():
            return fresh
        header, arrays = self._read()
        for name, value in self._settings.items():
            if header["settings"][name] != value:
                raise ValueError(f"{self._path} was saved with different {name}. {_KEEP}")
        template = self._ensemble.gather(fresh.chunks)
        expected = _state_arrays(template)
        found = {name: tuple(form) for name, form in header["state"].items()}
        if found != {name: _form(array) for name, array in expected.items()}:
            raise ValueError(
                f"{self._path} was saved with different parameters, dtypes or optimizer. {_KEEP}"
            )
        if not np.allclose(arrays["signature"], self._signature, rtol=1e-4, atol=0, equal_nan=True):
            raise ValueError(
                f"{self._path} was saved with a different fun, x0, args or optimizer: the first "
                f"steps do not agree. {_KEEP}"
            )
        # An archive keeps the bytes of a bfloat16, but not its name.
        leaves = [arrays[name].view(array.dtype) for name, array in expected.items()]
        runs = jax.tree.unflatten(jax.tree.structure(template), leaves)
        history = {name: arrays[f"history/{name}"] for name in fresh.blocks[0]}
        return Progress(header["step"], self._ensemble.scatter(runs), [history])

    def save(self, progress: Progress) -> None:
        """Every process must call this, and the first one writes."""
        state = _state_arrays(self._ensemble.gather(progress.chunks))
        if jax.process_index() != 0:
            return
        header = {
            "format_version": FORMAT_VERSION,
            "step": progress.step,
            "settings": self._settings,
            "state": {name: _form(array) for name, array in state.items()},
        }
        arrays: dict[str, Any] = {
            "header": json.dumps(header),
            "signature": self._signature,
            **state,
            **{f"history/{name}": curves for name, curves in progress.history().items()},
        }
        self._path.parent.mkdir(parents=True, exist_ok=True)
        partial = self._path.with_name(self._path.name + ".partial")
        with partial.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self._path)

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays["header"]))
            version = header["format_version"]
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{self._path} exists, but is not a readable monte_carlo checkpoint. It is "
                "unchanged. Give the path of a new file."
            ) from error
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{self._path} has format version {version}, and this adagb2_jax reads version "
                f"{FORMAT_VERSION}. Upgrade adagb2_jax."
            )
        return header, arrays


def _state_arrays(runs: Any) -> dict[str, np.ndarray]:
    return {
        "state/" + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(runs)
    }


def _form(array: np.ndarray) -> tuple[Any, ...]:
    return array.dtype.name, *array.shape


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(to_host(tree)):
        digest.update(leaf.tobytes())
    return digest.hexdigest()
