import random
import threading
import time
from itertools import count, islice
from types import SimpleNamespace

import numpy as np
import pytest

import detectors.base
from edgetrack.pipeline.camera import Camera as CameraState
from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from edgetrack.sources import Frame, Source
from support.cli import PATIENCE_S, read_jsonl
from support.media import probe, scene


class Clip(Source):
    def __init__(self, length, name="clip", fails_at=None):
        self.name, self.length, self.fails_at = name, length, fails_at
        self.read, self.closed = 0, False

    def frames(self, stop):
        for index in range(self.length):
            if index + 1 == self.fails_at:
                raise RuntimeError("capture broke")
            self.read += 1
            yield Frame(index + 1, index / 30, scene(index))

    def close(self):
        self.closed = True


class Camera(Clip):
    """Gives a frame every 2 ms, whether or not anyone keeps up."""

    live = True

    def frames(self, stop):
        for self.read in count(1):
            yield Frame(self.read, self.read * 0.002, scene(0), time.perf_counter())
            if stop.wait(0.002):
                return


class Detector(detectors.base.Detector):
    backend = "test"

    def __init__(self, lanes=3, delay=lambda: 0, fails_at=None):
        self.names = {0: "block"}
        self.lanes, self.delay, self.fails_at, self.seen = lanes, delay, fails_at, []

    def find(self, image, frame, plan):
        frame = frame.number
        if frame == self.fails_at:
            raise RuntimeError("detector broke")
        self.seen.append(frame)
        time.sleep(self.delay())
        return np.array([[10 + frame, 40, 50 + frame, 90, 0.9, 0]])


def start(sources, detector, **flags):
    settings = load_settings(flags={"source": [source.name for source in sources], **flags})
    return Run(settings, sources, detector)


def test_results_stay_in_frame_order_however_the_lanes_race():
    seeded = random.Random(1)
    with start([Clip(120)], Detector(delay=lambda: seeded.random() * 0.004)) as run:
        results = list(run.results())
    assert [result.frame for result in results] == list(range(1, 121))
    assert [result.detections[0, 0] for result in results] == list(range(11, 131))
    assert {track_id for result in results for track_id in result.tracks.ids} == {1}
    assert run.recorder.summary()["dropped"] == 0


def test_lanes_overlap():
    together = threading.Barrier(3)
    with start([Clip(9)], Detector(delay=lambda: together.wait(timeout=PATIENCE_S) * 0)) as run:
        assert len(list(run.results())) == 9


def test_a_slow_reader_holds_the_source_back_and_leaving_ends_every_thread():
    clip, before = Clip(10_000), set(threading.enumerate())
    with start([clip], Detector()) as run:
        next(run.results())
        time.sleep(0.3)
    assert clip.read <= 10
    assert clip.closed
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("slow", ["detector", "reader"])
def test_a_camera_that_outruns_the_loop_builds_no_backlog(slow):
    camera, detector, newest_at_start = Camera(None), Detector(lanes=1), {}

    def let_frames_pass():
        wanted = camera.read + 8
        while camera.read < wanted and not camera.closed:
            time.sleep(0.002)

    def delay():
        newest_at_start[detector.seen[-1]] = camera.read
        if slow == "detector":
            let_frames_pass()
        return 0

    detector.delay = delay
    frames = []
    with start([camera], detector, max_frames=40) as run:
        for result in run.results():
            frames.append(result.frame)
            assert len(detector.seen) - len(frames) <= 3  # frames under way
            if slow == "reader":
                let_frames_pass()
    assert len(frames) == 40
    assert np.median([newest_at_start[frame] - frame for frame in frames]) <= 1
    assert run.recorder.summary()["dropped"] == pytest.approx(frames[-1] - 40, abs=1)
    assert frames[-1] > 80


@pytest.mark.parametrize("broken", ["capture", "detector", "tracker", "draw"])
def test_an_error_in_any_thread_ends_the_run_and_keeps_what_came_before(
    tmp_path, monkeypatch, broken
):
    clip = Clip(100, fails_at=21 if broken == "capture" else None)
    detector = Detector(fails_at=21 if broken == "detector" else None)
    if broken in ("tracker", "draw"):
        owner, name = (CameraState, "track") if broken == "tracker" else (Run, "draw")
        stage = getattr(owner, name)

        def failing(self, frame, *more):
            if frame.number == 21:
                raise RuntimeError(f"{broken} broke")
            return stage(self, frame, *more)

        monkeypatch.setattr(owner, name, failing)
    outputs = {"tracks": tmp_path / "t.jsonl", "output": tmp_path / "v.mp4", "profile": tmp_path}
    with pytest.raises(RuntimeError, match=broken), start([clip], detector, **outputs) as run:
        list(run.results())
    assert len(read_jsonl(tmp_path / "t.jsonl")) == 20
    assert probe(tmp_path / "v.mp4")["nb_read_frames"] == "20"
    assert (tmp_path / "latency.html").exists()


def test_skipped_frames_are_predicted_not_missed():
    detector = Detector()
    with start([Clip(30)], detector, detect_every=3, max_age=0) as run:
        results = list(run.results())
    assert sorted(detector.seen) == list(range(1, 31, 3))
    assert all(result.tracks.ids.tolist() == [1] for result in results[6:])
    assert [result.tracks.detections[0] for result in results[-3:]] == [0, -1, -1]
    assert results[-1].tracks.boxes[0, 0] == pytest.approx(40, abs=1)


def test_sources_take_turns_and_each_has_its_own_tracker_and_files(tmp_path):
    def until_both_have_read_ahead():
        while sum(source.read for source in sources) - 4 < len(detector.seen) <= 20:
            time.sleep(0.001)
        return 0

    sources = [Clip(20, "a"), Clip(30, "b/../c")]
    detector = Detector(1, until_both_have_read_ahead)
    with start(sources, detector, tracks=tmp_path / "t.jsonl") as run:
        order = [result.source for result in run.results()]
    assert 7 <= order[:20].count("a") <= 13
    for name, length in (("t-a.jsonl", 20), ("t-b_.._c.jsonl", 30)):
        lines = read_jsonl(tmp_path / name)
        assert [line["frame"] for line in lines] == list(range(1, length + 1))
        assert lines[-1]["tracks"][0]["id"] == 1


def test_a_hold_keeps_every_source_on_its_first_frame_however_late_one_starts():
    class Late(Clip):
        def frames(self, stop):
            time.sleep(0.3)
            yield from super().frames(stop)

    with start([Clip(20, "a"), Late(20, "b")], Detector()) as run:
        run.controls.held = True
        results = run.results()
        assert {(r.source, r.frame) for r in islice(results, 2)} == {("a", 1), ("b", 1)}
        run.controls.held = False
        assert len(list(results)) == 38


def test_a_pause_is_left_out_of_the_latency_report(monkeypatch):
    clock = [0.0]
    for module in ("drawing.controls", "pipeline.group", "pipeline.scheduler"):
        monkeypatch.setattr(f"edgetrack.{module}.perf_counter", lambda: 1 + clock[0])
    with start([Clip(60)], Detector()) as run:
        for result in run.results():
            if result.frame == 40:
                with run.controls.pause():
                    clock[0] += 1000
    summary = run.recorder.summary()
    assert summary["end_to_end"]["max"] == summary["duration_s"] == 0


def test_a_dead_camera_s_tracks_end_while_it_is_away(monkeypatch):
    monkeypatch.setattr("edgetrack.pipeline.scheduler._OUTAGE_AFTER_S", 0.1)
    monkeypatch.setattr("edgetrack.pipeline.scheduler._CHECK_EVERY_S", 0.05)
    ended, now = threading.Event(), SimpleNamespace(s=0.0)  # it stands still while the camera lives
    monkeypatch.setattr("edgetrack.pipeline.scheduler.perf_counter", lambda: now.s)

    class Dying(Camera):
        def frames(self, stop):
            for number in count(1):
                yield Frame(number, number / 30, scene(0), time.perf_counter())
                time.sleep(0.005)
                if number > 10 and tracker.alive_ids:
                    break
            deadline = time.monotonic() + PATIENCE_S
            while tracker.alive_ids and time.monotonic() < deadline:
                time.sleep(0.02)
                now.s += 0.02
            if not tracker.alive_ids:
                ended.set()

    with start([Dying(None)], Detector(lanes=1), max_age=5) as run:
        tracker = run.cameras["clip"].tracker.core
        results = list(run.results())
    assert results[-1].tracks.ids.tolist() == [1]  # and no frame was invented after that one
    assert ended.is_set()
