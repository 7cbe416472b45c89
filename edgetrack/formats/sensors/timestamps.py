"""The frame number and the timestamp of recorded sensor files, from names or a times file."""

import re
from collections.abc import Sequence
from datetime import datetime, timezone
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import median

from edgetrack.errors import InputError
from edgetrack.formats.text import read_text

_DATE = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)[ T_-](\d\d)[:-](\d\d)[:-](\d\d)(?:[.,-](\d+))?(?:Z|\+00:?00)?",
    re.ASCII | re.IGNORECASE,
)
_SECONDS = re.compile(r"[-+]?\d{1,20}(\.\d*)?(e[-+]?\d{1,2})?", re.ASCII | re.IGNORECASE)
_DECIMAL_NAME = re.compile(r"\D*(\d+\.\d+|\d{10}_\d{6,9})\D*", re.ASCII)
_COMMENT = re.compile(r"```|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #VALUE!
_TITLE = re.compile(r"(?!na[nt]\b)[^\W\d]", re.IGNORECASE)
_EPOCH_S = 10**8  # a larger number is a Unix time: no recording has this many frames
_LONGEST_STEP_S = 10  # a larger step suggests milliseconds: 100 FPS gives steps of 10


def file_number(path: Path) -> int | None:
    """The last number in the name."""
    numbers = re.findall("[0-9]+", path.stem)
    return int(numbers[-1]) if numbers else None


def numbered_files(folder: Path) -> list[Path]:
    """The folder's text files whose names are numbers, in numeric order."""
    files = [file for file in folder.glob("*.txt") if file.stem.isdecimal()]
    return sorted(files, key=lambda file: int(file.stem))


def file_times(paths: Sequence[Path], listing: Path | None = None) -> list[Decimal | None] | None:
    """Each file's time in seconds, or None if the files have only frame numbers.

    Times come from the names, else from `listing`, else from a timestamps.txt nearby.
    """
    named = [_time_in_name(path) for path in paths]
    if None not in named:
        return named
    folder = paths[0].parent
    nearby = [folder / "timestamps.txt"]
    if folder.name == "data":  # KITTI's layout
        nearby.append(folder.parent / "timestamps.txt")
    listing = listing or next((path for path in nearby if path.is_file()), None)
    return _assign_times(paths, _read_times(listing, len(paths))) if listing else None


def _time_in_name(path: Path) -> Decimal | None:
    if date := _DATE.search(path.stem):
        return _parse_time(date[0])
    if match := _DECIMAL_NAME.fullmatch(path.stem):
        return Decimal(match[1].replace("_", "."))
    number = file_number(path)
    return None if number is None or number < _EPOCH_S else _epoch_to_seconds(Decimal(number))


def _epoch_to_seconds(time: Decimal) -> Decimal:
    """Convert a Unix time to seconds. Its magnitude tells milli-, micro- or nanoseconds."""
    while time >= 1000 * _EPOCH_S:
        time /= 1000
    return time


def _read_times(path: Path, files: int) -> list[Decimal | None]:
    """A time for each line, and None for a blank one, which is how KITTI marks a lost file."""
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = [(place, " ".join(line.split()).strip('";, ')) for place, line in numbered]
    lines = _without_title([line for line in lines if not _COMMENT.match(line[1])], files)
    times = [_parse_time(text) for _, text in lines]
    for (place, text), time in zip(lines, times, strict=True):
        if text and time is None:
            raise InputError(
                f"{path}, line {place}: {text[:40]!r} is not a time. Write seconds, or a date "
                "such as 2011-09-26 13:04:32.345, on each line."
            )
    while times and times[-1] is None:
        times.pop()
    known = [time for time in times if time is not None]
    if len(known) > 1:
        _check_units(path, known, lines[len(times) - 1][1])
    return times


def _check_units(path: Path, times: list[Decimal], last_line: str) -> None:
    if (step := median(later - earlier for earlier, later in pairwise(times))) >= _LONGEST_STEP_S:
        raise InputError(f"{path}: the times are {step:.3g} apart. Give them in seconds.")
    # "7,1520" may be two CSV columns (frame 7 and its time), or 7.152 seconds.
    consecutive = all(int(later) == int(earlier) + 1 for earlier, later in pairwise(times))
    if len(times) > 2 and consecutive and re.fullmatch(r"\d+,\d+", last_line):
        raise InputError(f"{path} seems to have two columns. Write only the time on each line.")


def _without_title(lines: list[tuple[int, str]], files: int) -> list[tuple[int, str]]:
    """Drop leading lines of text as a title, if enough lines remain for all the files."""
    start = next((row for row, (_, text) in enumerate(lines) if _parse_time(text) is not None), 0)
    top = [text for _, text in lines[:start] if text]
    enough = len(lines[start:]) - (not lines[-1][1] if lines else 0) >= files
    return lines[start:] if top and enough and all(map(_TITLE.match, top)) else lines


def _assign_times(
    paths: Sequence[Path], times: list[Decimal | None]
) -> list[Decimal | None] | None:
    """Each file's time, given the lines of a times file."""
    known = [time for time in times if time is not None]
    if not known:
        return None
    if len(known) == len(paths):
        return list(known)
    # Some files or times are missing, so match line numbers to file numbers.
    numbers, times = [file_number(path) for path in paths], _without_stray_blanks(times)
    highest = max(number or 0 for number in numbers)
    if 0 in numbers and len(known) == highest + 1:  # blank lines at the top are stray, too
        times = times[times.index(known[0]) :]
    first = int(0 not in numbers and highest == len(times))
    by_number = dict(enumerate(times, first))
    return [None if number is None else by_number.get(number) for number in numbers]


def _without_stray_blanks(times: list[Decimal | None]) -> list[Decimal | None]:
    """Keep a blank line as a lost file only if the times around it have a gap."""
    known = [(row, time) for row, time in enumerate(times) if time is not None]
    steps = sorted(later - earlier for (_, earlier), (_, later) in pairwise(known))
    if not steps or (period := steps[len(steps) // 4]) <= 0:
        return times
    kept = times[: known[0][0] + 1]
    for (row, earlier), (next_row, later) in pairwise(known):
        lost = min(next_row - row, round((later - earlier) / period)) - 1
        kept += [*[None] * lost, later]
    return kept


def _parse_time(text: str) -> Decimal | None:
    if _SECONDS.fullmatch(plain := text.replace(",", ".").replace("\u2212", "-")):
        return _epoch_to_seconds(Decimal(plain))
    if not (match := _DATE.fullmatch(text)):
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    try:
        date = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc)
    except ValueError:
        return None
    return int(date.timestamp()) + Decimal(f"0.{match[7] or 0}")
