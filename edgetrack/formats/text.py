"""Users' text files, however their editor or spreadsheet saved them."""

import codecs
import os
import re
from pathlib import Path

from edgetrack.errors import InputError

__all__ = ["MAX_BYTES", "read_text"]

MAX_BYTES = 256 * 2**20

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark.

    Bytes that are neither Unicode nor marked as such are read as Windows-1252. Digits and keys
    are the same in every legacy code page, so only accented letters can come out differently.
    """
    path = Path(path)
    text = _decoded(path, _read_bytes(path, max_bytes))
    # Files joined with `cat` keep their marks; those joined with `copy` end in Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{path} is not a text file: line {line} holds binary data. Save it as plain text."
        )
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a text file.")
    try:
        with path.open("rb") as file:
            # A pipe reports no size, so the read is bounded as well.
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            data = b"" if too_large else file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if too_large or len(data) > max_bytes:
        limit = f"{max_bytes / 2**20:g} MB" if max_bytes >= 2**20 else f"{max_bytes} bytes"
        raise InputError(
            f"{path} is larger than the limit of {limit}. Check that it is the right file."
        )
    return data


def _decoded(path: Path, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding := encoding or _unmarked_utf16(data[:4096]):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{path} starts as {encoding.upper()} but breaks off at byte {error.start}. "
                "Save it again as UTF-8."
            ) from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _unmarked_utf16(start: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 has a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
