"""The self-contained HTML pages: one run's profile, and several side by side."""

from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from typing import Any

from edgetrack.outputs.latency import charts
from edgetrack.outputs.latency.stages import verdict
from edgetrack.outputs.latency.statistics import Timings
from edgetrack.outputs.latency.terminal import FIGURES, comparison_rows, format_ms

# Every other key of a summary is a section that the caller added, and is shown as it comes.
_OWN_KEYS = (
    *("version", "frames", "dropped", "fps", "backend", "duration_s", "lanes"),
    *("stages", "end_to_end", "bottleneck", "warmup"),
)
_ADVICE = {
    "capture": "A live source delivers no faster than its own rate; a file is slow to decode.",
    "detection": "Try a smaller --imgsz, a smaller model, another --backend or --detect-every 2.",
    "tracking": "Try a --tracker that needs neither appearance nor camera motion.",
    "drawing": "Nothing is drawn with --no-show and no --output.",
    "output": "Try --no-show, or leave out --output.",
}


def profile_page(summary: dict[str, Any], timings: Timings) -> str:
    tiles = {
        "frames a second": f"{summary['fps']:.1f}",
        "end to end, p95": f"{format_ms(summary['end_to_end']['p95'])} ms",
        "frames": summary["frames"],
        "dropped": summary["dropped"],
        "backend": summary["backend"],
    }
    cells = "".join(f"<div><b>{escape(str(v))}</b>{name}</div>" for name, v in tiles.items())
    parts = [f'<div class="tiles">{cells}</div>', _bottleneck(summary)]
    if summary["frames"]:
        parts += _timing_sections(summary, timings)
    for name, value in summary.items():
        if name not in _OWN_KEYS:
            parts.append(_section(name.replace("_", " ").capitalize(), "", _any_table(value)))
    return _page("Latency report", parts)


def comparison_page(profiles: dict[str, dict[str, Any]]) -> str:
    rates = {name: run["fps"] for name, run in profiles.items()}
    delays = {name: run["end_to_end"]["p95"] for name, run in profiles.items()}
    figures = _table(["", *profiles], comparison_rows(profiles))
    parts = [
        _section("Frame rate", "Higher is better.", charts.bars(rates, "FPS")),
        _section("End to end", "95th percentile; lower is better.", charts.bars(delays, "ms")),
        _section("Stages", "Median / 95th percentile, in milliseconds.", figures),
    ]
    return _page("Profiles side by side", parts)


def _bottleneck(summary: dict[str, Any]) -> str:
    found = summary["bottleneck"]
    if not found:
        return _section(verdict(summary), "", "")
    title, _, reason = verdict(summary).partition(". ")
    lanes = f" Detection is spread over {summary['lanes']} lanes." if summary["lanes"] > 1 else ""
    note = f"{reason}{lanes} {_ADVICE[found['thread']]}"
    return _section(title, note, charts.bars(found["threads_ms"], "ms", marked=found["thread"]))


def _timing_sections(summary: dict[str, Any], timings: Timings) -> list[str]:
    names, spans, warmup = list(summary["stages"]), timings.timeline.spans, summary["warmup"]
    histograms = {name: timings.stages[name] for name in names} | {"end to end": timings.end_to_end}
    figures = "".join(charts.distribution(name, times) for name, times in histograms.items())
    scope = "without warm-up" if warmup["excluded"] else "of a run that ended during warm-up"
    return [
        _section(
            "TimeSeries",
            "Milliseconds a frame in each stage. Stages overlap, so their sum can exceed the time "
            "between frames.",
            charts.stage_timeline(spans, names),
        ),
        _section(
            "End to end",
            "Milliseconds from a frame's capture to its last output, time in queues included.",
            charts.delay_timeline(spans),
        ),
        _section("Stages", f"Milliseconds, {scope}.", _stage_table(summary)),
        _section(
            "Distributions",
            "Frames by time taken, each on its own logarithmic axis.",
            f'<div class="figures">{figures}</div>',
        ),
        _section(
            "Warm-up",
            f"The first {warmup['frames']} frames, which took {warmup['duration_s']:.2f} s.",
            _stage_table(warmup),
        ),
    ]


def _stage_table(part: dict[str, Any]) -> str:
    stages = part["stages"] | {"end to end": part["end_to_end"]}
    rows = ([name, *(format_ms(times[f]) for f in FIGURES)] for name, times in stages.items())
    return _table(["stage", *FIGURES], rows)


def _any_table(value: Any) -> str:
    """Records with the same fields become a grid; anything else, a list of names and values."""
    records = list(value.values()) if isinstance(value, dict) else []
    if records and all(isinstance(r, dict) and r.keys() == records[0].keys() for r in records):
        rows = ([name, *map(_text, record.values())] for name, record in value.items())
        return _table(["", *records[0]], rows)
    return _table([], _flattened("", value))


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


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _section(title: str, note: str, body: str) -> str:
    paragraph = f"<p>{escape(note)}</p>" if note else ""
    return f"<section><h2>{escape(title)}</h2>{paragraph}{body}</section>"


def _page(title: str, parts: list[str]) -> str:
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>edgetrack: {title}</title><style>{style}</style></head>\n"
        f"<body><h1>{title}</h1>\n{body}\n</body></html>\n"
    )
