"""What the names of a recording's pieces tell: their order, their time of day and their camera."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timezone
from itertools import pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

from edgetrack.settings.section import iso_time
from edgetrack.sources.base import Source

_DATE_AND_TIME = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d|\d\d(?=\d{4}[-_]\d{6}(?!\d)))"
    r"[-_./]?(?P<month>[01]\d)[-_./]?(?P<day>[0-3]\d)(?:[-_.t /]{0,3}| at )"
    r"(?P<hour>[0-2]\d|(?<= )\d(?=[.:]))[-_.:h/]?(?P<minute>[0-5]\d)"
    r"(?:[-_.:m]?(?P<second>[0-5]\d)(?:\.?(?P<millis>\d{3}))?)?(?!\d)"
    r"(?:\s?(?P<half>[ap])m(?![a-z]))?(?P<zone>z(?![a-z])|\+[01]\d:?[0-5]\d(?!\d))?"
)
_EPOCH = re.compile(r"(?<!\d)(1\d{9})(?:\.?(\d{3}))?(?!\d)")
_GOPRO = re.compile(r"(?:gopr|g[hxsp](?P<chapter>\d\d))(?P<recording>\d{4})")
_DIGITS = re.compile(r"\d+")
_CAMERA = re.compile(r"(?<![a-z])(?:cam|camera|ch|channel|view|c)[-_ ]?\d{1,2}(?!\d)")
_PIECE_WORD = re.compile(r"part|piece|seg|chunk|chapter")
_DATED_FOLDERS = 4  # as in 2026/03/02/08/30.00.mp4


class NamedTime(NamedTuple):
    moment: datetime  # without a zone, unless the name has one
    resolution_s: float
    before: str  # the text on either side of it
    after: str


def time_in_name(path: Path) -> NamedTime | None:
    """The first date and time in the file's name, or else in its folders and name together."""
    stem = path.stem.lower()
    with_folders = "/".join([*path.absolute().parent.parts[-_DATED_FOLDERS:], stem]).lower()
    for text in (stem, with_folders):
        for found in _DATE_AND_TIME.finditer(text):
            if found.end() > len(text) - len(stem):  # a folder's time alone is not the file's
                with suppress(ValueError):
                    resolution_s = 0 if found["millis"] else 1 if found["second"] else 60
                    before, after = text[: found.start()], text[found.end() :]
                    return NamedTime(_moment(found), resolution_s, before, after)
        if epoch := _EPOCH.search(stem):
            moment = datetime.fromtimestamp(float(f"{epoch[1]}.{epoch[2] or 0}"), timezone.utc)
            return NamedTime(moment, 0 if epoch[2] else 1, *stem.split(epoch[0], 1))
    return None


def _moment(found: re.Match[str]) -> datetime:
    year, hour = found["year"].rjust(3, "0").rjust(4, "2"), int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    clock = f"{hour:02}:{found['minute']}:{found['second'] or '00'}.{found['millis'] or 0}"
    return iso_time(f"{year}-{found['month']}-{found['day']}T{clock}{found['zone'] or ''}")


def series_of(path: Path) -> str:
    """The name without what changes from piece to piece. A camera's number does not change."""
    stem = path.stem.lower()
    if _GOPRO.fullmatch(stem):
        return "gopro"
    cameras = _CAMERA.findall(stem) if len(_DIGITS.findall(stem)) > 1 else []
    return " ".join([_DIGITS.sub("#", re.sub(r"(?<=\d)\s?[ap]m\b", "", stem)), *cameras])


def order_keys(paths: Sequence[Path]) -> list[tuple[float, ...]] | None:
    """Sort keys, if the names are of one series. Equal keys leave the order open."""
    times = [time for path in paths if (time := time_in_name(path))]
    if len(times) == len(paths):
        zoned = [(at.replace(tzinfo=at.tzinfo or timezone.utc), after) for at, *_, after in times]
        return [(at.timestamp(), *_numbers(after)) for at, after in zoned]
    chapters = [found for path in paths if (found := _GOPRO.fullmatch(path.stem.lower()))]
    if len(chapters) == len(paths):
        return [(int(found["recording"]), int(found["chapter"] or 0)) for found in chapters]
    if len({(_DIGITS.sub("#", str(path.parent)), series_of(path)) for path in paths}) > 1:
        return None
    return [_numbers(str(path.with_suffix(""))) for path in paths]


def sorted_by_name(paths: Sequence[Path]) -> list[Path]:
    """As they are, if their names have no order."""
    keys = order_keys(paths)
    return [path for _, path in sorted(zip(keys, paths, strict=True))] if keys else list(paths)


def skips_a_number(one: Path, later: Path) -> bool:
    """Whether the names differ only in a counter, which goes up by more than 1."""
    numbers = zip(*order_keys([one, later]) or ((), ()), strict=False)
    steps = [after - before for before, after in numbers if after != before]
    return len(steps) == 1 and steps[0] > 1


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, _DIGITS.findall(text)))


def common_name(paths: Sequence[Path]) -> str:
    """What the names begin with, up to their time or counter. Otherwise, their folder's name."""
    stems = [path.stem for path in paths]
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*stems, strict=False))
    prefix = "".join(letters[0] for letters in shared).rstrip("0123456789")
    if time := time_in_name(paths[0]):
        prefix = prefix[: len(time.before.rpartition("/")[2])]
    if series_of(paths[0]) == "gopro" or not (prefix := prefix.rstrip("-_. (")):
        return Path(os.path.commonpath([path.resolve().parent for path in paths])).name or "joined"
    return prefix


def looks_like_series(videos: Sequence[Source]) -> bool:
    """Whether these opened videos seem to follow one another, and not to run side by side."""
    paths = [video.files[0] for video in videos]
    if len({(video.size, series_of(video.files[0])) for video in videos}) > 1:
        return False
    named = [time.moment.timestamp() for path in paths if (time := time_in_name(path))]
    created = [video.created_s for video in videos if video.created_s is not None]
    lengths_s = [(video.frame_count or 0) / video.frame_rate for video in videos]
    stem = paths[0].stem.lower()
    for starts_s in (named, created):
        if len(starts_s) == len(videos):
            spans = pairwise(sorted(zip(starts_s, lengths_s, strict=True)))
            if all(later - start > length / 2 for (start, length), (later, _) in spans):
                return True
            return bool(_PIECE_WORD.search(stem) or _GOPRO.fullmatch(stem))
    keys = order_keys(paths) or []
    is_camera = any(not _DIGITS.search(stem, found.end()) for found in _CAMERA.finditer(stem))
    return len(set(keys)) == len(paths) and len({p.stem for p in paths}) > 1 and not is_camera
