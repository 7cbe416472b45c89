"""Counts as tables of text, in the words and units that a reader sees."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo

from edgetrack.counting import FROM_M_S
from edgetrack.outputs.document import printable
from edgetrack.outputs.history.counts import Row
from edgetrack.outputs.history.times import local

Key = tuple[str, str, str]  # source, kind and name
Table = tuple[str, list[str], list[list[str]], int]  # title, header, rows, columns of names
_HEADINGS = {
    "line": {
        "in": "in",
        "out": "out",
        "unrecognised": "unrecognised",
        "mean_speed_m_s": "mean speed",
        "corrected": "corrected",
    },
    "zone": {
        "entries": "entries",
        "exits": "exits",
        "mean_occupancy": "mean inside",
        "max_occupancy": "most inside",
        "mean_dwell_s": "mean stay",
        "max_dwell_s": "longest stay",
        "corrected": "corrected",
    },
    "source": {"objects": "tracks"},
}

_TITLES = {"line": "Lines", "zone": "Zones", "source": "Sources"}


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


def with_classes(totals: Sequence[Row], by_class: Sequence[Row]) -> list[Row]:
    """Each total followed by its classes. With only one class, the total is left out."""
    classes, rows = by_series(by_class), []
    for key, total in by_series(totals).items():
        parts = classes.get(key, [])
        rows += parts if len(parts) == 1 else total + parts
    return rows


def tables(rows: Sequence[Row], speed_unit: str, timed: bool) -> Iterator[Table]:
    """One table for each kind of row. With `timed`, each row starts with its interval."""
    for kind, title in _TITLES.items():
        if not (own := [row for row in rows if row["kind"] == kind]):
            continue
        names = [_names(row, timed) for row in own]
        headings, cells = known_figures(own, speed_unit)
        if any(row["gap_s"] for row in own):
            headings.append("not watched")
            for texts, row in zip(cells, own, strict=True):
                texts.append(duration(row["gap_s"]))
        body = [[*name.values(), *texts] for name, texts in zip(names, cells, strict=True)]
        yield title, [*names[0], *headings], body, len(names[0])


def visitor_tables(rows: Sequence[Row], timed: bool) -> Iterator[Table]:
    """A table of the rows of `History.visitors`, if there are any."""
    header, body = ["from"] * timed + ["visitors", "visits ended", "mean visit", "longest"], []
    for row in rows:
        lengths = (row[key] for key in ("mean_visit_s", "max_visit_s"))
        cells = ["" if row[key] is None else str(row[key]) for key in ("visitors", "visits")]
        cells += ["" if seconds is None else duration(seconds) for seconds in lengths]
        body.append([row["start"].replace("T", " ")] * timed + cells)
    if body:
        yield "Visitors, over all sources", header, body, int(timed)


def _names(row: Row, timed: bool) -> dict[str, str]:
    names = {"from": row["start"].replace("T", " ")} if timed else {}
    names["source"] = row["source"]
    if row["kind"] != "source":
        names[row["kind"]] = row["name"]
    names["class"] = "all" if row["class"] is None else row["class"] or "none"
    return {heading: printable(name) for heading, name in names.items()}
