"""The `history` command."""

import logging
import os
import sys
from collections.abc import Iterable
from dataclasses import replace
from datetime import tzinfo
from itertools import combinations
from pathlib import Path
from time import time
from typing import Annotated

import typer

from edgetrack.cli.messages import print_table
from edgetrack.cli.options import option, prepare_output
from edgetrack.counting import FROM_M_S
from edgetrack.errors import InputError, suggestion
from edgetrack.formats.writing import is_stream, resolve_links, write_atomically
from edgetrack.outputs.document import printable
from edgetrack.outputs.history import History, Query, parse_time, parse_zone
from edgetrack.outputs.history.reader import present
from edgetrack.outputs.history.tables import period, tables, visitor_tables, with_classes
from edgetrack.outputs.history.times import interval_s
from edgetrack.sources.base import same_file

log = logging.getLogger(__name__)


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that --history wrote.")],
    start: Annotated[
        str | None,
        option(
            "TIME", "Such as 2026-03-02T08:30, a date, today, or 10m for that long ago.", "--from"
        ),
    ] = None,
    end: Annotated[
        str | None, option("TIME", "Not included. A date is its first moment.", "--to")
    ] = None,
    every: Annotated[str | None, option("LENGTH", "Count by interval: 15m, 1h, 1d, 1w.")] = None,
    timezone: Annotated[
        str | None, option("NAME", "Such as Europe/Berlin. Default: this machine's.")
    ] = None,
    source: Annotated[str | None, option("NAME", "Only this source.")] = None,
    shape: Annotated[str | None, option("NAME", "Only this line or zone.")] = None,
    label: Annotated[str | None, option("NAME", "Only this class.", "--class")] = None,
    events: Annotated[
        bool, typer.Option("--events", help="Print the events as JSON lines, not the counts.")
    ] = False,
    csv: Annotated[Path | None, option("FILE", "Write the counts; - prints them.")] = None,
    movements: Annotated[
        Path | None, option("FILE", "Write counts by first and last line; - prints them.")
    ] = None,
    html: Annotated[Path | None, option("FILE", "Write a report with charts.")] = None,
    speed_unit: Annotated[str, option("UNIT", "km/h (the default), mph or m/s.")] = "km/h",
) -> None:
    """Say what a history holds: totals, counts by interval, or events. Works during a run."""
    zone = parse_zone(timezone)
    first, last = (None if text is None else parse_time(text, zone) for text in (start, end))
    if first is not None and last is not None and first >= last:
        raise InputError("--to must be after --from. For one whole day, give the next as --to.")
    if every is not None:
        interval_s(every)
    if speed_unit not in FROM_M_S:
        raise InputError(f"Unknown --speed-unit '{speed_unit}'. {suggestion(speed_unit, FROM_M_S)}")
    history, query = History(file), Query(first, last, source, shape, label)
    _check_names(history, query)
    given = {"--csv": csv, "--movements": movements, "--html": html}
    targets = {flag: path for flag, path in given.items() if path}
    _check_targets(file, targets)
    bounded = _bounded_query(history, query, zone)

    if csv:
        _write(csv, history.csv(query, every, zone))
    if movements:
        _write(movements, history.movements_csv(query, every, zone))
        if bounded and not _has_two_lines(history, bounded):
            log.warning("Movements need two lines, and no source had two in that time.")
    if html:
        from edgetrack.outputs.history.report import Report

        if bounded is None:
            raise InputError(f"{html} is not written: there is no time to report on.")
        _write(html, Report(history, bounded, every, zone, speed_unit).html())
    if events:
        _print(history.event_lines(query))
    elif bounded and not any(str(path) == "-" or is_stream(path) for path in targets.values()):
        _print_counts(history, query, bounded, None if targets else every, zone, speed_unit)


def _check_names(history: History, query: Query) -> None:
    if query.source is None and query.shape is None:
        return
    names = history.names()
    shapes = [name for source in names if query.source in (None, source) for name in names[source]]
    for what, name, known in (
        ("source", query.source, names),
        ("line or zone", query.shape, shapes),
    ):
        if name is not None and name not in known:
            hint = suggestion(name, sorted(set(known))) if known else "It has none at all."
            raise InputError(f"The history has no {what} {name!r}. {hint}")


def _has_two_lines(history: History, query: Query) -> bool:
    rows = history.counts(replace(query, shape=None))
    sources = [row["source"] for row in rows if row["kind"] == "line" and row["watched_s"]]
    return len(sources) > len(set(sources))


def _check_targets(file: Path, targets: dict[str, Path]) -> None:
    for one, other in combinations(targets, 2):
        if same_file(targets[one], targets[other]):
            raise InputError(f"{one} and {other} name the same file. Give each its own name.")
    own_files = [Path(f"{resolve_links(file)}{end}") for end in ("", "-wal", "-shm")]
    for target in (target for target in targets.values() if str(target) != "-"):
        if any(same_file(target, own) for own in own_files):
            raise InputError(f"{target} is the history itself. Choose another name.")
        prepare_output(target)


def _bounded_query(history: History, query: Query, zone: tzinfo | None) -> Query | None:
    """The query with its start and end filled in, or None if the range is empty."""
    if (extent := history.extent()) is None:
        log.warning("The history holds nothing yet: no frame has come.")
        return None
    start, end = query.range_within(extent)
    if start >= extent[1] or end <= extent[0]:
        log.warning("Nothing lies in that time. The history runs from %s.", period(*extent, zone))
        end = time() if query.end is None else end
    elif query.label and not history.events(query, limit=1):
        log.warning("Nothing of the class %r was seen in that time.", query.label)
    end = min(end, present(extent))
    return replace(query, start=start, end=end) if start < end else None


def _print_counts(
    history: History,
    query: Query,
    bounded: Query,
    every: str | None,
    zone: tzinfo | None,
    speed_unit: str,
) -> None:
    if every:
        rows = history.counts(query, every, zone)
    else:
        rows = with_classes(history.counts(bounded), history.counts(bounded, by_class=True))
    _print([f"{period(bounded.start_ms / 1000, bounded.end_ms / 1000, zone)}\n\n"])
    visitors, timed = history.visitors(query, every, zone), bool(every)
    for table in (*tables(rows, speed_unit, timed), *visitor_tables(visitors, timed)):
        print_table(*table)
    if not (watched := {row["source"] for row in rows if row["watched_s"]}):
        _print(["Nothing was watched in this time.\n"])
    elif query.source is None and query.shape is None:
        absent = sorted(history.names().keys() - watched)
        _print([f"Not watched in this time: {printable(', '.join(absent))}\n"] if absent else [])


def _write(path: Path, text: str) -> None:
    if str(path) == "-":
        _print([text])
    else:
        write_atomically(path, text)
        log.info("Wrote %s", path)


def _print(lines: Iterable[str]) -> None:
    """Print to standard output, and tolerate a reader such as `head` that closes it early."""
    try:
        sys.stdout.writelines(lines)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
