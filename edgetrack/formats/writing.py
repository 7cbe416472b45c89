"""Writing files so that a crash, a power cut, a full disk or a second run cannot corrupt them."""

import errno
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from io import FileIO
from pathlib import Path
from tempfile import TemporaryFile
from time import monotonic

from edgetrack.errors import InputError
from edgetrack.formats.rotation import (
    FileRotator,
    is_stream,
    resolve_links,
    size_if_same,
    warn_of_reopening,
)

_SYNC_EVERY_S = 5.0

# POSIX locks do not exclude the process that holds them, so this set does. It includes the process
# ID, because a fork does not inherit the locks.
_held_locks: set[tuple[int, Path]] = set()
_held_locks_mutex = threading.Lock()


class LineFile:
    """A text file whose writes are unbuffered, and either complete or rolled back.

    Old content stays until the first `write`. Then it is rotated if there is a `rotator`, or else
    discarded. The file is reopened if another program moves, removes or empties it.
    """

    def __init__(self, path: Path, header: str = "", rotator: FileRotator | None = None) -> None:
        self._path, self._header, self._rotator = path, header, rotator
        self._absolute = path.absolute()  # the program may change its working folder
        self._file: FileIO | None = None
        self._is_stream, self._period = is_stream(path), 0
        self._size, self._synced = 0, monotonic()
        if self._is_stream or not path.exists():
            self.write("")

    def write(self, lines: str) -> None:
        try:
            file = self._current_file()
            data = (lines if self._size else self._header + lines).encode(errors="replace")
            self._append(file, data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None
        if data and monotonic() - self._synced > _SYNC_EVERY_S:
            self._synced = monotonic()
            with suppress(OSError):
                os.fsync(file.fileno())

    def _current_file(self) -> FileIO:
        if self._file is None:
            return self._open(truncate=True)
        if self._is_stream:
            return self._file
        size = size_if_same(self._absolute, self._opened)
        if size is None or size < self._size:
            warn_of_reopening(self._path)
            return self._open(truncate=False)
        self._size = size
        if self._rotator and self._rotator.period() != self._period:
            return self._open(truncate=True)
        return self._file

    def _open(self, truncate: bool) -> FileIO:
        self.close()
        self._absolute.parent.mkdir(parents=True, exist_ok=True)
        if truncate and self._rotator:
            self._rotator.rotate(self._absolute)
            self._period = self._rotator.period()
        # Appending, because writing at our own offset would fill an emptied file with zeros.
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | (os.O_TRUNC if truncate else 0)
        self._file = FileIO(os.open(self._absolute, flags | getattr(os, "O_BINARY", 0), 0o666), "w")
        self._opened = os.fstat(self._file.fileno())
        self._size = 0 if truncate else self._opened.st_size
        return self._file

    def _append(self, file: FileIO, data: bytes) -> None:
        written = 0
        try:
            while written < len(data):
                written += file.write(data[written:])
        except OSError:
            with suppress(OSError):  # a device or a pipe cannot be truncated
                file.truncate(os.fstat(file.fileno()).st_size - written)
            raise
        self._size += written

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None


def write_atomically(path: Path, content: str | bytes | Iterable[str]) -> None:
    """The file holds either what it held before or all of `content`. Text is written as UTF-8."""
    parts = [content] if isinstance(content, str | bytes) else content
    data = (part.encode(errors="replace") if isinstance(part, str) else part for part in parts)
    try:
        if is_stream(path):
            _write(path, data)  # a rename would replace the device or pipe itself
        else:
            _replace(resolve_links(path), data)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _write(path: Path, data: Iterable[bytes]) -> None:
    with path.open("wb") as file:
        file.writelines(data)


def _replace(path: Path, data: Iterable[bytes]) -> None:
    partial = path.with_name(f".{os.urandom(8).hex()}.partial")
    try:
        _write(partial, data)
        sync(partial)
        with suppress(OSError):  # there may be no earlier file, or no modes on this file system
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Call before renaming a new file: a power cut could keep the rename and lose the content."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def check_writable(path: Path) -> None:
    """Missing folders are fine, as long as they can be made."""
    try:
        if path.is_dir():
            raise InputError(f"The output {path} is a folder. Give a file's name.")
        if path.is_file():
            os.close(os.open(path, os.O_WRONLY))
        elif not path.exists():
            nearest = next(folder for folder in path.absolute().parents if folder.exists())
            TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def csv_cell(text: str) -> str:
    """On one line, quoted where needed, and never taken for a formula by a spreadsheet."""
    text = " ".join(text.split())
    if text.startswith(("=", "+", "-", "@")):
        text = f"'{text}"
    if any(mark in text for mark in ',;"'):
        return '"{}"'.format(text.replace('"', '""'))
    return text


@contextmanager
def lock_output(path: Path) -> Iterator[None]:
    """Lock an output against other runs, with a hidden file beside it: outputs get replaced."""
    if is_stream(path):
        yield
        return
    file, owner = resolve_links(path), os.getpid()
    lock = file.with_name(f".edgetrack-{sha256(os.fsencode(file.name)).hexdigest()[:16]}.lock")
    with _held_locks_mutex:
        if (owner, lock) in _held_locks:
            raise _in_use_error(path)
        descriptor = _acquire_lock(lock, path)
        _held_locks.add((owner, lock))
    try:
        yield
    finally:
        if os.getpid() == owner and descriptor is not None:
            with suppress(OSError):
                if size_if_same(lock, os.fstat(descriptor)) is not None:
                    lock.unlink()
            os.close(descriptor)
        _held_locks.discard((owner, lock))


def _acquire_lock(lock: Path, path: Path) -> int | None:
    """The lock's file descriptor, or None if locking is impossible, as in a read-only folder."""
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
                raise _in_use_error(path) from None
            return None
        if size_if_same(lock, os.fstat(descriptor)) is not None:
            return descriptor
        os.close(descriptor)  # its last holder removed it in the meantime


def _in_use_error(path: Path) -> InputError:
    return InputError(f"Another run is writing {path}. End that run, or choose another name.")
