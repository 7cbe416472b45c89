"""The number and the time of each file that a sensor recorded."""

import re
from collections.abc import Sequence
from datetime import datetime, timezone
from decimal import Decimal
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.formats.text import read_text

_DATE = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)[ T_-](\d\d)[:-](\d\d)[:-](\d\d)(?:[.,-](\d+))?Z?", re.ASCII
)
_SECONDS = re.compile(r"[-+]?\d{1,20}(\.\d*)?(e[-+]?\d{1,2})?", re.ASCII | re.IGNORECASE)
_DECIMAL_NAME = re.compile(r"\D*(\d+\.\d+|\d{10}_\d{6,9})\D*", re.ASCII)
_EPOCH_S = 10**8  # no recording has this many frames, so a larger number is a clock's


def file_number(path: Path) -> int | None:
    """The last number in the name."""
    numbers = re.findall("[0-9]+", path.stem)
    return int(numbers[-1]) if numbers else None


def file_times(paths: Sequence[Path], listing: Path | None = None) -> list[Decimal | None] | None:
    """Seconds, from the names or from a list of times; None if the files have only numbers.

    The list is `listing`, or a timestamps.txt in or beside the files' folder.
    """
    named = [_time_in_name(path) for path in paths]
    if None not in named:
        return named
    folder = paths[0].parent
    nearby = [folder / "timestamps.txt"]
    if folder.name == "data":  # KITTI's layout
        nearby.append(folder.parent / "timestamps.txt")
    listing = listing or next((path for path in nearby if path.is_file()), None)
    return _listed_times(paths, listing) if listing else None


def _time_in_name(path: Path) -> Decimal | None:
    if date := _DATE.search(path.stem):
        return _seconds(date[0])
    if match := _DECIMAL_NAME.fullmatch(path.stem):
        return Decimal(match[1].replace("_", "."))
    number = file_number(path)
    if number is None or number < _EPOCH_S:
        return None
    seconds = Decimal(number)
    while seconds >= 1000 * _EPOCH_S:  # milli-, micro- or nanoseconds
        seconds /= 1000
    return seconds


def _listed_times(paths: Sequence[Path], listing: Path) -> list[Decimal | None] | None:
    times = []
    for place, line in enumerate(read_text(listing).rstrip().split("\n"), 1):
        times.append(_seconds(text := line.strip().strip('";')))
        if text and times[-1] is None:
            raise InputError(
                f"{listing}, line {place}: {text[:40]!r} is not a time. Write seconds, or a date "
                "such as 2011-09-26 13:04:32.345, on each line."
            )
    given = [time for time in times if time is not None]
    numbers = [file_number(path) for path in paths]
    if not given:
        return None
    if len(given) == len(paths):
        return list(given)
    if len(given) <= len(times) // 2 + 1 and not any(times[1::2]):  # a blank row after each line
        times = times[::2]
    # Otherwise files or times are missing, and line N belongs to the file numbered N.
    return [times[n] if n is not None and n < len(times) else None for n in numbers]


def _seconds(text: str) -> Decimal | None:
    if _SECONDS.fullmatch(plain := text.replace(",", ".")):
        return Decimal(plain)
    if not (match := _DATE.fullmatch(text)):
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    try:
        date = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc)
    except ValueError:
        return None
    return int(date.timestamp()) + Decimal(f"0.{match[7] or 0}")
