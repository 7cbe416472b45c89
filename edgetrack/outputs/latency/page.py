"""The self-contained HTML pages: one run's profile, and several side by side."""

from collections.abc import Iterator
from typing import Any

from edgetrack.outputs.document import page, section, table, tiles
from edgetrack.outputs.latency import charts
from edgetrack.outputs.latency.statistics import Timings, focus_lines, verdict
from edgetrack.outputs.latency.terminal import FIGURES, comparison_rows, format_ms

# Every other key of a summary is a section that the caller added, and is shown as it comes.
_OWN_KEYS = (
    *("version", "frames", "dropped", "fps", "backend", "duration_s", "lanes"),
    *("stages", "end_to_end", "bottleneck", "keeps_up", "warmup"),
)
_ADVICE = {
    "capture": "A live source delivers no faster than its own rate; a file is slow to decode.",
    "detection": "Try a smaller --imgsz, a smaller model or another --backend.",
    "tracking": "Try a --tracker that needs neither appearance nor camera motion.",
    "drawing": "Nothing is drawn with --no-show and no --output.",
    "output": "Try --no-show, or leave out --output.",
}


def profile_page(summary: dict[str, Any], timings: Timings) -> str:
    headline = {
        "frames a second": f"{summary['fps']:.1f}",
        "end to end, p95": f"{format_ms(summary['end_to_end']['p95'])} ms",
        "frames": summary["frames"],
        "dropped": summary["dropped"],
        "backend": summary["backend"],
    }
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
    figures = table(["", *profiles], comparison_rows(profiles))
    parts = [
        section("Frame rate", "Higher is better.", charts.bars(rates, "FPS")),
        section("End to end", "95th percentile; lower is better.", charts.bars(delays, "ms")),
        section("Stages", "Median / 95th percentile, in milliseconds.", figures),
    ]
    return page("Profiles side by side", parts)


def _bottleneck(summary: dict[str, Any]) -> str:
    found = summary["bottleneck"]
    if not found:
        return section(verdict(summary), "", "")
    title, _, reason = verdict(summary).partition(". ")
    if summary.get("keeps_up"):
        return section(title, reason, charts.bars(found["threads_ms"], "ms"))
    lanes = f" Detection is spread over {summary['lanes']} lanes." if summary["lanes"] > 1 else ""
    note = f"{reason}{lanes} {_ADVICE[found['thread']]}"
    if found["thread"] == "detection" and not focus_lines(summary):  # It would turn focus off.
        note += " --detect-every 2 halves the work."
    return section(title, note, charts.bars(found["threads_ms"], "ms", marked=found["thread"]))


def _timing_sections(summary: dict[str, Any], timings: Timings) -> list[str]:
    names, spans, warmup = list(summary["stages"]), timings.timeline.spans, summary["warmup"]
    histograms = {name: timings.stages[name] for name in names} | {"end to end": timings.end_to_end}
    figures = "".join(charts.distribution(name, times) for name, times in histograms.items())
    scope = "without warm-up" if warmup["excluded"] else "of a run that ended during warm-up"
    return [
        section(
            "Timeline",
            "Milliseconds a frame in each stage. Stages overlap, so their sum can exceed the time "
            "between frames.",
            charts.stage_timeline(spans, names),
        ),
        section(
            "End to end",
            "Milliseconds from a frame's capture to its last output, time in queues included.",
            charts.delay_timeline(spans),
        ),
        section("Stages", f"Milliseconds, {scope}.", _stage_table(summary)),
        section(
            "Distributions",
            "Frames by time taken, each on its own logarithmic axis.",
            f'<div class="figures">{figures}</div>',
        ),
        section(
            "Warm-up",
            f"The first {warmup['frames']} frames, which took {warmup['duration_s']:.2f} s.",
            _stage_table(warmup),
        ),
    ]


def _stage_table(part: dict[str, Any]) -> str:
    stages = part["stages"] | {"end to end": part["end_to_end"]}
    rows = ([name, *(format_ms(times[f]) for f in FIGURES)] for name, times in stages.items())
    return table(["stage", *FIGURES], rows)


def _any_table(value: Any) -> str:
    """Records with the same fields become a grid; anything else, a list of names and values."""
    records = list(value.values()) if isinstance(value, dict) else []
    if records and all(isinstance(r, dict) and r.keys() == records[0].keys() for r in records):
        rows = ([name, *map(_text, record.values())] for name, record in value.items())
        return table(["", *records[0]], rows)
    return table([], _flattened("", value))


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
