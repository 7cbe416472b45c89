"""The history report: one HTML file with tables, charts and heat maps, and no script or network."""

import math
from base64 import b64encode
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, tzinfo
from html import escape
from itertools import pairwise

import cv2
import numpy as np

from edgetrack.counting import FROM_M_S, unrecognised
from edgetrack.outputs import document
from edgetrack.outputs.history import tables
from edgetrack.outputs.history.counts import Query, Row
from edgetrack.outputs.history.movements import MAX_PATHS
from edgetrack.outputs.history.reader import Distribution, HeatMap, History
from edgetrack.outputs.history.tables import Key, by_series, duration, known_figures, period, speed
from edgetrack.outputs.history.times import interval_s
from edgetrack.outputs.movements import route_name

_HEAT_WIDTH = 960
_ARROW_PX = 34
_HEAT_UPSCALE = 4
# The heat map's colours from little time to much, as blue, green, red and alpha.
_HEAT_COLOURS = np.array(
    [(200, 90, 40, 0), (220, 160, 30, 130), (80, 220, 250, 180), (40, 40, 225, 215)], float
)

_DAY_S = 86_400
_INTERVALS = ("5s", "15s", "1m", "5m", "15m", "1h", "1d", "1w", "4w", "52w", "520w")
_USUAL_BARS, _MAX_BARS, _LISTED_GAPS = 100, 750, 10
_CHART_TITLES = {"line": "Crossings", "zone": "Entries", "source": "New tracks"}
_MAX_TICKS, _BINS = 8, 24
_GREY = "#8a94a6"
# By kind of row: each bar's column, name and colour.
_BARS = {
    "line": (("in", "in", "#2f7ed8"), ("out", "out", "#f0923b")),
    "zone": (("entries", "entries", "#2f7ed8"),),
    "source": (("objects", "tracks", "#2f7ed8"),),
    "occupancy": (
        ("max_occupancy", "most inside", "#9fdcd5"),
        ("mean_occupancy", "mean", "#178f86"),
    ),
}
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class Report:
    """`query` needs a start and an end.

    Without `every`, the interval is chosen to suit the range.
    """

    def __init__(
        self, history: History, query: Query, every: str | None, zone: tzinfo | None, unit: str
    ) -> None:
        self._history, self._query, self._zone, self._unit = history, query, zone, unit
        self._start, self._end = query.start_ms / 1000, query.end_ms / 1000
        length_s = self._end - self._start
        if not every or length_s / interval_s(every) > _MAX_BARS:
            suitable = (each for each in _INTERVALS if length_s / interval_s(each) <= _USUAL_BARS)
            every = next(suitable, _INTERVALS[-1])
        self._every, self._every_s = every, interval_s(every)
        self._totals = {key: rows[0] for key, rows in by_series(history.counts(query)).items()}
        self._classes = by_series(history.counts(query, by_class=True))
        self._intervals = by_series(history.counts(query, every, zone))
        self._distributions = history.distributions(query)
        self._hours: dict[Key, list[Row]] = {}
        if length_s > 2 * _DAY_S:
            last_year = replace(query, start=max(self._start, self._end - 364 * _DAY_S))
            self._hours = by_series(history.counts(last_year, "1h", zone))

    def html(self) -> str:
        only = f" Only the class {self._query.label} is counted." if self._query.label else ""
        parts = [document.paragraph(f"{period(self._start, self._end, self._zone)}.{only}")]
        parts.append(self._overview())
        visitors = self._history.visitors(self._query)
        for title, header, rows, _ in tables.visitor_tables(visitors, timed=False):
            note = "Someone who stays away for long, or over a restart, counts again."
            parts.append(document.section(title, note, document.table(header, rows)))
        for source, watched in self._history.watched(self._query).items():
            own = {key: row for key, row in self._totals.items() if key[0] == source}
            if keys := [key for key, row in own.items() if _is_watched([row])]:
                parts += self._movement_sections(source, [k[2] for k in keys if k[1] == "line"])
                parts += [self._series(key) for key in keys if key[1] != "source"]
                parts.append(self._source(source, watched))
        return document.page(f"Counts: {self._history.path.stem}", parts)

    def _overview(self) -> str:
        rows = []
        for key, total in self._totals.items():
            if key[1] == "line":
                counted = f"{total['in'] or 0} in, {total['out'] or 0} out{unrecognised(total)}"
            else:
                counted = f"{_count(total)} {'entries' if key[1] == 'zone' else 'tracks'}"
            counted += f", {total['corrected']} corrected" if total["corrected"] else ""
            counted = counted if _is_watched([total]) else "not watched"
            rows.append([_title(key), counted, self._busiest(key), _share_watched(total)])
        if not _is_watched(list(self._totals.values())):
            return document.section("Nothing was watched in this time", "", "")
        header = ["", "counted", f"busiest {duration(self._every_s)}", "watched"]
        note = "Nothing is counted while a camera is away or the program is stopped."
        return document.section("Totals", note, _scrollable(document.table(header, rows)))

    def _busiest(self, key: Key) -> str:
        row = max(self._intervals[key], key=_count)
        start = _interval_name(datetime.fromisoformat(row["start"]), self._every_s)
        return f"{_count(row)}, from {start}" if _count(row) else "-"

    def _movement_sections(self, source: str, lines: Sequence[str]) -> Iterator[str]:
        query = replace(self._query, source=source)
        may_have_some = len(lines) > 1 or query.shape in lines
        if may_have_some and (rows := self._history.movements(query, self._every, self._zone)):
            note = (
                "Tracks by the first and the last line that they crossed. An incomplete one "
                "crossed only one line. Each counts at the time of its first crossing."
            )
            body = _matrix(rows, lines)
            if len(classes := sorted({row["class"] for row in rows})) > 1:
                body += "<h3>By class</h3>" + _by_route(rows, "class", {c: c for c in classes})
            own = (part for key, part in self._intervals.items() if key[0] == source)
            starts = [each[0]["start"] for each in zip(*own, strict=True) if _is_watched(each)]
            names = {at: _interval_name(datetime.fromisoformat(at), self._every_s) for at in starts}
            body += f"<h3>Every {duration(self._every_s)}</h3>" + _by_route(rows, "start", names)
            yield document.section(f"{source}: movements", note, body)
        if (picture := self._history.paths(query)) is not None:
            data = b64encode(cv2.imencode(".jpg", picture)[1].tobytes()).decode()
            note = f"Where each track went, up to the latest {MAX_PATHS:,}. An arrow marks its end."
            height, width = picture.shape[:2]
            image = (
                f'<svg class="paths" viewBox="0 0 {width} {height}" role="img" aria-label="paths">'
                f'<image width="{width}" height="{height}" href="data:image/jpeg;base64,{data}"/>'
                "</svg>"
            )
            yield document.section(f"{source}: paths", note, image)

    def _series(self, key: Key) -> str:
        headings, (texts,) = known_figures([self._totals[key]], self._unit)
        known = dict(zip(headings, texts, strict=True))
        return document.section(_title(key), "", document.tiles(known) + "".join(self._charts(key)))

    def _charts(self, key: Key) -> Iterator[str]:
        kind, rows, every_s = key[1], self._intervals[key], self._every_s
        yield f"<h3>{_CHART_TITLES[kind]} every {duration(every_s)}</h3>"
        yield _bar_chart(rows, kind, every_s)
        if kind == "zone":
            yield "<h3>Inside at once</h3>" + _bar_chart(rows, "occupancy", every_s)
        if kind != "source" and key in self._hours:
            yield f"<h3>{_CHART_TITLES[kind]} in a usual hour</h3>" + _week_table(self._hours[key])
        if distribution := self._distributions.get(key):
            centre, most = distribution.percentile(50), distribution.percentile(85)
            if kind == "line":
                title, scale, unit = "Speeds", FROM_M_S[self._unit], self._unit
                texts = speed(centre, unit), speed(most, unit)
            else:
                title, texts = "Length of stay", (duration(centre), duration(most))
                scale, unit = (1 / 60, "min") if most > 180 else (1, "s")
            yield f"<h3>{title}</h3>"
            yield document.paragraph("Half were at most {}, and 85 % at most {}.".format(*texts))
            yield _distribution_chart(distribution, scale, unit)
        if len(classes := self._classes[key]) > 1:
            headings, cells = known_figures(classes, self._unit)
            labels = (row["class"] or "none" for row in classes)
            body = ([label, *texts] for label, texts in zip(labels, cells, strict=True))
            yield "<h3>By class</h3>" + _scrollable(document.table(["", *headings], body))

    def _source(self, source: str, watched: list[tuple[float, float]]) -> str:
        key, parts = (source, "source", ""), []
        if heat := self._history.heat_map(replace(self._query, source=source)):
            note = "Of all classes, over the latest picture. A line's arrow points the way in."
            parts += ["<h3>Where objects stood</h3>", document.paragraph(note), _heat_map(heat)]
        if key in self._totals:
            parts += self._charts(key)
        periods = pairwise([(self._start, self._start), *watched, (self._end, self._end)])
        if gaps := [(a[1], b[0]) for a, b in periods if b[0] - a[1] >= 1]:
            longest = sorted(sorted(gaps, key=lambda gap: gap[0] - gap[1])[:_LISTED_GAPS])
            rows = ([period(*gap, self._zone), duration(gap[1] - gap[0])] for gap in longest)
            note = f"The longest of {len(gaps)} gaps." if len(gaps) > len(longest) else ""
            parts += ["<h3>Not watched</h3>", document.paragraph(note), document.table([], rows)]
        return document.section(_title(key), "", "".join(parts))


def _title(key: Key) -> str:
    source, kind, name = key
    return f"{source}: whole picture" if kind == "source" else f"{source}: {kind} {name}"


def _count(row: Row) -> int:
    return sum(row[column] or 0 for column in ("in", "out", "entries", "objects"))


def _share_watched(row: Row) -> str:
    """Rounded down, so that a gap never shows as 100 %."""
    share = int(1000 * row["watched_s"] / (row["watched_s"] + row["gap_s"]) + 1e-6) / 10
    return f"{share:g} %"


def _scrollable(markup: str) -> str:
    return f'<div class="wide">{markup}</div>'


def _is_watched(rows: Sequence[Row]) -> bool:
    return any(row["watched_s"] or _count(row) for row in rows)


def _matrix(rows: Sequence[Row], lines: Sequence[str]) -> str:
    """A row for each line from which tracks came, and a column for each to which they went."""
    counts = Counter[tuple[str, str]]()
    for row in rows:
        counts[row["from"], row["to"]] += row["count"]
    names = sorted({*lines, *(name for route in counts for name in route if name)})
    cells = np.array([[counts[start, end] for end in (*names, "")] for start in names])
    header = ["", *(f"to {name}" for name in names), "incomplete"]
    return _scrollable(document.matrix(header, [f"from {name}" for name in names], cells.tolist()))


def _by_route(rows: Sequence[Row], column: str, names: Mapping[str, str]) -> str:
    """A row for each of the column's values in `names`, and a column for each movement."""
    counts = Counter[tuple[str, tuple[str, str]]]()
    for row in rows:  # incomplete movements share the last column
        counts[row[column], (row["from"], row["to"]) if row["to"] else ("", "")] += row["count"]
    routes = sorted({route for _, route in counts}, key=lambda route: (not route[1], route))
    header = ["", *(route_name(route) if route[1] else "incomplete" for route in routes)]
    cells = [[counts[value, route] for route in routes] for value in names]
    return _scrollable(document.matrix(header, list(names.values()), cells))


def _bar_chart(rows: Sequence[Row], kind: str, every_s: int) -> str:
    """Bars for each interval. The less of an interval was watched, the darker its background."""
    starts = [datetime.fromisoformat(row["start"]) for row in rows]
    bars, shapes, width = _BARS[kind], [], 100 / len(rows)
    if any(row["unrecognised"] for row in rows):
        bars = (*bars, ("unrecognised", "unrecognised", "#b06ad9"))
    grid = document.grid_values(max(row[column] or 0 for row in rows for column, *_ in bars))
    side_by_side = len(bars) if kind == "line" else 1
    bar_width = 0.8 * width / side_by_side
    for index, (row, start) in enumerate(zip(rows, starts, strict=True)):
        notes = [f"{name} {row[column]:g}" for column, name, _ in bars if row[column] is not None]
        notes += [f"not watched for {duration(row['gap_s'])}"] if row["gap_s"] else []
        shapes.append(f"<g><title>{_interval_name(start, every_s)}: {', '.join(notes)}</title>")
        if unwatched := row["gap_s"] / (row["gap_s"] + row["watched_s"] or 1):
            shade = f"{_GREY}{round(16 + 69 * unwatched):02x}"
            shapes.append(document.bar(index * width, width, 1, shade))
        for number, (column, _, colour) in enumerate(bars):
            left = width * (index + 0.1) + bar_width * (number % side_by_side)
            shapes.append(document.bar(left, bar_width, (row[column] or 0) / grid[-1], colour))
        shapes.append("</g>")
    colours = {name: colour for _, name, colour in bars}
    colours |= {"not watched": f"{_GREY}55"} if any(row["gap_s"] for row in rows) else {}
    ticks = {index * width: text for index, text in _time_ticks(starts, every_s).items()}
    return document.chart(", ".join(colours), shapes, ticks, grid) + document.legend(colours)


def _interval_name(start: datetime, every_s: int) -> str:
    day = f"{start:%a} {start.day} {start:%b}"
    return day if every_s >= _DAY_S else f"{day} {_clock(start, every_s)}"


def _clock(start: datetime, every_s: int) -> str:
    return f"{start:%H:%M:%S}" if every_s % 60 else f"{start:%H:%M}"


def _time_ticks(starts: Sequence[datetime], every_s: int) -> dict[int, str]:
    """Tick labels by bar index. A chart of several days has its ticks at midnight."""
    days = [n for n, at in enumerate(starts) if not n or at.date() != starts[n - 1].date()]
    if len(days) > 3 or every_s >= _DAY_S:
        days = days[starts[0].hour > 0 :]
        years = " %Y" if (starts[-1] - starts[0]).days > 300 else ""
        chosen = days[:: math.ceil(len(days) / _MAX_TICKS)]
        return {n: f"{starts[n].day} {starts[n]:%b{years}}" for n in chosen}
    least = len(starts) / _MAX_TICKS
    stride = next(n for n in (1, 2, 3, 4, 6, 12, 24, 60, math.ceil(least)) if n >= least)
    first = starts[0]
    skipped = -((3600 * first.hour + 60 * first.minute + first.second) // every_s) % stride
    return {
        n: f"{starts[n]:%a} " * (len(days) > 1) + _clock(starts[n], every_s)
        for n in range(skipped, len(starts), stride)
    }


def _distribution_chart(distribution: Distribution, scale: float, unit: str) -> str:
    """A histogram whose last bar includes the top 1 %, so that outliers do not squeeze the rest."""
    highest = max(distribution.percentile(99) * scale, 0.1)
    size = document.round_step(highest / _BINS)
    bins = int(highest / size) + 1
    places = np.minimum(distribution.values * scale / size + 1e-9, bins - 1).astype(int)
    names = [f"{index * size:g} {unit}" for index in range(bins)]
    counts = np.bincount(places, distribution.counts, bins)
    ticks = {100 * n / bins: names[n] for n in range(0, bins, math.ceil(bins / _MAX_TICKS))}
    bars = [(f"from {name}", count) for name, count in zip(names, counts, strict=True)]
    return document.histogram(f"how many, by {unit}", bars, ticks, "#6c63d9")


def _week_table(hours: Sequence[Row]) -> str:
    """The mean count for each hour of each weekday, over the hours that were mostly watched."""
    cells: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
    for row in hours:
        if row["watched_s"] >= 1800:
            start = datetime.fromisoformat(row["start"])
            count = sum(row[column] for column, *_ in _BARS[row["kind"]])
            cells[start.weekday(), start.hour].append(count)
    means = {key: sum(counts) / len(counts) for key, counts in cells.items()}
    most = max([*means.values(), 1e-9])

    def cell(mean: float | None) -> str:
        if mean is None:
            return "<td></td>"
        shade = f"background:rgb(47 126 216/{0.04 + 0.7 * mean / most:.2f})"
        return f'<td style="{shade}">{mean:.0f}</td>'

    head = "".join(f"<th>{hour}</th>" for hour in range(24))
    body = "".join(
        f"<tr><th>{name}</th>{''.join(cell(means.get((day, hour))) for hour in range(24))}</tr>"
        for day, name in enumerate(_DAYS)
    )
    return _scrollable(f'<table class="week"><tr><th></th>{head}</tr>{body}</table>')


def _heat_map(heat: HeatMap) -> str:
    scale = _HEAT_WIDTH / heat.shapes["size"][0]
    height = round(heat.shapes["size"][1] * scale)
    layers = [f'<rect width="{_HEAT_WIDTH}" height="{height}" fill="#30353f"/>']
    for kind, data in (("jpeg", heat.background), ("png", _overlay(heat.seconds))):
        if data:
            layers.append(
                f'<image width="{_HEAT_WIDTH}" height="{height}" preserveAspectRatio="none" '
                f'href="data:image/{kind};base64,{b64encode(data).decode()}"/>'
            )
    for kind in ("zones", "lines"):
        for name, shape in heat.shapes[kind].items():
            layers.append(_outline(name, np.array(shape["points"], float) * scale, height))
    stops = ",".join(f"rgb({r:.0f} {g:.0f} {b:.0f})" for b, g, r, _ in _HEAT_COLOURS[1:])
    return (
        f'<svg class="heat" viewBox="0 0 {_HEAT_WIDTH} {height}" role="img" aria-label="heat map">'
        f'{"".join(layers)}</svg><p class="legend">little time '
        f'<i class="scale" style="background:linear-gradient(90deg,{stops})"></i>much time</p>'
    )


def _overlay(seconds: np.ndarray) -> bytes | None:
    """The heat as a PNG, on a square-root scale so that paths show beside places of long stays."""
    if not seconds.any():
        return None
    large = cv2.resize(seconds, None, fx=_HEAT_UPSCALE, fy=_HEAT_UPSCALE)
    smooth = cv2.GaussianBlur(large, (0, 0), _HEAT_UPSCALE)
    level = np.sqrt(smooth.clip(0) / np.percentile(smooth[large > 0], 99))
    stops = np.linspace(0, 1, len(_HEAT_COLOURS))
    picture = np.dstack([np.interp(level, stops, channel) for channel in _HEAT_COLOURS.T])
    return cv2.imencode(".png", picture.astype(np.uint8))[1].tobytes()


def _outline(name: str, points: np.ndarray, height: int) -> str:
    """A line has an arrow towards `in`."""
    paths, centre = [points], points.mean(axis=0)
    if len(points) == 2:
        along = (points[1] - points[0]) / max(float(np.hypot(*(points[1] - points[0]))), 1e-6)
        inward = np.array([-along[1], along[0]])
        tip = centre + _ARROW_PX * inward
        paths += [np.array([centre, tip, tip - 10 * inward + 7 * along, tip])]
        paths += [np.array([tip, tip - 10 * inward - 7 * along])]
        centre = centre - (0, _ARROW_PX + 8)  # the name stands clear of the arrow
    drawn = "".join("M" + " ".join(f"{x:.0f},{y:.0f}" for x, y in path) + "Z" for path in paths)
    x, y = centre.clip(30, (_HEAT_WIDTH - 30, height - 9))
    return f'<path d="{drawn}"/><text x="{x:.0f}" y="{y:.0f}">{escape(name)}</text>'
