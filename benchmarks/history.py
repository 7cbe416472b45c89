"""What a history costs, how a day's query grows with the file, and what kills lose.

python -m benchmarks.history [rate] [query] [kills]
"""

import argparse
import json
import sqlite3
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from time import perf_counter, process_time, thread_time
from unittest.mock import patch

import cv2

import edgetrack
from benchmarks.data import ROOT, VIDEO, WEIGHTS
from edgetrack.outputs.history import History, Query, as_csv, parse_zone
from edgetrack.outputs.history.database import SPAN_MS
from edgetrack.outputs.history.output import HistoryOutput
from edgetrack.outputs.history.writer import Writer

sys.path.append(str(ROOT / "tests"))
from support.counting import PETS_LINES
from support.kills import kill_runs, random_delays

COUNTING = {
    "lines": [{"name": name, "points": points} for name, points in PETS_LINES.items()],
    "zones": [{"name": "junction", "points": [[430, 200], [620, 200], [640, 340], [420, 340]]}],
}
WARM_UP_FRAMES = 20
# All that a history adds to a run of a recording, on the outputs' thread and on the writer's.
HISTORY_WORK = ((HistoryOutput, "write"), (HistoryOutput, "close"), (Writer, "_try_to_save"))
START_MS, DAY_MS, EVENTS_A_DAY = 1_767_225_600_000, 86_400_000, 100_000
FILL = """
WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < :count)
INSERT INTO events SELECT NULL, :start + n * :step, 'run', 'cam',
    CASE n % 4 WHEN 0 THEN 'track_started' WHEN 1 THEN 'line_crossed'
        WHEN 2 THEN 'zone_entered' ELSE 'zone_left' END,
    CASE n % 4 WHEN 0 THEN NULL WHEN 1 THEN 'door' ELSE 'hall' END,
    CASE WHEN n / 4 % 3 THEN 'person' ELSE 'car' END,
    CASE n % 8 WHEN 1 THEN 'in' WHEN 5 THEN 'out' END,
    1.5, CASE n % 4 WHEN 3 THEN 0.864 END, n % 4 = 2, :body, NULL, NULL
FROM numbers
"""


def timed(method, spent):
    def wrapper(*arguments, **named):
        began = thread_time()
        try:
            return method(*arguments, **named)
        finally:
            spent.append(thread_time() - began)

    return wrapper


def shares(path):
    """The history's processor time in one run, over the whole process's and over the wall's."""
    spent = []
    options = {"model": WEIGHTS, "classes": "person", "counting": COUNTING, "history": path}
    with ExitStack() as patches:
        for owner, name in HISTORY_WORK:
            patches.enter_context(patch.object(owner, name, timed(getattr(owner, name), spent)))
        for result in edgetrack.track(VIDEO, start_time="2026-01-01", **options):
            if result.frame == WARM_UP_FRAMES:
                spent.clear()
                wall, processor = perf_counter(), process_time()
        totals = process_time() - processor, perf_counter() - wall
    assert History(path).events(Query(types=("line_crossed",)))[0].has_picture
    return [sum(spent) / total for total in totals]


def rate(folder, rounds):
    """Both sides of each share come from one run, so a machine's drift cancels.

    The second is what the frame rate would lose if none of the work overlapped the rest.
    """
    cv2.setNumThreads(1)  # or part of the pictures' work would be on threads that are not timed
    runs = [shares(folder / f"{number}.db") for number in range(rounds or 3)]
    for name, each in zip(("processor time", "wall time"), zip(*runs, strict=True), strict=True):
        print(f"Share of the {name}: {median(each):.2%} ({min(each):.2%} to {max(each):.2%})")


def filled(path, count):
    history, step_ms = History(path, create=True), DAY_MS // EVENTS_A_DAY
    shapes = {"size": [640, 480], "lines": {"door": {}}, "zones": {"hall": {"inside": {}}}}
    starts = range(START_MS, START_MS + count * step_ms, SPAN_MS)
    with closing(sqlite3.connect(path)) as file:
        file.execute("PRAGMA journal_mode = OFF")
        with file:
            body = json.dumps("x" * 240)  # as long as a real event
            file.execute(FILL, {"count": count, "start": START_MS, "step": step_ms, "body": body})
            spans = [(at, at + SPAN_MS, json.dumps(shapes)) for at in starts]
            file.executemany("INSERT INTO spans VALUES (?, ?, 'run', 'cam', ?)", spans)
        file.execute("PRAGMA journal_mode = WAL")
    return history.path


def query(folder, rounds):
    """Opening the file, and the CSV of one day by quarter of an hour. Needs 4 GB of disk."""
    paths = {count: filled(folder / f"{count}.db", count) for count in (10**6, 10**7)}
    times, rounds = {count: [] for count in paths}, rounds or 16
    for number in range(rounds):
        for count, path in paths.items():
            start = (START_MS + count // EVENTS_A_DAY * number // rounds * DAY_MS) / 1000
            began = perf_counter()
            rows = History(path).counts(
                Query(start, start + 86_400), "15m", parse_zone("UTC"), True
            )
            as_csv(rows)
            times[count].append(perf_counter() - began)
            assert sum((row["in"] or 0) + (row["out"] or 0) for row in rows) == EVENTS_A_DAY / 4
    small, large = map(median, times.values())
    print(f"A day's query: {small:.3f} s in 1 million events, {large:.3f} s in 10 million")
    print(f"Ratio: {large / small:.2f}")


def kills(folder, _):
    lost, kept = kill_runs(folder, random_delays(50))
    print(f"After 50 kills the file is sound, and holds {kept} events, each once.")
    print(f"Lost: {len(lost)}, the oldest from {max(lost, default=0):.2f} s before its kill.")


def main():
    parts = {"rate": rate, "query": query, "kills": kills}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--rounds", type=int, help="default: 3 for rate, 16 for query")
    options = parser.parse_args()
    for name in options.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), options.rounds)


if __name__ == "__main__":
    main()
