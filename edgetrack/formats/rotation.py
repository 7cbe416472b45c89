"""Rotating output files: renaming their old content with a date, and deleting it later."""

import logging
import os
import re
import shutil
import stat
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, count
from pathlib import Path
from time import gmtime, localtime, monotonic, strftime, time

log = logging.getLogger(__name__)

_DATE = "%Y-%m-%dT%H-%M-%SZ"
_DATED = r"\.\d{4}-\d\d-\d\dT\d\d-\d\d-\d\dZ(_\d+)?"
_DESCRIPTORS = re.compile(r"/dev/fd|/proc/.*/fd")
_CLEANUP_EVERY_S = 10.0
_MAX_STEM_BYTES = 200
_MAX_SYMLINKS = 40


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
        self._paths.add(file := resolve_links(path))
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
        log.info("Kept the earlier %s as %s", path, rotated.name)

    def _delete_old(self) -> None:
        """Delete rotated files that exceed the age or size limit, oldest first."""
        self._cleanup_due = monotonic() + _CLEANUP_EVERY_S
        if not (self.keep_days or self.max_gb):
            return
        earlier = sorted(chain.from_iterable(map(_rotated_files, self._paths)))
        total = sum(size for _, size, _ in earlier) + sum(map(_size, self._paths))
        limit = 1e9 * (self.max_gb or float("inf"))
        for written, size, file in earlier:
            if total > limit or (self.keep_days and time() - written > 86_400 * self.keep_days):
                with suppress(OSError):
                    file.unlink()
                    total -= size
                    log.info("Deleted %s, by the rollover limits.", file)
        if total > limit and not self._warned:
            self._warned = True
            log.warning("The files in use exceed rollover.max_gb. Set a shorter rollover.every.")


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
    """The modification time, size and path of each rotated version of `file`."""
    pattern = re.compile(re.escape(_stem(file)) + _DATED + re.escape(file.suffix))
    found = []
    with suppress(OSError):  # someone may be clearing the folder
        for path in map(file.with_name, filter(pattern.fullmatch, os.listdir(file.parent))):
            if stat.S_ISREG((status := path.lstat()).st_mode):
                found.append((status.st_mtime, status.st_size, path))
    return found


def size_if_same(path: Path, opened: os.stat_result) -> int | None:
    """The file's size, or None if `path` no longer refers to the file that was opened."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if os.path.samestat(now := os.stat(path), opened):
            return now.st_size
    return None


def warn_of_reopening(path: Path) -> None:
    log.warning("%s was moved, removed or emptied, and is opened again.", path)
