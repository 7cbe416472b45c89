"""Charts as inline SVG, so that a page needs no script, network or plotting library."""

import math
from html import escape
from itertools import accumulate

from edgetrack.outputs.document import legend, round_step
from edgetrack.outputs.latency.statistics import Histogram, Span
from edgetrack.outputs.latency.terminal import format_ms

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
_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 960, 220, 48, 10, 24
_PLOT_WIDTH = _WIDTH - _LEFT - 16
_ROUNDING = 0.004  # under half a bin, so that a bin on a column's edge falls inside it


def colour(name: str) -> str:
    return _COLOURS.get(name, "#6c63d9")


def bars(values: dict[str, float], unit: str, marked: str | None = None) -> str:
    """Horizontal bars on one scale."""
    longest = max([*values.values(), 1e-9])
    rows = (
        f'<span>{escape(name)}</span><div><b class="{"marked" if name == marked else ""}" '
        f'style="width:{100 * value / longest:.1f}%"></b></div>'
        f"<span>{format_ms(value)} {unit}</span>"
        for name, value in values.items()
    )
    return f'<div class="bars">{"".join(rows)}</div>'


def stage_timeline(spans: list[Span], names: list[str]) -> str:
    """Each stage's time a frame, stacked, over the run."""
    stacks = [
        [0.0, *accumulate(span.stages_ms.get(name, 0.0) / span.frames for name in names)]
        for span in spans
    ]
    axes = _Axes(spans, max(stack[-1] for stack in stacks))
    shapes = []
    for level, name in enumerate(names):
        upper = axes.points([stack[level + 1] for stack in stacks])
        lower = axes.points([stack[level] for stack in stacks])
        shapes.append(
            f'<polygon fill="{colour(name)}" points="{" ".join(upper + lower[::-1])}">'
            f"<title>{escape(name)}</title></polygon>"
        )
    return axes.svg("Stage times over the run", shapes) + legend({n: colour(n) for n in names})


def delay_timeline(spans: list[Span]) -> str:
    """The delay from capture to last output, over the run."""
    axes = _Axes(spans, max(span.worst_ms for span in spans))
    series = {
        "worst": ("#ec7a45", [span.worst_ms for span in spans]),
        "mean": (colour("end to end"), [span.end_to_end_ms / span.frames for span in spans]),
    }
    if spans[0].frames == 1:  # the two are one line until frames are averaged
        series = {"each frame": series["mean"]}
    shapes = [
        f'<polyline fill="none" stroke="{stroke}" stroke-width="1.5" stroke-linejoin="round" '
        f'points="{" ".join(axes.points(values))}"/>'
        for stroke, values in series.values()
    ]
    key = legend({name: stroke for name, (stroke, _) in series.items()})
    return axes.svg("End-to-end delay over the run", shapes) + key


def distribution(name: str, histogram: Histogram, columns: int = 40) -> str:
    """A small histogram on a logarithmic axis, with its median and 95th percentile marked."""
    low, step, counts = _columns(histogram, columns)
    width, tallest = 280 / columns, max(counts)
    shapes = [
        f'<rect x="{i * width:.1f}" y="{84 - height:.1f}" width="{width - 1:.1f}" '
        f'height="{height:.1f}" fill="{colour(name)}"><title>{count} frames</title></rect>'
        for i, count in enumerate(counts)
        if count and (height := max(60 * count / tallest, 1.5))
    ]
    figures = histogram.summary()

    def x_of(figure: str) -> float:
        column = (_log(figures[figure]) - low + _ROUNDING) / step
        return min(max(column * width, 1), 279)

    # The label that passes over the other's line takes the upper row.
    median_x, tail_x = x_of("p50"), x_of("p95")
    median_y, tail_y = (20, 9) if tail_x > 210 else (9, 20)
    shapes.append(_mark(f"p50 {format_ms(figures['p50'])}", median_x, median_y, median_x > 70))
    shapes.append(_mark(f"p95 {format_ms(figures['p95'])}", tail_x, tail_y, tail_x > 210))
    return (
        f'<figure><figcaption>{escape(name)}</figcaption><svg viewBox="0 0 280 100" role="img">'
        f'{"".join(shapes)}<text y="98">{format_ms(math.exp(low))}</text><text x="280" y="98" '
        f'text-anchor="end">{format_ms(math.exp(low + step * columns))} ms</text></svg></figure>'
    )


def _columns(histogram: Histogram, columns: int) -> tuple[float, float, list[int]]:
    """Where the first column starts and how wide each is, as logarithms, and their counts."""
    bins = [(_log(ms), count) for ms, count in histogram.bins()]
    low = bins[0][0]
    # A column is a whole number of the 1 % bins, or the picture would show a false comb.
    step = 0.01 * (int((bins[-1][0] - low) / 0.01 / columns) + 1)
    counts = [0] * columns
    for position, count in bins:
        counts[min(int((position - low + _ROUNDING) / step), columns - 1)] += count
    return low, step, counts


def _log(ms: float) -> float:
    return math.log(max(ms, 1e-4))


def _mark(label: str, x: float, y: int, label_on_left: bool) -> str:
    anchor, shift = ("end", -3) if label_on_left else ("start", 3)
    return (
        f'<path class="mark" d="M{x:.1f} {y - 8}V84"/><text x="{x + shift:.1f}" y="{y}" '
        f'text-anchor="{anchor}">{label}</text>'
    )


class _Axes:
    """Time across, milliseconds up."""

    def __init__(self, spans: list[Span], highest_ms: float) -> None:
        self._times_s = [span.end_s for span in spans]
        self._start_s = self._times_s[0]
        self._length_s = max(self._times_s[-1] - self._start_s, 1e-3)
        self._step_ms = round_step(max(highest_ms, 1e-3) / 4)
        self._steps = max(math.ceil(highest_ms / self._step_ms), 1)

    def _x(self, time_s: float) -> float:
        return _LEFT + (time_s - self._start_s) / self._length_s * _PLOT_WIDTH

    def _y(self, ms: float) -> float:
        return _TOP + (1 - ms / (self._step_ms * self._steps)) * (_HEIGHT - _TOP - _BOTTOM)

    def points(self, values_ms: list[float]) -> list[str]:
        pairs = zip(self._times_s, values_ms, strict=True)
        return [f"{self._x(time_s):.1f},{self._y(ms):.1f}" for time_s, ms in pairs]

    def svg(self, label: str, shapes: list[str]) -> str:
        grid = []
        for ms in (self._step_ms * step for step in range(self._steps + 1)):
            grid.append(
                f'<path class="grid" d="M{_LEFT} {self._y(ms):.1f}h{_PLOT_WIDTH}"/><text '
                f'x="{_LEFT - 6}" y="{self._y(ms) + 4:.1f}" text-anchor="end">{ms:g}</text>'
            )
        units = (("d", 86400), ("h", 3600), ("min", 60))
        unit, unit_s = next((u for u in units if self._length_s > 4 * u[1]), ("s", 1))
        step_s = round_step(self._length_s / unit_s / 8) * unit_s
        first = math.ceil(self._start_s / step_s)
        for tick in range(first, int((self._start_s + self._length_s) / step_s) + 1):
            grid.append(
                f'<text x="{self._x(tick * step_s):.1f}" y="{_HEIGHT - 6}" text-anchor="middle">'
                f"{tick * step_s / unit_s:g} {unit}</text>"
            )
        return (
            f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">'
            f"{''.join(grid + shapes)}</svg>"
        )
