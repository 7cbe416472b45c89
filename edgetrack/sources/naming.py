"""Which of a folder's images are its frames, and in what order, going by their names."""

import logging
import re
from collections import Counter
from decimal import Decimal
from pathlib import Path

log = logging.getLogger(__name__)

VIDEO_SUFFIXES = {
    *(".264", ".265", ".3g2", ".3gp", ".asf", ".avi", ".dav", ".f4v", ".flv", ".h264", ".h265"),
    *(".hevc", ".m2ts", ".m2v", ".m4v", ".mjpeg", ".mjpg", ".mkv", ".mov", ".mp4", ".mpeg"),
    *(".mpg", ".mts", ".mxf", ".ogv", ".ts", ".vob", ".webm", ".wmv", ".y4m"),
}
_NUMBER = re.compile(r"([0-9]+)")
_LAST_NUMBER = re.compile(r"(.*?)([0-9]+(?:\.[0-9]+)?)(\D*)")
_NUMBERS = re.compile(r"[0-9]+(?:\.[0-9]+)*")
_TWELVE_HOURS = re.compile(r"\b([0-9]{1,2})([.:_-][0-9]{2}[.:_-][0-9]{2})\s?([ap])m\b")
_COMPANION = re.compile(r"(.*?[0-9]\)?)[\s._-]+[^\W\d].*")  # `7_mask` or `7 - Copy`, of `7`


def frames_among(images: list[Path]) -> list[Path]:
    """Warns of those that it leaves out."""
    frames = _without_odd_ones(_without_companions(images))
    if strays := sorted(path.name for path in set(images) - set(frames)):
        listed = ", ".join(strays[:5]) + (f" and {len(strays) - 5} more" if strays[5:] else "")
        log.warning("Skipping images that, by their names, are not frames: %s", listed)
    return _by_seconds(frames) or sorted(frames, key=natural_order)


def _stem(path: Path) -> str:
    """In lower case, and with a screenshot's `1.05.00 PM` as `13.05.00`."""

    def on_24_hours(time: re.Match[str]) -> str:
        return f"{int(time[1]) % 12 + 12 * (time[3] == 'p')}{time[2]}"

    return _TWELVE_HOURS.sub(on_24_hours, path.stem.casefold())


def _without_companions(paths: list[Path]) -> list[Path]:
    """A frame's copy, its mask, or the same frame in another format is not a further frame."""
    suffixes = Counter(path.suffix.lower() for path in paths)
    by_stem: dict[str, Path] = {}
    for path in sorted(paths, key=lambda path: (-suffixes[path.suffix.lower()], path.name)):
        by_stem.setdefault(path.stem, path)

    def is_companion(stem: str) -> bool:
        found = _COMPANION.fullmatch(stem)
        return found is not None and found[1] in by_stem

    return [path for stem, path in by_stem.items() if not is_companion(stem)]


def _without_odd_ones(paths: list[Path]) -> list[Path]:
    """Among numbered frames, a cover picture is not a frame. A second numbered run is kept."""
    patterns = {path: _NUMBERS.sub("#", _stem(path)) for path in paths}
    counts = Counter(patterns.values())
    usual, count = counts.most_common(1)[0]
    if "#" not in usual or count < max(2, len(paths) * 0.6):
        return paths
    kept = {pattern for pattern, times in counts.items() if times > 2}
    kept |= {usual, usual.removesuffix(" (#)")}  # `shot` is saved before `shot (1)`
    return [path for path in paths if patterns[path] in kept]


def _by_seconds(paths: list[Path]) -> list[Path] | None:
    """In order, if the names differ only in a number such as 0.25, which comes before 0.5."""
    names = {path: found for path in paths if (found := _LAST_NUMBER.fullmatch(_stem(path)))}
    if len(names) < len(paths) or len({(name[1], name[3]) for name in names.values()}) > 1:
        return None
    if _counts_after_the_point([name[2] for name in names.values()]):
        return None
    return sorted(paths, key=lambda path: (Decimal(names[path][2]), path.name))


def _counts_after_the_point(numbers: list[str]) -> bool:
    """As in `2.9`, `2.10`, `2.11`."""
    wholes, _, fractions = zip(*(number.partition(".") for number in numbers), strict=True)
    if len(set(wholes)) > 1 or not all(fractions):
        return False
    counters = sorted(map(int, fractions))
    return counters == list(range(counters[0], counters[0] + len(counters)))


def natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = _NUMBER.split(_stem(path))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path.name
