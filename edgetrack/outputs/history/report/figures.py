"""The figures of each kind of row, in the words and units that a reader sees."""

from collections.abc import Iterable, Sequence
from datetime import tzinfo

from edgetrack.counting.speed import FROM_M_S
from edgetrack.outputs.history.reading.counts import Row
from edgetrack.outputs.history.times import local

Key = tuple[str, str, str]  # source, kind and name
_HEADINGS = {
    "line": {"in": "in", "out": "out", "mean_speed_m_s": "mean speed"},
    "zone": {
        "entries": "entries",
        "exits": "exits",
        "mean_occupancy": "mean inside",
        "max_occupancy": "most inside",
        "mean_dwell_s": "mean stay",
        "max_dwell_s": "longest stay",
    },
    "source": {"objects": "tracks"},
}


def by_series(rows: Iterable[Row]) -> dict[Key, list[Row]]:
    series: dict[Key, list[Row]] = {}
    for row in rows:
        series.setdefault((row["source"], row["kind"], row["name"]), []).append(row)
    return series


def known_figures(rows: Sequence[Row], speed_unit: str) -> tuple[list[str], list[list[str]]]:
    """Headings and cells for rows of one kind, without the columns that none of them fills."""
    headings = _HEADINGS[rows[0]["kind"]]
    known = [column for column in headings if any(row[column] is not None for row in rows)]
    cells = [[_text(column, row[column], speed_unit) for column in known] for row in rows]
    return [headings[column] for column in known], cells


def _text(column: str, value: float | None, speed_unit: str) -> str:
    if value is None:
        return "-"
    if column.endswith("_m_s"):
        return speed(value, speed_unit)
    if column.endswith("_s"):
        return duration(value)
    return f"{value:.1f}" if column.startswith("mean") else str(value)


def speed(m_s: float, unit: str) -> str:
    return f"{m_s * FROM_M_S[unit]:.1f} {unit}"


def duration(seconds: float) -> str:
    if round(seconds, 1) < 60:
        return f"{round(seconds, 1):g} s"
    units = (("min", 60, "s", 1), ("h", 60, "min", 60), ("d", 24, "h", 3600))
    large, ratio, small, small_s = units[(seconds >= 3600) + (seconds >= 2 * 86_400)]
    whole, rest = divmod(round(seconds / small_s), ratio)
    return f"{whole} {large} {rest} {small}" if rest else f"{whole} {large}"


def period(start: float, end: float, zone: tzinfo | None) -> str:
    """Such as "Mon 2 Mar 2026 08:30 to 17:00 CET"."""
    first, last = (local(1000 * round(time), zone) for time in (start, end))
    clock = "%H:%M:%S" if end - start < 3600 and (first.second or last.second) else "%H:%M"
    days = [f"{moment:%a} {moment.day} {moment:%b %Y} " for moment in (first, last)]
    earlier_zone = f" {first:%Z}" if first.tzname() != last.tzname() else ""
    later_day = days[1] if days[0] != days[1] else ""
    return f"{days[0]}{first:{clock}}{earlier_zone} to {later_day}{last:{clock}} {last:%Z}"
