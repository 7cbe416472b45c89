"""What a history costs, how a day's query grows with the file, and what kills lose.

python -m benchmarks.history [rate] [query] [kills]
"""

import argparse
import json
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from statistics import median
from time import perf_counter, process_time

import edgetrack
from benchmarks.data import ROOT, VIDEO, WEIGHTS
from edgetrack.outputs.history import History, Query, as_csv, parse_zone
from edgetrack.outputs.history.database import SPAN_MS

sys.path.append(str(ROOT / "tests"))
from support.counting import PETS_LINES
from support.kills import kill_runs, random_delays

COUNTING = {
    "lines": [{"name": name, "points": points} for name, points in PETS_LINES.items()],
    "zones": [{"name": "junction", "points": [[430, 200], [620, 200], [640, 340], [420, 340]]}],
}
WARM_UP_FRAMES, FRAMES = 20, 160
START_MS, DAY_MS, EVENTS_A_DAY = 1_767_225_600_000, 86_400_000, 100_000
FILL = """
WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < :count)
INSERT INTO events SELECT NULL, :start + n * :step, 'run', 'cam',
    CASE n % 4 WHEN 0 THEN 'track_started' WHEN 1 THEN 'line_crossed'
        WHEN 2 THEN 'zone_entered' ELSE 'zone_left' END,
    CASE n % 4 WHEN 0 THEN NULL WHEN 1 THEN 'door' ELSE 'hall' END,
    CASE WHEN n / 4 % 3 THEN 'person' ELSE 'car' END,
    CASE n % 8 WHEN 1 THEN 'in' WHEN 5 THEN 'out' END,
    1.5, CASE n % 4 WHEN 3 THEN 0.864 END, n % 4 = 2, :body
FROM numbers
"""


def seconds_for_frames(**options):
    """On the wall and of the processor, after the warm-up and with the outputs' closing."""
    options |= {"model": WEIGHTS, "classes": "person", "counting": COUNTING}
    for result in edgetrack.track(VIDEO, max_frames=WARM_UP_FRAMES + FRAMES, **options):
        if result.frame == WARM_UP_FRAMES:
            wall, processor = perf_counter(), process_time()
    return perf_counter() - wall, process_time() - processor


def rate(folder, rounds):
    """The two take turns, and change places in each round."""
    costs = []
    seconds_for_frames()
    for number in range(rounds):
        turns = [{}, {"history": folder / "rate.db", "start_time": f"{2000 + number}-01-01"}]
        order = -1 if number % 2 else 1
        plain, kept = [seconds_for_frames(**options) for options in turns[::order]][::order]
        costs.append([1 - without / added for without, added in zip(plain, kept, strict=True)])
    for name, shares in zip(
        ("frame rate", "frames a processor second"), zip(*costs, strict=True), strict=True
    ):
        print(f"Cost in {name}: {median(shares):.1%} ({min(shares):.1%} to {max(shares):.1%})")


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
    times = {count: [] for count in paths}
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
    parser.add_argument("--rounds", type=int, default=16)
    options = parser.parse_args()
    for name in options.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), options.rounds)


if __name__ == "__main__":
    main()
