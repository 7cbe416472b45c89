"""Reading users' text files, in whichever encoding and line ends they were saved."""

import codecs
import io
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path

from edgetrack.errors import InputError

MAX_BYTES = 256 * 2**20
_STREAMED_ABOVE, _MAX_STREAMED_LINE = 2**20, 2**26
UNREADABLE = "\ufffd"  # stands for a letter in an unknown code page

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")
# Western words have an accent here and there, or two together; other scripts have runs of them.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]")

log = logging.getLogger(__name__)


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark.

    Digits and keys are the same in every legacy code page. Other letters are read as Windows-1252,
    with a warning, where that gives Western words. Otherwise each is UNREADABLE, which does no harm
    in a comment or a title; a caller that uses such text must refuse it.
    """
    path = Path(path)
    text = _decode(path, _read_bytes(path, max_bytes))
    # Files joined with `cat` keep their byte-order marks; those joined with `copy` end in Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{path} is not a text file: line {line} holds binary data. Save it as plain text."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def text_lines(path: Path) -> Iterator[str]:
    """As `read_text`, line by line. A large UTF-8 file is not held in memory, and has no limit."""
    if not (path.is_file() and path.stat().st_size > _STREAMED_ABOVE and _is_utf8_text(path)):
        yield from io.StringIO(read_text(path))
        return
    with path.open(encoding="utf-8-sig") as file:
        while line := file.readline(_MAX_STREAMED_LINE):
            yield line


def _is_utf8_text(path: Path) -> bool:
    try:
        with path.open(encoding="utf-8") as file:
            while chunk := file.read(2**20):
                if "\0" in chunk:
                    return False
    except (UnicodeDecodeError, OSError):
        return False
    return True


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a text file.")
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            data = bytearray()
            # A pipe reports no size, so the reading is bounded as well.
            while not too_large and (chunk := file.read(2**20)):
                data += chunk
                too_large = len(data) > max_bytes
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if too_large:
        limit = f"{max_bytes / 2**20:g} MB" if max_bytes >= 2**20 else f"{max_bytes} bytes"
        raise InputError(
            f"{path} is larger than the limit of {limit}. Check that it is the right file."
        )
    return bytes(data)


def _decode(path: Path, data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    encoding = encoding or _detect_utf16(data[:4096])
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path} starts as {encoding.upper()} but breaks off at byte {error.start}. "
                "Save it again as UTF-8."
            ) from None
    if _NOT_WESTERN.search(data) or _UTF8_LETTER.search(data):
        return data.decode("ascii", errors="replace")
    text = data.decode("cp1252", errors="replace")
    if word := re.search(r"[A-Za-z]{0,20}[^\x00-\x7f\xa0]\w{0,20}", text):
        advice = "%s is not UTF-8, so it is read as Windows-1252. If %r is wrong, save it as UTF-8."
        log.warning(advice, path, word[0])
    return text


def _detect_utf16(start: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 has a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
