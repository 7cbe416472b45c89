"""The accuracy-speed plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from itertools import product
from pathlib import Path
from typing import Any

from edgetrack.formats.writing import write_atomically

SUFFIXES = (".png", ".svg", ".pdf")
_MARKERS = "os^DvP"
_COLOURS = ("#2f7ed8", "#ec7a45", "#4caf62", "#b58ae0", "#c9a227", "#d6567d")


@dataclass(frozen=True)
class Point:
    name: str
    hota: float
    us_per_frame: float
    group: str = ""


def front(points: Sequence[Point]) -> list[Point]:
    """The points that no other beats on both speed and accuracy, fastest first."""
    best: list[Point] = []
    for point in sorted(points, key=lambda point: (point.us_per_frame, -point.hota)):
        if not best or point.hota > best[-1].hota:
            best.append(point)
    return best


def plot(points: Sequence[Point], title: str, path: Path) -> None:
    from matplotlib import ticker
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 5), dpi=120, layout="constrained")
    FigureCanvasAgg(figure)
    axes = figure.subplots()
    best = front(points)
    times, hotas = [p.us_per_frame for p in best], [p.hota for p in best]
    slowest = max(point.us_per_frame for point in points)
    axes.step([*times, slowest], [*hotas, hotas[-1]], "--", where="post", color="#8a94a6", lw=1)
    axes.lines[0].set_label("Pareto front")
    for index, group in enumerate(dict.fromkeys(point.group for point in points)):
        xs, ys = zip(*((p.us_per_frame, p.hota) for p in points if p.group == group), strict=True)
        marker, colour = _MARKERS[index % 6], _COLOURS[index % 6]
        axes.scatter(xs, ys, s=42, marker=marker, color=colour, label=group or None, zorder=3)

    axes.set(xscale="log", xlabel="microseconds a frame (left is faster)", ylabel="HOTA")
    axes.set_title(title, loc="left", parse_math=False)
    axes.margins(0.17, 0.12)
    low, high = axes.get_xlim()
    steps = (1, 2, 5) if high > 8 * low else (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes.grid(color="#e1e4eb")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    _label(axes, points, best)
    picture = BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower())
    write_atomically(path, picture.getvalue())


def _label(axes: Any, points: Sequence[Point], best: list[Point]) -> None:
    """Put each name on the nearest side of its point where it covers no other name or point."""
    from matplotlib.text import Text
    from matplotlib.transforms import Bbox

    axes.figure.draw_without_rendering()
    axes.figure.set_layout_engine("none")
    centres = axes.transData.transform([(point.us_per_frame, point.hota) for point in points])
    taken = [Bbox.from_bounds(x - 6, y - 6, 12, 12) for x, y in centres]
    sides = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))
    for point in sorted(points, key=lambda point: -point.hota):
        for distance, (dx, dy) in product((6, 16, 28), sides):
            label = axes.annotate(
                point.name,
                (point.us_per_frame, point.hota),
                xytext=(distance * dx, distance * dy),
                textcoords="offset points",
                ha=("center", "left", "right")[dx],
                va=("center", "bottom", "top")[dy],
                fontsize=9,
                fontweight="bold" if point in best else "normal",
                parse_math=False,
                bbox={"color": "white", "pad": 0.5},
                arrowprops={"arrowstyle": "-", "lw": 0.5} if distance > 6 else None,
            )
            label.update_positions(axes.figure.canvas.get_renderer())
            extent = Text.get_window_extent(label)
            if not extent.count_overlaps(taken) or (distance, dx, dy) == (28, -1, -1):
                taken.append(extent)
                break
            label.remove()
