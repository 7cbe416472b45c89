"""The building blocks of a self-contained HTML report: page, sections, tables and SVG charts.

Titles, notes and table cells are plain text and are escaped here. Bodies and shapes are markup.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path


def page(title: str, parts: Iterable[str]) -> str:
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    body, title = "\n".join(parts), escape(title)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>edgetrack: {title}</title><style>{style}</style></head>\n"
        f"<body><h1>{title}</h1>\n{body}\n</body></html>\n"
    )


def section(title: str, note: str, body: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{paragraph(note)}{body}</section>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def tiles(figures: Mapping[str, object]) -> str:
    cells = (f"<div><b>{escape(str(v))}</b>{escape(name)}</div>" for name, v in figures.items())
    return f'<div class="tiles">{"".join(cells)}</div>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def matrix(header: Sequence[str], names: Sequence[str], counts: Sequence[Sequence[int]]) -> str:
    """A named row for each list of counts, with totals. A cell is darker the more it holds."""
    most = max([1, *(count for row in counts for count in row)])

    def cell(count: int) -> str:
        shade = f"background:rgb(47 126 216/{0.08 + 0.5 * count / most:.2f})"
        return f'<td style="{shade}">{count}</td>' if count else '<td class="none">0</td>'

    head = "".join(f"<th>{escape(name)}</th>" for name in (*header, "total"))
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(map(cell, row))}<th>{sum(row)}</th></tr>"
        for name, row in zip(names, counts, strict=True)
    )
    totals = [sum(column) for column in zip(*counts, strict=True)]
    foot = "".join(f"<th>{total}</th>" for total in ("total", *totals, sum(totals)))
    return f'<table class="matrix"><thead><tr>{head}</tr></thead>{body}<tr>{foot}</tr></table>'


def legend(colours: Mapping[str, str]) -> str:
    items = (f'<span><i style="background:{c}"></i>{escape(n)}</span>' for n, c in colours.items())
    return f'<p class="legend">{"".join(items)}</p>'


def printable(name: str) -> str:
    """Replace control characters, which a terminal would interpret and XML cannot contain."""
    return "".join(letter if letter.isprintable() else " " for letter in name)


def round_step(least: float) -> float:
    """The smallest axis step of 1, 2 or 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * 0.999)


def grid_values(highest: float, min_step: float = 1) -> list[float]:
    """Round values for a chart's horizontal grid lines, from 0 to at least `highest`."""
    step = round_step(max(highest / 4, min_step))
    return [step * n for n in range(max(1, math.ceil(highest / step)) + 1)]


def bar(left: float, width: float, share: float, colour: str) -> str:
    """A chart's bar. `share` is its height, from 0 to 1."""
    if not share:
        return ""
    return (
        f'<rect x="{left:.3f}" width="{width:.3f}" y="{100 * (1 - share):.2f}" '
        f'height="{100 * share:.2f}" fill="{colour}"/>'
    )


def chart(
    label: str, shapes: Iterable[str], ticks: Mapping[float, str], grid: Sequence[float]
) -> str:
    """Axes around `shapes`. The chart stretches to the page's width, but its text does not.

    Shapes and ticks are placed in percent of the plot area, measured from its top left corner.
    """
    lines = [
        f'<line class="grid" x2="100%" y1="{y:.2f}%" y2="{y:.2f}%"/>'
        f'<text x="-6" y="{y:.2f}%" dy="4" text-anchor="end">{value:.10g}</text>'
        for value in grid
        for y in [100 * (1 - value / grid[-1])]
    ]
    marks = [
        f'<g><line class="grid" x1="{x:.2f}%" x2="{x:.2f}%" y1="100%" y2="103%"/>'
        f'<text x="{x:.2f}%" y="100%" dy="17" text-anchor="middle">{escape(text)}</text></g>'
        for x, text in ticks.items()
    ]
    return (
        f'<div class="chart"><svg role="img" aria-label="{escape(label)}">{"".join(lines)}'
        f'<svg viewBox="0 0 100 100" preserveAspectRatio="none">{"".join(shapes)}</svg>'
        f'<g class="ticks">{"".join(marks)}</g></svg></div>'
    )


def histogram(
    label: str,
    bins: Sequence[tuple[str, float]],
    ticks: Mapping[float, str],
    colour: str,
    marks: Iterable[float] = (),
) -> str:
    """`bins` holds each bar's name and count. `marks` are the positions of dashed lines.

    Bars have a minimum height, so that rare outliers stay visible.
    """
    grid, width = grid_values(max(count for _, count in bins)), 100 / len(bins)
    shapes = [
        f"<g><title>{escape(name)}: {count:g}</title>"
        f"{bar((index + 0.05) * width, 0.9 * width, share, colour)}</g>"
        for index, (name, count) in enumerate(bins)
        for share in [max(count / grid[-1], 0.015) if count else 0]
    ]
    shapes += [f'<path class="mark" d="M{x:.2f} 0V100"/>' for x in marks]
    return chart(label, shapes, ticks, grid)
