"""One run at a time writes to a path."""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.formats.saving.keeping import is_stream, real, size_if_same

# A POSIX lock ends with its process and is not inherited by a fork, but it does not keep out the
# process that holds it.
_held: set[tuple[int, Path]] = set()
_changing = threading.Lock()


@contextmanager
def claim(path: Path) -> Iterator[None]:
    """The lock is a hidden file beside the output, since the output itself gets replaced."""
    if is_stream(path):
        yield
        return
    file, owner = real(path), os.getpid()
    lock = file.with_name(f".edgetrack-{sha256(os.fsencode(file.name)).hexdigest()[:16]}.lock")
    with _changing:
        if (owner, lock) in _held:
            raise _in_use(path)
        descriptor = _lock(lock, path)
        _held.add((owner, lock))
    try:
        yield
    finally:
        if os.getpid() == owner and descriptor is not None:
            with suppress(OSError):
                if size_if_same(lock, os.fstat(descriptor)) is not None:
                    lock.unlink()
            os.close(descriptor)
        _held.discard((owner, lock))


def _lock(lock: Path, path: Path) -> int | None:
    """None where there are no locks, as in a folder that is not ours to write in."""
    if sys.platform == "win32":
        return None
    while True:
        try:
            lock.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError:
            return None
        try:
            os.lockf(descriptor, os.F_TLOCK, 0)
        except OSError as error:
            os.close(descriptor)
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise _in_use(path) from None
            return None
        if size_if_same(lock, os.fstat(descriptor)) is not None:
            return descriptor
        os.close(descriptor)  # its last holder removed it in the meantime


def _in_use(path: Path) -> InputError:
    return InputError(f"Another run is writing {path}. End that run, or choose another name.")
