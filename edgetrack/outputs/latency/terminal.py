"""Latency tables for the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from edgetrack.outputs.latency.statistics import focus_lines, in_order, verdict

if TYPE_CHECKING:
    from rich.table import Table

FIGURES = ("mean", "p50", "p95", "p99", "max")


def format_ms(ms: float) -> str:
    if ms >= 100:
        return f"{ms:.0f}"
    return f"{ms:.2f}" if ms >= 0.1 else f"{ms:.3f}"


def table(summary: dict[str, Any]) -> Table:
    """One run's stages, for printing at exit."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    title = (
        f"{summary['frames']} frames at {summary['fps']:.1f} FPS on {summary['backend']}, "
        f"{summary['dropped']} dropped"
    )
    caption = Text(" ".join([verdict(summary), *focus_lines(summary)]))
    result = Table("ms", title=Text(title), caption=caption, box=box.SIMPLE_HEAD)
    for name in FIGURES:
        result.add_column(name, justify="right", min_width=6)
    slowest = None if summary.get("keeps_up") else (summary.get("bottleneck") or {}).get("stage")
    for name, figures in [*summary["stages"].items(), ("end to end", summary["end_to_end"])]:
        cells = (format_ms(figures[figure]) for figure in FIGURES)
        result.add_row(Text(name), *cells, style="bold" if name == slowest else None)
    return result


def comparison_rows(profiles: dict[str, dict[str, Any]]) -> list[list[str]]:
    """A row for each figure: its name, then a cell for each profile."""

    def times(figures: dict[str, float] | None) -> str:
        return f"{format_ms(figures['p50'])} / {format_ms(figures['p95'])}" if figures else "-"

    runs = list(profiles.values())
    first_fps = runs[0]["fps"]
    stages = in_order(dict.fromkeys(name for run in runs for name in run["stages"]))
    return [
        ["backend", *(str(run["backend"]) for run in runs)],
        ["frames", *(str(run["frames"]) for run in runs)],
        ["dropped", *(str(run["dropped"]) for run in runs)],
        ["FPS", *(f"{run['fps']:.1f}" for run in runs)],
        ["speed", *(f"{run['fps'] / first_fps:.2f}x" if first_fps else "-" for run in runs)],
        ["bottleneck", *(str((run.get("bottleneck") or {}).get("stage", "-")) for run in runs)],
        *([name, *(times(run["stages"].get(name)) for run in runs)] for name in stages),
        ["end to end", *(times(run["end_to_end"]) for run in runs)],
    ]
