"""Overload, on a simulated clock and in a real run."""

import json
import logging
import sqlite3
import time
from contextlib import closing
from itertools import count
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from edgetrack.cli.commands import capacity
from edgetrack.pipeline import load
from edgetrack.pipeline.load import MIN_EFFORT, LoadMonitor
from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from edgetrack.sources import Frame, Source
from support.cli import refused, run_here
from support.focus import RedFinder, ground, with_objects
from support.servers import free_port, write_clip


class StandIn:
    def __init__(self, name, fps, focus=True, idle=False):
        self.name, self.effort, self.load, self.number = name, 1.0, "ok", 0
        self.source = SimpleNamespace(frame_rate=fps, may_skip=False)
        self.focus = SimpleNamespace(idle=idle) if focus else None


def simulate(monitor, cameras, cost_s, seconds, start_s=0.0):
    """One machine serves the cameras in turn. Returns when each first counted as overloaded."""
    now_s, noticed, taken = start_s, {}, {camera: camera.number for camera in cameras}
    while now_s < start_s + seconds:
        before_s = now_s
        for camera in cameras:
            for each in cameras:
                while each.number < now_s * each.source.frame_rate:
                    each.number += 1
                    monitor.offered(each, each.number)
            if taken[camera] < camera.number:
                taken[camera] = camera.number
                monitor.taken(camera, now_s)
                now_s += cost_s(camera, now_s)
            if camera.load != "ok":
                noticed.setdefault(camera.name, now_s - start_s)
        now_s = max(now_s, before_s + 0.005)
    return noticed


def with_focus(camera, now_s):
    return 0.002 + 0.008 * camera.effort


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_machine_that_keeps_up_does_all_the_work_even_after_a_stall(caplog):
    cameras = [StandIn(f"c{n}", 10) for n in range(8)]

    def stalling(camera, now_s):
        return 3.0 if 10 <= now_s < 10.1 else 0.01

    assert not simulate(LoadMonitor(), cameras, stalling, 40)
    assert {camera.effort for camera in cameras} == {1.0}
    assert not warnings_in(caplog)


def test_looks_go_before_frames_and_the_effort_returns(caplog):
    monitor, cameras = LoadMonitor(), [StandIn(f"c{n}", 10) for n in range(16)]
    noticed = simulate(monitor, cameras, with_focus, 60)
    assert len(noticed) == 16 and max(noticed.values()) < 15
    assert {camera.load for camera in cameras} == {"reduced"}
    assert MIN_EFFORT < monitor.effort < 0.8
    assert not any(camera.source.may_skip for camera in cameras)
    assert 1 <= len(warnings_in(caplog)) <= 3
    assert "edgetrack capacity" in warnings_in(caplog)[0]

    simulate(monitor, cameras, lambda *_: 0.003, 30, 60)
    assert {(camera.load, camera.effort) for camera in cameras} == {("ok", 1.0)}


@pytest.mark.parametrize("focus", [True, False])
def test_too_few_frames_to_count_by(caplog, focus):
    cameras = [StandIn(f"c{n}", fps, focus) for n, fps in enumerate([10, 30] * 5)]
    simulate(LoadMonitor(), cameras, lambda *_: 0.05, 30)
    assert {camera.load for camera in cameras} == {"too_slow"}
    assert [camera.source.may_skip for camera in cameras] == [False, True] * 5
    assert "too seldom to count by" in warnings_in(caplog)[-1]


def test_a_slow_camera_is_no_overload_and_an_idle_one_may_skip_decoding():
    cameras = [StandIn("slow", 1), StandIn("idle", 25, idle=True)]
    assert not simulate(LoadMonitor(), cameras, with_focus, 30)
    assert [camera.source.may_skip for camera in cameras] == [False, True]


class Flood(Source):
    """Sends five frames for each that the detector takes."""

    name, live, frame_rate = "flood", True, 500

    def frames(self, stop):
        image = np.zeros((32, 32, 3), np.uint8)
        for number in count(1):
            yield Frame(number, number / 500, image, time.perf_counter())
            if stop.wait(0.002):
                return


class Slow(RedFinder):
    def find(self, image, frame, plan):
        time.sleep(0.02)
        return np.empty((0, 6))


def test_a_run_says_so_in_its_events_routes_and_history(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(load, "_WINDOW_S", 0.1)
    monkeypatch.setattr(load, "MIN_COUNTING_FPS", 200)
    port, history = free_port(), tmp_path / "h.db"
    flags = {"focus": "off", "serve": str(port), "history": history}
    flags["counting"] = {"lines": [{"name": "gate", "points": [[0, 9], [30, 9]]}]}

    def get(route):
        return build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/{route}").read()

    with Run(load_settings(flags=flags), [Flood()], Slow()) as run:
        results = run.results()
        result = next(result for result in results if result.load == "too_slow")
        since_s = time.time()
        assert (
            result.counts.events[0].items() >= {"type": "load_changed", "load": "too_slow"}.items()
        )
        for _ in range(10):
            next(results)
        assert json.loads(get("healthz")) == {"status": "degraded", "overloaded_sources": 1}
        assert b'edgetrack_source_overloaded{source="flood"} 1.0' in get("metrics")
        assert json.loads(get("api/sources/flood"))["load"] == "too_slow"
    assert "Overload" in warnings_in(caplog)[0]
    with closing(sqlite3.connect(history)) as stored:
        watched_until_ms = stored.execute("SELECT max(to_ms) FROM spans").fetchone()[0]
    assert watched_until_ms / 1000 < since_s + 0.05


def test_capacity_follows_the_frame_rate_and_refuses_a_short_clip(tmp_path, capsys, monkeypatch):
    images = [with_objects(ground(120, 160), [[10 + n, 30, 20, 50]]) for n in range(40)]
    clip = write_clip(tmp_path / "clip.mp4", images, 20)
    cost = capacity._tracking(
        load_settings(flags={"source": str(clip), "detector": "motion"}), 1, 20
    )
    assert cost.processor_ms > 0 and cost.machine_ms > 0
    monkeypatch.setattr(capacity, "_tracking", lambda *_: capacity.Cost(8.0, 5.0, "the processor"))
    done = run_here("capacity", clip, "--detector", "motion")
    assert "holds 7 cameras of 160x120 at 20 FPS" in done.stdout  # 75 % of 200 FPS
    assert "The limit is the processor" in done.stdout
    short = write_clip(tmp_path / "short.mp4", images[:5], 20)
    refused(run_here("capacity", short, "--detector", "motion"), "5 frames, too few")
