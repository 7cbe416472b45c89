"""The number and the time of each file that a sensor recorded."""

import re
from bisect import bisect_left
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
_EPOCH_S = 10**8  # no recording has this many frames, so a larger number is a clock's
_LONGEST_STEP_S = 10  # between lines; 100 FPS in milliseconds reaches it


class TimedFiles:
    """Files in the order of their times. Those without a time are left out."""

    def __init__(self, files: Sequence[Path]) -> None:
        times = file_times(files) or [None] * len(files)
        timed = sorted((t, file) for t, file in zip(times, files, strict=True) if t is not None)
        self.times, self.files = [time for time, _ in timed], [file for _, file in timed]

    def nearest(self, time: Decimal, within_s: float) -> Path | None:
        after = bisect_left(self.times, time)
        around = range(max(after - 1, 0), min(after + 1, len(self.times)))
        best = min(around, key=lambda place: abs(self.times[place] - time), default=None)
        if best is None or abs(self.times[best] - time) > within_s:
            return None
        return self.files[best]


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
    return _matched(paths, _read_listing(listing, len(paths))) if listing else None


def _time_in_name(path: Path) -> Decimal | None:
    if date := _DATE.search(path.stem):
        return _seconds(date[0])
    if match := _DECIMAL_NAME.fullmatch(path.stem):
        return Decimal(match[1].replace("_", "."))
    number = file_number(path)
    return None if number is None or number < _EPOCH_S else _clock_seconds(Decimal(number))


def _clock_seconds(time: Decimal) -> Decimal:
    """A clock's time is so large that its size shows milli-, micro- or nanoseconds."""
    while time >= 1000 * _EPOCH_S:
        time /= 1000
    return time


def _read_listing(path: Path, files: int) -> list[Decimal | None]:
    """A time for each line, and None for a blank one, which is how KITTI marks a lost file."""
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = [(place, " ".join(line.split()).strip('";, ')) for place, line in numbered]
    lines = _without_title([line for line in lines if not _COMMENT.match(line[1])], files)
    times = [_seconds(text) for _, text in lines]
    for (place, text), time in zip(lines, times, strict=True):
        if text and time is None:
            raise InputError(
                f"{path}, line {place}: {text[:40]!r} is not a time. Write seconds, or a date "
                "such as 2011-09-26 13:04:32.345, on each line."
            )
    while times and times[-1] is None:
        times.pop()
    given = [time for time in times if time is not None]
    if len(given) > 1:
        _check_units(path, given, lines[len(times) - 1][1])
    return times


def _check_units(path: Path, times: list[Decimal], last_line: str) -> None:
    if (step := median(later - earlier for earlier, later in pairwise(times))) >= _LONGEST_STEP_S:
        raise InputError(f"{path}: the times are {step:.3g} apart. Give them in seconds.")
    # "7,1520" is frame 7 with its time, as a CSV has it, or else 7.152 seconds.
    counted = all(int(later) == int(earlier) + 1 for earlier, later in pairwise(times))
    if len(times) > 2 and counted and re.fullmatch(r"\d+,\d+", last_line):
        raise InputError(f"{path} seems to have two columns. Write only the time on each line.")


def _without_title(lines: list[tuple[int, str]], files: int) -> list[tuple[int, str]]:
    """Words at the top are a title or a header, unless they stand where a file's time should."""
    start = next((row for row, (_, text) in enumerate(lines) if _seconds(text) is not None), 0)
    top = [text for _, text in lines[:start] if text]
    enough = len(lines[start:]) - (not lines[-1][1] if lines else 0) >= files
    return lines[start:] if top and enough and all(map(_TITLE.match, top)) else lines


def _matched(paths: Sequence[Path], times: list[Decimal | None]) -> list[Decimal | None] | None:
    """Each file's time."""
    given = [time for time in times if time is not None]
    if not given:
        return None
    if len(given) == len(paths):
        return list(given)
    # Files or times are missing, so a line belongs to the file of its number.
    numbers, times = [file_number(path) for path in paths], _without_stray_blanks(times)
    highest = max(number or 0 for number in numbers)
    if 0 in numbers and len(given) == highest + 1:  # blank lines at the top are stray, too
        times = times[times.index(given[0]) :]
    first = int(0 not in numbers and highest == len(times))
    by_number = dict(enumerate(times, first))
    return [None if number is None else by_number.get(number) for number in numbers]


def _without_stray_blanks(times: list[Decimal | None]) -> list[Decimal | None]:
    """A blank line stands for a lost file only where the times around it leave room for one."""
    given = [(row, time) for row, time in enumerate(times) if time is not None]
    steps = sorted(later - earlier for (_, earlier), (_, later) in pairwise(given))
    if not steps or (period := steps[len(steps) // 4]) <= 0:
        return times
    kept = times[: given[0][0] + 1]
    for (row, earlier), (next_row, later) in pairwise(given):
        lost = min(next_row - row, round((later - earlier) / period)) - 1
        kept += [*[None] * lost, later]
    return kept


def _seconds(text: str) -> Decimal | None:
    if _SECONDS.fullmatch(plain := text.replace(",", ".").replace("\u2212", "-")):
        return _clock_seconds(Decimal(plain))
    if not (match := _DATE.fullmatch(text)):
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    try:
        date = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc)
    except ValueError:
        return None
    return int(date.timestamp()) + Decimal(f"0.{match[7] or 0}")
