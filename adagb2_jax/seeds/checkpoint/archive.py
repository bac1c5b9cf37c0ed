"""The bytes of a checkpoint: named arrays under a JSON header, read checked and written whole."""

import contextlib
import errno
import io
import json
import os
import pathlib
import re
import secrets
import time
import zipfile
from typing import Any, NamedTuple

import numpy as np

# A file of `monte_carlo` has format 3. One of `sweep` has format 4, and holds several of those.
MONTE_CARLO_VERSION, FORMAT_VERSION = 3, 4
# A scheme of one letter is a drive. pathlib leaves one slash of the two, and may turn it round.
_URL = re.compile(r"[A-Za-z][\w+.-]+://|^\s*[A-Za-z][\w+.:-]+:[/\\]")
_SECONDS_BEFORE_RETRIES = 0.1, 0.5, 2.0


class Contents(NamedTuple):
    step: int
    version: int
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def groups(self) -> list["Contents"]:
        """Each ensemble's part of the file, as if it were a file of `monte_carlo`."""
        if "groups" not in self.header:
            return [self]
        return [
            Contents(self.step, MONTE_CARLO_VERSION, header, below(f"{index}/", self.arrays))
            for index, header in enumerate(self.header["groups"])
        ]


def below(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name[len(prefix) :]: array for name, array in arrays.items() if name.startswith(prefix)}


def local_path(path: Any) -> pathlib.Path:
    """Python would take a URL for the name of a local folder, which is lost with the machine."""
    # A cloud library's path may download its file when asked for a local name, so `str` is first.
    if _URL.search(name := str(path)) or _URL.search(name := _as_text(path)):
        raise ValueError(
            f"The checkpoint {name!r} is a URL, but a checkpoint must be a file. Give a path on a "
            "disk that outlives the machine, such as a network file system or a mounted bucket, or "
            "copy a local file to and from the URL yourself."
        )
    return pathlib.Path(name)


def read(path: pathlib.Path) -> Contents | None:
    """None if there is no file. A read that fails is tried again, as a network's faults pass."""
    for pause in _SECONDS_BEFORE_RETRIES:
        try:
            return _read_once(path)
        except OSError:
            time.sleep(pause)
    try:
        return _read_once(path)
    except OSError as error:
        raise unreadable(path, error) from error


def write(path: pathlib.Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """However this ends, `path` holds either what it held before, or all of the new contents."""
    version = FORMAT_VERSION if "groups" in header else MONTE_CARLO_VERSION
    header = {"format_version": version, **header, "arrays": list(arrays)}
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
        f"{path} exists, but is not a readable monte_carlo checkpoint, nor one of a sweep: it is "
        "damaged, or another kind of file. It is unchanged. Restore it from a copy, or give the "
        "path of a new file."
    )


def unreadable(path: pathlib.Path, error: OSError) -> OSError:
    return OSError(
        error.errno,
        f"The checkpoint {path} cannot be read just now ({error.strerror or error}). That is a "
        "fault of the file system or of permissions, and says nothing against the file, which is "
        "unchanged. Keep it, and repeat the call once it can be read.",
    )


def _as_text(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(
            f"A checkpoint must be the path of a file, such as 'run.npz'; got {path!r}."
        )
    return os.fsdecode(path)


def _read_once(path: pathlib.Path) -> Contents | None:
    """All bytes are read before any is parsed, since zipfile reports a failed read as damage."""
    try:
        content = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except IsADirectoryError as error:
        raise damaged(path) from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = json.loads(str(_member(archive, "header")))
            if (version := header["format_version"]) <= FORMAT_VERSION:
                arrays = {name: _member(archive, name) for name in _names(header, archive)}
                return Contents(int(header["step"]), version, header, arrays)
    except MemoryError:
        raise
    except Exception as error:  # For one flipped bit, zipfile raises any of a dozen kinds.
        if path.read_bytes() != content:
            raise OSError(errno.EIO, "two reads gave different bytes") from error
        raise damaged(path) from error
    raise ValueError(
        f"{path} has format version {version}, and this adagb2_jax reads versions up to "
        f"{FORMAT_VERSION}. Upgrade adagb2_jax."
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
