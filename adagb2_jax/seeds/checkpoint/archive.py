"""The bytes of a checkpoint: named arrays under a JSON header, read checked and written whole."""

import contextlib
import io
import json
import os
import pathlib
import re
import secrets
import zipfile
from typing import Any, NamedTuple

import numpy as np

FORMAT_VERSION = 3


class Contents(NamedTuple):
    step: int
    version: int
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def read(path: pathlib.Path) -> Contents | None:
    """None if there is no file."""
    if not path.exists():
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(str(_member(archive, "header")))
            if (version := header["format_version"]) <= FORMAT_VERSION:
                arrays = {name: _member(archive, name) for name in _names(header, archive)}
                return Contents(int(header["step"]), version, header, arrays)
    except MemoryError:
        raise
    except Exception as error:  # For one flipped bit, zipfile raises any of a dozen kinds.
        raise damaged(path) from error
    raise ValueError(
        f"{path} has format version {version}, and this adagb2_jax reads versions up to "
        f"{FORMAT_VERSION}. Upgrade adagb2_jax."
    )


def write(path: pathlib.Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """However this ends, `path` holds either what it held before, or all of the new contents."""
    header = {"format_version": FORMAT_VERSION, **header, "arrays": list(arrays)}
    members: dict[str, Any] = {"header": json.dumps(header), **arrays}
    # A name of its own keeps the file whole even where no lock keeps a second run away.
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    # This makes the renaming outlast a power cut, on the systems that let a folder be opened.
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        stack.callback(os.close, folder := os.open(path.parent, os.O_RDONLY))
        os.fsync(folder)


def remove_leftovers(path: pathlib.Path) -> None:
    """Deletes what runs that were killed in `write` left. Only for the holder of the lock."""
    leftover = re.compile(re.escape(path.name) + r"\.[0-9a-f]{8}\.partial")
    with contextlib.suppress(OSError):
        for name in filter(leftover.fullmatch, os.listdir(path.parent)):
            path.with_name(name).unlink()


def damaged(path: pathlib.Path) -> ValueError:
    return ValueError(
        f"{path} exists, but is not a readable monte_carlo checkpoint: it is damaged, or another "
        "kind of file. It is unchanged. Restore it from a copy, or give the path of a new file."
    )


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading all the bytes first checks their CRC before NumPy acts on any of them.
    return np.lib.format.read_array(io.BytesIO(archive.read(name + ".npy")), allow_pickle=False)


def _names(header: dict[str, Any], archive: zipfile.ZipFile) -> list[str]:
    """The header lists the arrays, because no CRC covers the archive's own list."""
    if header["format_version"] > 1:
        return header["arrays"]
    found = [name.removesuffix(".npy") for name in archive.namelist() if name != "header.npy"]
    return list(dict.fromkeys(["signature", *header["state"], *found]))
