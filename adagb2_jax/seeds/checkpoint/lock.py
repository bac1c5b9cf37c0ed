"""One writer for each checkpoint. The system holds the lock, so it ends with its process."""

import contextlib
import errno
import os
import pathlib
import sys
import warnings
from collections.abc import Iterator

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


class InUse(RuntimeError):
    """Another run holds the lock."""


@contextlib.contextmanager
def locked(path: pathlib.Path) -> Iterator[bool]:
    """Locks a file beside `path`, since each save replaces that one. Yields whether it could."""
    side, is_locked = path.with_name(path.name + ".lock"), False
    while not is_locked:
        descriptor = os.open(side, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES, errno.EDEADLK):
                os.close(descriptor)
                raise InUse(
                    f"{path} is in use by another monte_carlo run or sweep, which is still going. "
                    "Wait for it, stop it, or give another checkpoint path."
                ) from None
            warnings.warn(
                f"{path} cannot be locked on this file system ({error.strerror}). The run goes on; "
                "see to it that no other run uses this path at the same time.",
                RuntimeWarning,
                stacklevel=1,
            )
            break
        # The last holder may have deleted the file between our opening it and our locking it.
        if not (is_locked := _is_at(descriptor, side)):
            os.close(descriptor)
    try:
        yield is_locked
    finally:
        with contextlib.suppress(OSError), open(descriptor, "rb") as file:
            if _is_at(descriptor, side):
                if sys.platform == "win32":  # It deletes no file that is open, here or elsewhere.
                    file.close()
                side.unlink()


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_at(descriptor: int, side: pathlib.Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), side.stat())
    except FileNotFoundError:
        return False
