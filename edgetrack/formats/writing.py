"""Writing text so that a crash, a power cut or a full disk leaves only whole lines."""

import os
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from time import monotonic

from edgetrack.errors import InputError

_SYNC_EVERY_S = 5.0


class LineFile:
    """Starts afresh. Each `write` goes to the system at once, whole or not at all."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("wb", buffering=0)
        self._path, self._size, self._synced = path, 0, monotonic()

    def write(self, lines: str) -> None:
        data = lines.encode(errors="replace")
        try:
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
        except OSError as error:
            with suppress(OSError):  # a device or a pipe cannot be cut back
                self._file.truncate(self._size)
                self._file.seek(self._size)
            raise OSError(error.errno, error.strerror, str(self._path)) from None
        self._size += written
        if monotonic() - self._synced > _SYNC_EVERY_S:
            self._synced = monotonic()
            with suppress(OSError):
                os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def write_atomically(path: Path, content: str | bytes) -> None:
    """The file holds either what it held before or all of `content`. Text is written as UTF-8."""
    data = content.encode(errors="replace") if isinstance(content, str) else content
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(data)  # a rename would replace the device or pipe itself
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _replace(path: Path, data: bytes) -> None:
    partial = path.with_name(f".{os.urandom(8).hex()}.partial")
    try:
        partial.write_bytes(data)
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
