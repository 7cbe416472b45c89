"""Latency reports: tables for the terminal, and HTML pages for one run or for several."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

from edgetrack.outputs import document
from edgetrack.outputs.document import chart, grid_values, legend, page, round_step, section, tiles
from edgetrack.outputs.latency.statistics import Histogram, Span, Timings, in_stage_order

if TYPE_CHECKING:
    from rich.table import Table

_FIGURES = ("mean", "p50", "p95", "p99", "max")
# Every other key of a summary is a section that the caller added, and is shown as it comes.
_OWN_KEYS = (
    *("version", "frames", "dropped", "fps", "backend", "duration_s", "lanes"),
    *("stages", "end_to_end", "bottleneck", "keeps_up", "interval_ms", "outages", "warmup"),
)
_ADVICE = {
    "capture": "A live source delivers no faster than its own rate; a file is slow to decode.",
    "detection": "Try a smaller --imgsz, a smaller model or another --backend.",
    "tracking": "Try a --tracker that needs neither appearance nor camera motion.",
    "drawing": "Nothing is drawn with --no-show and no --output.",
    "output": "Try --no-show, or leave out --output.",
}
_COLOURS = {
    "capture": "#8a94a6",
    "motion": "#d9d26a",
    "flow": "#d0605e",
    "plan": "#5d6b7a",
    "preprocess": "#7cc4f2",
    "inference": "#2f7ed8",
    "postprocess": "#35b8b0",
    "lidar": "#1f4f8f",
    "cluster": "#c9a37a",
    "camera_motion": "#b58ae0",
    "appearance": "#e07bb5",
    "depth": "#8a6d4b",
    "track": "#4caf62",
    "identities": "#6fc9a8",
    "count": "#b2c94a",
    "draw": "#f2b63c",
    "output": "#ec7a45",
}
_DEFAULT_COLOUR = "#6c63d9"
_BARS = 40  # in a histogram
_ROUNDING = 0.004  # under half a bin, so that a bin on a bar's edge falls inside that bar


def table(summary: dict[str, Any]) -> "Table":
    """One run's stages, for printing at exit."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    title = (
        f"{summary['frames']} frames at {summary['fps']:.1f} FPS on {summary['backend']}, "
        f"{summary['dropped']} dropped"
    )
    outages = [f"Outages: {_outages(summary)}."] if _outages(summary) else []
    caption = Text(" ".join([_verdict(summary), *outages, *_focus_lines(summary)]))
    result = Table("ms", title=Text(title), caption=caption, box=box.SIMPLE_HEAD)
    for name in _FIGURES:
        result.add_column(name, justify="right", min_width=6)
    for name, *cells in _stage_rows(summary):
        result.add_row(Text(name), *cells, style="bold" if name == _slowest(summary) else None)
    return result


def comparison_rows(profiles: dict[str, dict[str, Any]]) -> list[list[str]]:
    """A row for each figure: its name, then a cell for each profile."""

    def times(figures: dict[str, float] | None) -> str:
        return f"{_format_ms(figures['p50'])} / {_format_ms(figures['p95'])}" if figures else "-"

    runs = list(profiles.values())
    first_fps = runs[0]["fps"]
    stages = in_stage_order(dict.fromkeys(name for run in runs for name in run["stages"]))
    return [
        ["backend", *(str(run["backend"]) for run in runs)],
        ["frames", *(str(run["frames"]) for run in runs)],
        ["dropped", *(str(run["dropped"]) for run in runs)],
        ["FPS", *(f"{run['fps']:.1f}" for run in runs)],
        ["speed", *(f"{run['fps'] / first_fps:.2f}x" if first_fps else "-" for run in runs)],
        ["bottleneck", *("keeps up" if r.get("keeps_up") else _slowest(r) or "-" for r in runs)],
        *([["outages", *(_outages(run) or "-" for run in runs)]] * any(map(_outages, runs))),
        *([name, *(times(run["stages"].get(name)) for run in runs)] for name in stages),
        ["end to end", *(times(run["end_to_end"]) for run in runs)],
    ]


def profile_page(summary: dict[str, Any], timings: Timings) -> str:
    headline = {
        "frames a second": f"{summary['fps']:.1f}",
        "end to end, p95": f"{_format_ms(summary['end_to_end']['p95'])} ms",
        "frames": summary["frames"],
        "dropped": summary["dropped"],
        "backend": summary["backend"],
    }
    if outages := _outages(summary):
        headline["outages"] = outages
    parts = [tiles(headline), _bottleneck(summary)]
    if summary["frames"]:
        parts += _timing_sections(summary, timings)
    for name, value in summary.items():
        if name not in _OWN_KEYS:
            parts.append(section(name.replace("_", " ").capitalize(), "", _any_table(value)))
    return page("Latency report", parts)


def comparison_page(profiles: dict[str, dict[str, Any]]) -> str:
    rates = {name: run["fps"] for name, run in profiles.items()}
    delays = {name: run["end_to_end"]["p95"] for name, run in profiles.items()}
    figures = document.table(["", *profiles], comparison_rows(profiles))
    parts = [
        section("Frame rate", "Higher is better.", _bars(rates, "FPS")),
        section("End to end", "95th percentile; lower is better.", _bars(delays, "ms")),
        section("Stages", "Median / 95th percentile, in milliseconds.", figures),
    ]
    return page("Profiles side by side", parts)


def _bottleneck(summary: dict[str, Any]) -> str:
    found = summary["bottleneck"]
    if not found:
        return section(_verdict(summary), "", "")
    title, _, reason = _verdict(summary).partition(". ")
    if summary.get("keeps_up"):
        return section(title, reason, _bars(found["threads_ms"], "ms"))
    lanes = f" Detection is spread over {summary['lanes']} lanes." if summary["lanes"] > 1 else ""
    note = f"{reason}{lanes} {_ADVICE[found['thread']]}"
    if found["thread"] == "detection" and not _focus_lines(summary):  # It would turn focus off.
        note += " --detect-every 2 halves the work."
    return section(title, note, _bars(found["threads_ms"], "ms", marked=found["thread"]))


def _timing_sections(summary: dict[str, Any], timings: Timings) -> list[str]:
    names, spans, warmup = list(summary["stages"]), timings.spans, summary["warmup"]
    outages, header = summary["outages"], ["stage", *_FIGURES]
    histograms = {name: timings.stages[name] for name in names} | {"end to end": timings.end_to_end}
    figures = "".join(_distribution(name, times) for name, times in histograms.items())
    scope = "without warm-up" if warmup["excluded"] else "of a run that ended during warm-up"
    return [
        section(
            "Timeline",
            "Milliseconds a frame in each stage. Stages overlap, so their sum can exceed the time "
            "between frames." + " Grey bands are outages." * bool(outages),
            _stage_timeline(spans, names, outages),
        ),
        section(
            "End to end",
            "Milliseconds from a frame's capture to its last output, time in queues included.",
            _delay_timeline(spans, outages),
        ),
        section("Stages", f"Milliseconds, {scope}.", document.table(header, _stage_rows(summary))),
        section(
            "Distributions",
            "Frames by time taken, each on its own logarithmic axis.",
            f'<div class="figures">{figures}</div>',
        ),
        section(
            "Warm-up",
            f"The first {warmup['frames']} frames, which took {warmup['duration_s']:.2f} s.",
            document.table(header, _stage_rows(warmup)),
        ),
    ]


def _stage_rows(part: dict[str, Any]) -> Iterator[list[str]]:
    for name, times in (part["stages"] | {"end to end": part["end_to_end"]}).items():
        yield [name, *(_format_ms(times[figure]) for figure in _FIGURES)]


def _any_table(value: Any) -> str:
    """Records with the same fields become a grid; anything else, a list of names and values."""
    records = list(value.values()) if isinstance(value, dict) else []
    if records and all(isinstance(r, dict) and r.keys() == records[0].keys() for r in records):
        rows = ([name, *map(_text, record.values())] for name, record in value.items())
        return document.table(["", *records[0]], rows)
    return document.table([], _flattened("", value))


def _flattened(name: str, value: Any) -> Iterator[list[str]]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value, start=1))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(f"{name} / {key}" if name else str(key), item)
    else:
        yield [name, _text(value)] if name else [_text(value)]


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return "-" if value is None else str(round(value, 3) if isinstance(value, float) else value)


def _verdict(summary: dict[str, Any]) -> str:
    """Two sentences: what limits the frame rate, and by how much."""
    found = summary.get("bottleneck")
    if not found:
        return "No frame was timed."
    ms, interval_ms = found["threads_ms"][found["thread"]], summary.get("interval_ms")
    title = "The machine keeps up" if summary.get("keeps_up") else f"Bottleneck: {found['stage']}"
    rate = f"which allows {1000 / max(ms, 1e-4):.1f} FPS"
    if interval_ms:
        rate = f"and a frame comes every {interval_ms:.3g} ms"
    return f"{title}. The {found['thread']} thread needs {ms:.3g} ms a frame, {rate}."


def _slowest(summary: dict[str, Any]) -> str | None:
    """The stage that limits the frame rate, if one does."""
    return None if summary.get("keeps_up") else (summary.get("bottleneck") or {}).get("stage")


def _outages(summary: dict[str, Any]) -> str:
    lengths_s = [outage["to_s"] - outage["from_s"] for outage in summary.get("outages", ())]
    return f"{len(lengths_s)} ({sum(lengths_s):.1f} s)" if lengths_s else ""


def _focus_lines(summary: dict[str, Any]) -> list[str]:
    """A sentence for each source that ran with focus."""
    return [
        f"With {name}, the network saw {part['share_of_frames']:.0%} of the frames and "
        f"{part['share_of_pixels']:.0%} of the pixels."
        for name, part in summary.items()
        if name.startswith("focus")
    ]


def _format_ms(ms: float) -> str:
    if ms >= 100:
        return f"{ms:.0f}"
    return f"{ms:.2f}" if ms >= 0.1 else f"{ms:.3f}"


def _bars(values: dict[str, float], unit: str, marked: str | None = None) -> str:
    """Horizontal bars on one scale."""
    longest = max([*values.values(), 1e-9])
    rows = (
        f'<span>{escape(name)}</span><div><b class="{"marked" if name == marked else ""}" '
        f'style="width:{100 * value / longest:.1f}%"></b></div>'
        f"<span>{_format_ms(value)} {unit}</span>"
        for name, value in values.items()
    )
    return f'<div class="bars">{"".join(rows)}</div>'


def _stage_timeline(spans: list[Span], names: list[str], outages: list[dict]) -> str:
    """A stacked area chart of each stage's time per frame."""
    stacks = [
        [0.0, *accumulate(span.stages_ms.get(name, 0.0) / span.frames for name in names)]
        for span in spans
    ]
    axes = _TimeAxes(spans, max(stack[-1] for stack in stacks))
    edges = [axes.points(level) for level in zip(*stacks, strict=True)]
    colours = {name: _COLOURS.get(name, _DEFAULT_COLOUR) for name in names}
    shapes = [
        f'<polygon fill="{colours[name]}" points="{" ".join(upper + lower[::-1])}">'
        f"<title>{escape(name)}</title></polygon>"
        for name, (lower, upper) in zip(names, pairwise(edges), strict=True)
    ]
    return axes.chart("Stage times over the run", shapes, outages) + legend(colours)


def _delay_timeline(spans: list[Span], outages: list[dict]) -> str:
    """The delay from capture to last output, over the run."""
    axes = _TimeAxes(spans, max(span.worst_ms for span in spans))
    series = {
        "worst": ("#ec7a45", [span.worst_ms for span in spans]),
        "mean": (_DEFAULT_COLOUR, [span.end_to_end_ms / span.frames for span in spans]),
    }
    if spans[0].frames == 1:  # the two are one line until frames are averaged
        series = {"each frame": series["mean"]}
    shapes = [
        f'<polyline fill="none" stroke="{stroke}" stroke-width="1.5" stroke-linejoin="round" '
        f'points="{" ".join(axes.points(values))}"/>'
        for stroke, values in series.values()
    ]
    key = legend({name: stroke for name, (stroke, _) in series.items()})
    return axes.chart("End-to-end delay over the run", shapes, outages) + key


class _TimeAxes:
    """The run's time on the x axis, and milliseconds on the y axis."""

    def __init__(self, spans: list[Span], highest_ms: float) -> None:
        self._times_s = [span.end_s for span in spans]
        self._start_s = self._times_s[0]
        self._length_s = max(self._times_s[-1] - self._start_s, 1e-3)
        self._grid = grid_values(highest_ms, min_step=2.5e-4)

    def _x(self, time_s: float) -> float:
        return 100 * (time_s - self._start_s) / self._length_s

    def points(self, values_ms: Sequence[float]) -> list[str]:
        pairs = zip(self._times_s, values_ms, strict=True)
        return [f"{self._x(s):.2f},{100 * (1 - ms / self._grid[-1]):.2f}" for s, ms in pairs]

    def _band(self, outage: dict) -> str:
        """It covers the line that joins the frames on either side. Other sources show through."""
        left, right = (max(self._x(outage[key]), 0) for key in ("from_s", "to_s"))
        title = escape(f"Outage {outage.get('source', '')}".strip())
        return (
            f'<rect x="{left:.2f}" width="{right - left:.2f}" y="0" height="100" fill="#c4c8cf" '
            f'opacity="{0.4 if "source" in outage else 1}"><title>{title}</title></rect>'
        )

    def chart(self, label: str, shapes: list[str], outages: list[dict]) -> str:
        units = (("d", 86400), ("h", 3600), ("min", 60))
        unit, unit_s = next((u for u in units if self._length_s > 4 * u[1]), ("s", 1))
        step_s = round_step(self._length_s / unit_s / 8) * unit_s
        first, last = self._start_s / step_s, (self._start_s + self._length_s) / step_s
        times_s = (step_s * tick for tick in range(math.ceil(first), int(last) + 1))
        ticks = {self._x(time_s): f"{time_s / unit_s:g} {unit}" for time_s in times_s}
        return chart(label, [*shapes, *map(self._band, outages)], ticks, self._grid)


def _distribution(name: str, times: Histogram) -> str:
    """A small histogram on a logarithmic axis, with its median and 95th percentile marked."""
    bins = [(_log(ms), count) for ms, count in times.bins()]
    low = bins[0][0]
    # Each bar covers a whole number of the 1 % bins. Otherwise the bars would alternate in height.
    step = 0.01 * (int((bins[-1][0] - low) / 0.01 / _BARS) + 1)
    counts = [0] * _BARS
    for position, count in bins:
        counts[min(int((position - low + _ROUNDING) / step), _BARS - 1)] += count
    edges = [f"{_format_ms(math.exp(low + step * index))} ms" for index in range(_BARS + 1)]
    bars = [(f"from {edge}", count) for edge, count in zip(edges, counts, strict=False)]
    median, tail = (times.summary()[figure] for figure in ("p50", "p95"))
    marks = (100 * (_log(ms) - low + _ROUNDING) / step / _BARS for ms in (median, tail))
    colour = _COLOURS.get(name, _DEFAULT_COLOUR)
    plot = document.histogram(name, bars, {0: edges[0], 100: edges[-1]}, colour, marks)
    note = f"p50 {_format_ms(median)}, p95 {_format_ms(tail)}"
    return f"<figure><figcaption>{escape(name)}<span>{note}</span></figcaption>{plot}</figure>"


def _log(ms: float) -> float:
    return math.log(max(ms, 1e-4))
