"""Histories with made-up contents."""

import json
from contextlib import closing

from edgetrack.outputs.history import History, parse_time
from edgetrack.outputs.history.database import SPAN_MS
from edgetrack.outputs.history.writer import Entry, Period, Writer
from edgetrack.settings.live import CountingSettings

NOON = parse_time("2026-03-02T12:00Z")


def crossing(at, direction="in", line="door", label="person", source="cam", **more):
    event = {"type": "line_crossed", "source": source, "class": label, "line": line}
    return Entry(round(1000 * at), "run", event | {"direction": direction}, **more)


def make_history(path, watched, entries=(), lines=("door",), source="cam"):
    """`watched` are periods in seconds since 1970."""
    outlines = {name: {"points": [[0, 0], [9, 9]]} for name in lines}
    shapes = json.dumps({"size": [160, 120], "lines": outlines, "zones": {}})
    with closing(Writer(path)) as writer:
        named = [{"name": name} | outline for name, outline in outlines.items()]
        writer.declare(source, CountingSettings(lines=named))
        for start, end in watched:
            at_ms, end_ms = round(1000 * start), round(1000 * end)
            while at_ms < end_ms:
                to_ms = min(end_ms, (at_ms // SPAN_MS + 1) * SPAN_MS)
                writer.put_span(Period(at_ms, to_ms, "run", source, shapes))
                at_ms = to_ms
        for entry in entries:
            writer.add(entry)
    return History(path)
