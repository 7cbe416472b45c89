"""The parts of a report in one HTML file. Titles, notes and cells are text; bodies are markup."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path


def page(title: str, parts: Iterable[str], more_style: str = "") -> str:
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8") + more_style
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


def legend(colours: Mapping[str, str]) -> str:
    items = (f'<span><i style="background:{c}"></i>{escape(n)}</span>' for n, c in colours.items())
    return f'<p class="legend">{"".join(items)}</p>'


def printable(name: str) -> str:
    """A terminal would obey a control character in a name, and XML cannot hold one."""
    return "".join(letter if letter.isprintable() else " " for letter in name)


def round_step(least: float) -> float:
    """For an axis: 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * 0.999)
