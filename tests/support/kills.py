"""Killing runs on a live camera at random moments, and checking the history against the events."""

import json
import random
import sqlite3
import subprocess
import time
from collections import Counter
from contextlib import closing
from datetime import datetime

from support.cli import MAIN, environment, read_jsonl, run_cli, wait_until
from support.servers import mjpeg_camera

LINES = [{"name": f"at {x}", "points": [[x, 0], [x, 240]]} for x in range(70, 260, 20)]


def kill_runs(folder, delays_s):
    """A run for each delay, which counts from its first event; a negative one, from its start.

    Returns the ages at the kill of the events that were lost, and how many were kept.
    """
    (folder / "site.yaml").write_text(json.dumps({"counting": {"lines": LINES}}))
    told = {}
    with mjpeg_camera() as camera:
        for number, delay_s in enumerate(delays_s):
            events = folder / f"{number}.jsonl"
            command = [
                *MAIN,
                "--source",
                camera.url,
                "--detector",
                "motion",
                "--config",
                "site.yaml",
            ]
            command += ["--history", "h.db", "--events", events]
            options = {"cwd": folder, "env": environment(), "stderr": subprocess.DEVNULL}
            with subprocess.Popen(command, **options) as run:
                try:
                    if delay_s >= 0:
                        wait_until(lambda path=events: path.exists() and path.stat().st_size)
                    time.sleep(abs(delay_s))
                    assert run.poll() is None
                finally:
                    killed = time.time()
                    run.kill()
            for event in read_jsonl(events) if events.exists() else ():
                told[json.dumps(event)] = killed - datetime.fromisoformat(event["utc"]).timestamp()
    stored = Counter(run_cli("history", folder / "h.db", "--events").stdout.splitlines())
    assert set(stored.values()) == {1}
    with closing(sqlite3.connect(folder / "h.db")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    return [age_s for line, age_s in told.items() if line not in stored], len(stored)


def random_delays(count, seed=0):
    """One kill in five falls while the program starts."""
    dice = random.Random(seed)
    return [dice.uniform(0, 3) * (-1 if number % 5 == 0 else 1) for number in range(count)]
