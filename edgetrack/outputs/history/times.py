"""Times as users write them, and the intervals into which a range is cut by the local clock."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from itertools import chain, count, pairwise
from time import time
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from edgetrack.errors import InputError
from edgetrack.outputs.history.database import SPAN_MS
from edgetrack.settings.section import iso_time, seconds_in

_HOUR_S, _DAY_S = 3600, 86_400
_MAX_INTERVALS = 200_000
_LONG_GAP_INTERVALS, _LONG_GAP_S = 10_000, 30 * _DAY_S  # a long gap exceeds both
_QUARTERS = f"""SELECT at_ms - at_ms % {SPAN_MS} FROM events WHERE at_ms BETWEEN ?1 AND ?2
    UNION SELECT from_ms FROM spans WHERE from_ms BETWEEN ?1 AND ?2 ORDER BY 1"""
_A_MONDAY = datetime(2001, 1, 1)
_DAYS_AGO = {"today": 0, "yesterday": 1}


def parse_zone(name: str | None) -> tzinfo | None:
    if not name:
        return None
    if name.upper() == "UTC":
        return timezone.utc
    if re.fullmatch(r"[+-]([01]\d|2[0-3]):[0-5]\d", name):
        return datetime.fromisoformat(f"2001-01-01T00:00{name}").tzinfo
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"Unknown time zone {name!r}. Give a name such as Europe/Berlin or UTC. If it is "
            "right, this machine lacks the zones: pip install tzdata"
        ) from None


def parse_time(text: str, zone: tzinfo | None = None) -> float:
    """Seconds since 1970. A time without an offset is in `zone`, and "10m" is that long ago."""
    with suppress(ValueError):
        return time() - seconds_in(text)
    if (days := _DAYS_AGO.get(text.strip().lower())) is not None:
        text = str(datetime.now(zone).date() - timedelta(days))
    try:
        moment = iso_time(text)
    except ValueError as error:
        raise InputError(f"{text!r} is no time: {error}.") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()


def local(at_ms: int, zone: tzinfo | None) -> datetime:
    return datetime.fromtimestamp(at_ms / 1000, timezone.utc).astimezone(zone)


def interval_s(every: str) -> int:
    try:
        length_s = seconds_in(every)
    except ValueError as error:
        raise InputError(f"{every!r} is no interval: {error}.") from None
    if length_s > _DAY_S and length_s % _DAY_S:
        raise InputError(f"An interval of over a day must be whole days, and {every} is not.")
    return length_s


def check_intervals(range_s: float, every: str, limit: int) -> None:
    if range_s / interval_s(every) > limit:
        raise InputError(
            f"That makes over {limit:,} intervals of {every}. Choose longer ones, or a shorter "
            "time range."
        )


def boundaries(
    connection: sqlite3.Connection, start_ms: int, end_ms: int, every: str, zone: tzinfo | None
) -> list[int]:
    """The boundaries of whole intervals over the range. A long gap in the data is one interval."""
    length_s = interval_s(every)
    gap_ms = 1000 * max(_LONG_GAP_INTERVALS * length_s, _LONG_GAP_S)
    stored = connection.execute(_QUARTERS, (start_ms, end_ms)) if end_ms - start_ms > gap_ms else ()
    gaps = ((a + 2 * SPAN_MS, b) for (a,), (b,) in pairwise(stored) if b - a > gap_ms)
    edges = [start_ms, *chain.from_iterable(gaps), end_ms]
    parts = list(zip(edges[::2], edges[1::2], strict=True))
    check_intervals(sum(end - start for start, end in parts) / 1000, every, _MAX_INTERVALS)
    return [boundary for part in parts for boundary in _covering(*part, length_s, zone)]


def _covering(start_ms: int, end_ms: int, length_s: int, zone: tzinfo | None) -> list[int]:
    day = local(start_ms, zone).replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    found: list[int] = []
    for boundary in _boundaries_from(day, length_s, zone):
        if boundary <= start_ms:
            found = [boundary]
        elif not found or boundary > found[-1]:
            found.append(boundary)
        if boundary >= end_ms:
            break
    return found


def _boundaries_from(day: datetime, length_s: int, zone: tzinfo | None) -> Iterator[int]:
    """Intervals start anew at each midnight, and weeks on Monday."""
    days = max(1, length_s // _DAY_S)
    day -= timedelta((day - _A_MONDAY).days % days)
    for passed in count(0, days):
        walls = (day + timedelta(passed, second) for second in range(0, _DAY_S, length_s))
        yield from sorted({at for wall in walls for at in _instants(wall, length_s, zone)})


def _instants(wall: datetime, length_s: int, zone: tzinfo | None) -> list[int]:
    """The instants of a local time: two when daylight saving ends, and none when it is skipped."""
    first = 1000 * round(wall.replace(tzinfo=zone, fold=0).timestamp())
    second = 1000 * round(wall.replace(tzinfo=zone, fold=1).timestamp())
    if first <= second:
        return [first, second] if length_s <= _HOUR_S else [first]
    jumps_here = local(first - 1000, zone).replace(tzinfo=None) < wall
    return [first] if jumps_here else []
