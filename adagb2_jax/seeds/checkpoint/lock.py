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

    _TAKEN = errno.EACCES, errno.EDEADLOCK

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _release(descriptor: int, side: pathlib.Path) -> None:
        # Windows deletes no open file, so this cannot take the file from its next holder.
        os.close(descriptor)
        with contextlib.suppress(OSError):
            side.unlink()

else:
    import fcntl

    _TAKEN = errno.EAGAIN, errno.EACCES

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(descriptor: int, side: pathlib.Path) -> None:
        with contextlib.suppress(OSError):
            if _is_at(descriptor, side):
                side.unlink()
        os.close(descriptor)


@contextlib.contextmanager
def locked(path: pathlib.Path) -> Iterator[bool]:
    """Locks a file beside `path`, since each save replaces that one. Yields whether it could."""
    side = path.with_name(path.name + ".lock")
    while True:
        descriptor = os.open(side, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in _TAKEN:
                os.close(descriptor)
                raise RuntimeError(
                    f"{path} is in use by another monte_carlo run, which is still going. Wait for "
                    "it, stop it, or give another checkpoint path."
                ) from None
            _release(descriptor, side)
            warnings.warn(
                f"{path} cannot be locked on this file system ({error.strerror}). The run goes on; "
                "see to it that no other run uses this path at the same time.",
                RuntimeWarning,
                stacklevel=1,
            )
            break
        # The last holder may have deleted the file between our opening it and our locking it.
        if _is_at(descriptor, side):
            try:
                yield True
            finally:
                _release(descriptor, side)
            return
        os.close(descriptor)
    yield False


def _is_at(descriptor: int, side: pathlib.Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), side.stat())
    except FileNotFoundError:
        return False
