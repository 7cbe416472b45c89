"""Writing users' files: rotating old ones, and leaving them whole after a crash or a full disk."""

import errno
import logging
import os
import re
import shutil
import stat
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from hashlib import sha256
from io import FileIO
from itertools import chain, count
from pathlib import Path
from tempfile import TemporaryFile
from time import gmtime, localtime, monotonic, strftime, time

from edgetrack.errors import InputError
from edgetrack.formats.retention import DAY_S, UNSET_BEFORE_S, Retention, uptime_s

log = logging.getLogger(__name__)

_DATE = "%Y-%m-%dT%H-%M-%SZ"
_DATED = r"\.\d{4}-\d\d-\d\dT\d\d-\d\d-\d\dZ(_\d+)?"
_DESCRIPTORS = re.compile(r"/dev/fd|/proc/.*/fd")
_CLEANUP_EVERY_S = 10.0
_MAX_STEM_BYTES = 200
_MAX_SYMLINKS = 40
_SYNC_EVERY_S = 5.0

# POSIX locks do not exclude the process that holds them, so this set does. It includes the process
# ID, because a fork does not inherit the locks.
_held_locks: set[tuple[int, Path]] = set()
_held_locks_mutex = threading.Lock()


def is_stream(path: Path) -> bool:
    """Whether this is a pipe, a device or /dev/stdout (even if redirected to a file)."""
    for _ in range(_MAX_SYMLINKS):
        if _DESCRIPTORS.fullmatch(os.path.realpath(path.parent)):
            return True
        if not path.is_symlink():
            break
        path = path.parent / os.readlink(path)
    return path.exists() and not path.is_file()


def resolve_links(path: Path) -> Path:
    """Resolve symlinks, so that a link stays in place when its target is moved or replaced."""
    return Path(os.path.realpath(path))


@dataclass
class FileRotator:
    """Rotates the output files of live sources. The limits apply to all files together."""

    every_s: int | None = None
    keep_days: float | None = None
    max_gb: float | None = None
    _paths: set[Path] = field(default_factory=set)
    _cleanup_due: float = 0.0
    _warned: bool = False
    _rotated_at: dict[Path, float] = field(default_factory=dict)  # this run's files, by uptime

    def __post_init__(self) -> None:
        self._retention = Retention(self.keep_days or 0, "rollover.keep_days")

    def period(self) -> int:
        """The number of the current rotation period, which is aligned with the local clock."""
        if monotonic() >= self._cleanup_due:
            self._delete_old()
        now = time()
        return int(now + localtime(now).tm_gmtoff) // self.every_s if self.every_s else 0

    def rotate(self, path: Path, copy: bool = False) -> None:
        """Move the file's content to a dated name. With `copy`, the file keeps it too."""
        if is_stream(path):
            return
        is_of_this_run = (file := resolve_links(path)) in self._paths
        self._paths.add(file)
        self._cleanup_due = 0.0
        if not (file.exists() and (status := file.stat()).st_size):
            return
        dated = f"{_stem(file)}.{strftime(_DATE, gmtime(status.st_mtime))}"
        endings = chain([""], (f"_{number}" for number in count(2)))
        names = (file.with_name(f"{dated}{ending}{file.suffix}") for ending in endings)
        rotated = next(name for name in names if not os.path.lexists(name))
        try:
            if copy:
                shutil.copy2(file, rotated)
            else:
                _move(file, rotated, status.st_mode)
        except OSError as error:
            message = f"its earlier content cannot be set aside ({error.strerror}). Move it away."
            raise OSError(error.errno, message, str(path)) from None
        if is_of_this_run and (self.keep_days or self.max_gb):
            self._rotated_at[rotated] = uptime_s()
        log.info("Kept the earlier %s as %s", path, rotated.name)

    def _delete_old(self) -> None:
        """Delete rotated files that exceed the age or size limit, oldest first."""
        self._cleanup_due = monotonic() + _CLEANUP_EVERY_S
        if not (self.keep_days or self.max_gb):
            return
        self._mend_dates()
        earlier = sorted(chain.from_iterable(map(_rotated_files, self._paths)))
        cutoff = self._retention.cutoff_s(each[0] for each in earlier) if self.keep_days else -1
        expired = sum(written < cutoff for written, _, _ in earlier)
        self._retention.warn_if_most("earlier files", expired, len(earlier))
        total = sum(size for _, size, _ in earlier) + sum(map(_size, self._paths))
        limit = 1e9 * (self.max_gb or float("inf"))
        for index, (_, size, file) in enumerate(earlier):
            if total > limit or index < expired:
                with suppress(OSError):
                    file.unlink()
                    total -= size
                    log.info("Deleted %s, by the rollover limits.", file)
        if total > limit and not self._warned:
            self._warned = True
            log.warning("The files in use exceed rollover.max_gb. Set a shorter rollover.every.")

    def _mend_dates(self) -> None:
        """Move the modification times of this run's files along with a clock that was set."""
        for file, rotated_at in list(self._rotated_at.items()):
            written = time() - (uptime_s() - rotated_at)
            try:
                if abs(file.stat().st_mtime - written) > DAY_S and written > UNSET_BEFORE_S:
                    os.utime(file, (written, written))
            except OSError:
                del self._rotated_at[file]


def _move(file: Path, rotated: Path, mode: int) -> None:
    try:
        file.rename(rotated)
    except OSError:  # a file that is mounted into a container cannot be renamed
        shutil.copy2(file, rotated)
        os.truncate(file, 0)
    else:
        file.touch()
        with suppress(OSError):  # not every file system has modes
            file.chmod(mode)


def _stem(file: Path) -> str:
    return os.fsdecode(os.fsencode(file.stem)[:_MAX_STEM_BYTES])


def _size(file: Path) -> int:
    with suppress(OSError):
        return file.stat().st_size
    return 0


def _rotated_files(file: Path) -> list[tuple[float, int, Path]]:
    """The time of writing, size and path of each rotated version of `file`."""
    pattern = re.compile(re.escape(_stem(file)) + _DATED + re.escape(file.suffix))
    found = []
    with suppress(OSError):  # someone may be clearing the folder
        for path in map(file.with_name, filter(pattern.fullmatch, os.listdir(file.parent))):
            if stat.S_ISREG((status := path.lstat()).st_mode):
                found.append((_written(path, status), status.st_size, path))
    return found


def _written(file: Path, status: os.stat_result) -> float:
    """A file from 1970 or the future ages from when it was first seen: its change time."""
    earliest = UNSET_BEFORE_S if (now := time()) > UNSET_BEFORE_S else 0
    if earliest <= status.st_mtime <= now + DAY_S:
        return status.st_mtime
    if earliest <= status.st_ctime <= now:
        return status.st_ctime
    with suppress(OSError):  # the same times, since the present clock may be the wrong one
        os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    return now


def size_if_same(path: Path, opened: os.stat_result) -> int | None:
    """The file's size, or None if `path` no longer refers to the file that was opened."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if os.path.samestat(now := os.stat(path), opened):
            return now.st_size
    return None


def warn_of_reopening(path: Path) -> None:
    log.warning("%s was moved, removed or emptied, and is opened again.", path)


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

    def prepare(self) -> bool:
        """Open, reopen or rotate the file if that is due. True if the next lines are its first."""
        self.write("")
        return self._size <= len(self._header.encode(errors="replace"))

    def extend_last_line(self, line: str, more: str) -> None:
        """Add to the end of the last line, if this is a plain file that ends with `line`."""
        data, file = line.encode(errors="replace"), self._file
        if self._is_stream or file is None or self._size < len(data):
            return
        if size_if_same(self._absolute, self._opened) == self._size:
            with self._absolute.open("r+b") as again:
                again.seek(self._size - len(data))
                if again.read() == data:
                    again.seek(-1, os.SEEK_END)
                    again.write(f"{more}\n".encode())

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


def write_atomically(
    path: Path, content: str | bytes | Iterable[str], private: bool = False
) -> None:
    """The file holds either what it held before or all of `content`. Text is written as UTF-8.

    Only its owner can read a `private` file.
    """
    parts = [content] if isinstance(content, str | bytes) else content
    data = (part.encode(errors="replace") if isinstance(part, str) else part for part in parts)
    try:
        if is_stream(path):
            with path.open("wb") as file:  # a rename would replace the device or pipe itself
                file.writelines(data)
        else:
            _replace(resolve_links(path), data, private)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _replace(path: Path, data: Iterable[bytes], private: bool) -> None:
    partial = path.with_name(f".{os.urandom(8).hex()}.partial")
    try:
        partial.touch(0o600 if private else 0o666, exist_ok=False)
        with partial.open("wb") as file:
            file.writelines(data)
        sync(partial)
        with suppress(OSError):  # there may be no earlier file, or no modes on this file system
            partial.chmod(0o600 if private else path.stat().st_mode)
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
