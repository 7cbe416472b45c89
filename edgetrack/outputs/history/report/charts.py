"""Charts as inline SVG and tables. They stretch to the page's width, and their text does not."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime
from html import escape

import numpy as np

from edgetrack.outputs.document import legend, round_step
from edgetrack.outputs.history.counts import Row
from edgetrack.outputs.history.reader import Distribution
from edgetrack.outputs.history.report.tables import duration

_HEIGHT, _MOST_TICKS, _BINS = 150, 8, 24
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


def over_time(rows: Sequence[Row], kind: str, every_s: int) -> str:
    """Bars for each interval, on a grey that is darker the less of it was watched."""
    starts = [datetime.fromisoformat(row["start"]) for row in rows]
    bars, shapes, width = _BARS[kind], [], 100 / len(rows)
    step, top = _axis(max(row[column] or 0 for row in rows for column, *_ in bars))
    abreast = len(bars) if kind == "line" else 1
    for place, (row, start) in enumerate(zip(rows, starts, strict=True)):
        told = [f"{name} {row[column]:g}" for column, name, _ in bars if row[column] is not None]
        away = row["gap_s"] / (row["gap_s"] + row["watched_s"] or 1)
        told += [f"not watched for {duration(row['gap_s'])}"] if row["gap_s"] else []
        shapes.append(f"<g><title>{moment(start, every_s)}: {', '.join(told)}</title>")
        if away:
            shapes.append(
                _rectangle(place * width, width, 1, f"{_GREY}{round(16 + 69 * away):02x}")
            )
        for number, (column, _, colour) in enumerate(bars):
            left = width * (place + 0.1 + 0.8 * (number % abreast) / abreast)
            shapes.append(_rectangle(left, 0.8 * width / abreast, (row[column] or 0) / top, colour))
        shapes.append("</g>")
    colours = {name: colour for _, name, colour in bars}
    colours |= {"not watched": f"{_GREY}55"} if any(row["gap_s"] for row in rows) else {}
    ticks = {place * width: text for place, text in _time_ticks(starts, every_s).items()}
    return _chart(", ".join(colours), shapes, ticks, step, top) + legend(colours)


def moment(start: datetime, every_s: int) -> str:
    day = f"{start:%a} {start.day} {start:%b}"
    return day if every_s >= 86_400 else f"{day} {_clock(start, every_s)}"


def _clock(start: datetime, every_s: int) -> str:
    return f"{start:%H:%M:%S}" if every_s % 60 else f"{start:%H:%M}"


def _time_ticks(starts: Sequence[datetime], every_s: int) -> dict[int, str]:
    """By place. A chart of several days is marked at midnights."""
    days = [n for n, at in enumerate(starts) if not n or at.date() != starts[n - 1].date()]
    if len(days) > 3 or every_s >= 86_400:
        days = days[starts[0].hour > 0 :]
        years = " %Y" if (starts[-1] - starts[0]).days > 300 else ""
        chosen = days[:: math.ceil(len(days) / _MOST_TICKS)]
        return {n: f"{starts[n].day} {starts[n]:%b{years}}" for n in chosen}
    least = len(starts) / _MOST_TICKS
    stride = next(n for n in (1, 2, 3, 4, 6, 12, 24, 60, math.ceil(least)) if n >= least)
    first = starts[0]
    skipped = -((3600 * first.hour + 60 * first.minute + first.second) // every_s) % stride
    return {
        n: f"{starts[n]:%a} " * (len(days) > 1) + _clock(starts[n], every_s)
        for n in range(skipped, len(starts), stride)
    }


def histogram(spread: Distribution, scale: float, unit: str) -> str:
    """The last bar takes in the highest 1 %, so that one stray value does not flatten the rest."""
    highest = max(spread.percentile(99) * scale, 0.1)
    size = round_step(highest / _BINS)
    bins = int(highest / size) + 1
    places = np.minimum(spread.values * scale / size + 1e-9, bins - 1).astype(int)
    counts, width = np.bincount(places, spread.counts, bins), 100 / bins
    step, top = _axis(counts.max())
    shapes = [
        f"<g><title>from {place * size:g} {unit}: {count:g}</title>"
        f"{_rectangle((place + 0.05) * width, 0.9 * width, count / top, '#6c63d9')}</g>"
        for place, count in enumerate(counts)
    ]
    marked = range(0, bins, math.ceil(bins / _MOST_TICKS))
    ticks = {place * width: f"{place * size:g} {unit}" for place in marked}
    return _chart(f"how many, by {unit}", shapes, ticks, step, top)


def week(hours: Sequence[Row]) -> str:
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
        return (
            f'<td style="background:rgb(47 126 216/{0.04 + 0.7 * mean / most:.2f})">{mean:.0f}</td>'
        )

    head = "".join(f"<th>{hour}</th>" for hour in range(24))
    body = "".join(
        f"<tr><th>{name}</th>{''.join(cell(means.get((day, hour))) for hour in range(24))}</tr>"
        for day, name in enumerate(_DAYS)
    )
    return f'<div class="wide"><table class="week"><tr><th></th>{head}</tr>{body}</table></div>'


def _axis(highest: float) -> tuple[float, float]:
    """The step between grid lines, and the top one."""
    step = round_step(max(highest / 4, 1))
    return step, step * max(1, math.ceil(highest / step))


def _rectangle(left: float, width: float, share: float, colour: str) -> str:
    if not share:
        return ""
    return (
        f'<rect x="{left:.3f}%" width="{width:.3f}%" y="{_HEIGHT * (1 - share):.1f}" '
        f'height="{_HEIGHT * share:.1f}" fill="{colour}"/>'
    )


def _chart(
    label: str, shapes: Sequence[str], ticks: Mapping[float, str], step: float, top: float
) -> str:
    grid = [
        f'<line class="grid" x2="100%" y1="{y:.1f}" y2="{y:.1f}"/>'
        f'<text x="-6" y="{y + 4:.1f}" text-anchor="end">{value:.0f}</text>'
        for value in np.arange(0, top + step / 2, step)
        for y in [_HEIGHT * (1 - value / top)]
    ]
    marks = [
        f'<g><line class="grid" x1="{x:.2f}%" x2="{x:.2f}%" y1="{_HEIGHT}" y2="{_HEIGHT + 5}"/>'
        f'<text x="{x:.2f}%" y="{_HEIGHT + 17}" text-anchor="middle">{escape(text)}</text></g>'
        for x, text in ticks.items()
    ]
    return (
        f'<div class="chart"><svg height="{_HEIGHT}" role="img" aria-label="{escape(label)}">'
        f'{"".join([*grid, *shapes])}<g class="ticks">{"".join(marks)}</g></svg></div>'
    )
