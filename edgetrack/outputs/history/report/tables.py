"""Counts as tables of text."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from edgetrack.outputs.document import printable
from edgetrack.outputs.history.reading.counts import Row
from edgetrack.outputs.history.report.figures import by_series, duration, known_figures

_TITLES = {"line": "Lines", "zone": "Zones", "source": "Sources"}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    name_columns: int


def with_classes(totals: Sequence[Row], by_class: Sequence[Row]) -> list[Row]:
    """Each total, and then its classes. A lone class stands for the total."""
    classes, rows = by_series(by_class), []
    for key, total in by_series(totals).items():
        parts = classes.get(key, [])
        rows += parts if len(parts) == 1 else total + parts
    return rows


def tables(rows: Sequence[Row], speed_unit: str, timed: bool) -> Iterator[Table]:
    """One for each kind of row. With `timed`, the rows are those of intervals."""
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
        yield Table(title, [*names[0], *headings], body, len(names[0]))


def visitor_tables(rows: Sequence[Row], timed: bool) -> Iterator[Table]:
    """One of the rows of `History.visitors`, if there are any."""
    header, body = ["from"] * timed + ["visitors", "visits ended", "mean visit", "longest"], []
    for row in rows:
        lengths = (row[key] for key in ("mean_visit_s", "max_visit_s"))
        cells = ["" if row[key] is None else str(row[key]) for key in ("visitors", "visits")]
        cells += ["" if seconds is None else duration(seconds) for seconds in lengths]
        body.append([row["start"].replace("T", " ")] * timed + cells)
    if body:
        yield Table("Visitors, over all sources", header, body, int(timed))


def _names(row: Row, timed: bool) -> dict[str, str]:
    names = {"from": row["start"].replace("T", " ")} if timed else {}
    names["source"] = row["source"]
    if row["kind"] != "source":
        names[row["kind"]] = row["name"]
    names["class"] = row["class"] or "all"
    return {heading: printable(name) for heading, name in names.items()}
