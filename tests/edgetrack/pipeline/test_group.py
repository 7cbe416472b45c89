"""Several cameras in one call of the detector, and cameras that come and go during a run."""

import json
import threading
import urllib.request

import numpy as np
import pytest

import edgetrack
from detectors.base import Detector
from edgetrack.outputs.opening import UserOutputs
from edgetrack.pipeline.group import CameraGroup
from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from edgetrack.sources import Frame, Source
from edgetrack.sources.base import PushedSource
from support.cli import read_jsonl
from support.servers import until

IMAGE = np.zeros((120, 400, 3), np.uint8)
GATE = {"lines": [{"name": "gate", "points": [[100, 0], [100, 120]]}]}


class Clip(Source):
    def __init__(self, name, length=10**9, live=False):
        self.name, self.length, self.live, self.closed = name, length, live, False

    def frames(self, stop):
        for index in range(self.length):
            yield Frame(index + 1, index / 30, IMAGE)
            if self.live and stop.wait(0.003):
                return

    def close(self):
        self.closed = True


class Walker(Detector):
    """One person, who crosses the gate on frame 20 and then stands."""

    backend = "test"

    def __init__(self, batch_size=1):
        self.names, self.batch_size, self.calls = {0: "person"}, batch_size, []

    def detect(self, frames, plans):
        self.calls.append([frame.source for frame in frames])
        return super().detect(frames, plans)

    def find(self, image, frame, plan):
        x = 20 + 3 * min(frame.number, 50)
        return np.array([[x, 20, x + 40, 100, 0.9, 0]])


def test_the_frames_of_an_instant_go_to_the_detector_in_one_call():
    sources, detector = [PushedSource(name, 30) for name in "abc"], Walker()
    with CameraGroup(load_settings(), sources, detector) as group:
        results = group.process([source.frame(IMAGE) for source in sources])
    assert detector.calls == [["a", "b", "c"]]
    assert [(result.source, len(result.detections)) for result in results] == [
        (name, 1) for name in "abc"
    ]


@pytest.mark.parametrize("identities", [False, True])
def test_a_run_batches_cameras_and_gives_the_same_tracks(identities):
    def tracks(detector):
        sources = [Clip(name, 200) for name in "abcd"]
        with Run(load_settings(flags={"identities": identities}), sources, detector) as run:
            return {(r.source, r.frame): r.records() for r in run.results()}

    batching = Walker(batch_size=3)
    assert tracks(batching) == tracks(Walker())
    assert max(map(len, batching.calls)) == 3
    assert all(len(set(call)) == len(call) for call in batching.calls)


@pytest.mark.parametrize("identities", [False, True])
@pytest.mark.parametrize("live", [False, True])
def test_cameras_come_and_go_and_the_others_lose_nothing(tmp_path, live, identities):
    flags = {"tracks": tmp_path / "t.jsonl", "counts": tmp_path / "c.json", "counting": GATE}
    settings, events = load_settings(flags=flags | {"identities": identities}), []
    guests, threads = [], set(threading.enumerate())
    user = UserOutputs(on_event=events.append)
    with Run(settings, [Clip("host", live=live)], Walker(), user=user) as run:
        for result in run.results():
            if result.source != "host" and result.frame >= 60:
                run.remove(result.source)
            elif list(run.cameras) == ["host"]:
                if len(guests) == 3:
                    run.stop()
                else:
                    guests.append(Clip(f"guest{len(guests)}", live=live))
                    run.add(guests[-1])
    assert all(guest.closed for guest in guests)
    assert set(threading.enumerate()) <= threads
    for name, ending in [("host", ""), *((guest.name, f"-{guest.name}") for guest in guests)]:
        own = [event["type"] for event in events if event["source"] == name]
        assert [kind for kind in own if kind.startswith(("track", "line"))] == [
            *("track_started", "line_crossed", "track_ended")
        ]
        gate = json.loads((tmp_path / f"c{ending}.json").read_text())["lines"]["gate"]
        assert gate["in"] + gate["out"] == 1
        frames = [line["frame"] for line in read_jsonl(tmp_path / f"t{ending}.jsonl")]
        assert frames[-1] >= 60
        assert live or frames == list(range(1, len(frames) + 1))
    assert not list(tmp_path.glob(".edgetrack*"))


def test_a_run_with_no_camera_waits_for_one_and_the_server_follows():
    def listed():
        port = run.outputs.server._socket.getsockname()[1]
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/sources") as answer:
            return [source["source"] for source in json.load(answer)["sources"]]

    with Run(load_settings(flags={"serve": "0"}), [], Walker()) as run:
        seen = []
        reader = threading.Thread(target=lambda: seen.extend(r.source for r in run.results()))
        reader.start()
        try:
            for _ in range(2):  # a name can be used again
                assert listed() == []
                before = len(seen)
                run.add(Clip("door", live=True))
                until(lambda before=before: len(seen) > before)
                until(lambda: listed() == ["door"])
                run.remove("door")
                until(lambda: not run.cameras and not listed())
        finally:
            run.stop()
            reader.join()


def test_a_refused_camera_leaves_the_run_as_it_was(tmp_path):
    (tmp_path / "t-b.jsonl").mkdir()
    with Run(
        load_settings(flags={"tracks": tmp_path / "t.jsonl"}), [Clip("a", 9)], Walker()
    ) as run:
        for name, message in (("A", "already"), ("b", "t-b.jsonl")):
            with pytest.raises(edgetrack.InputError, match=message):
                run.add(Clip(name))
        with pytest.raises(edgetrack.InputError, match="no source named b"):
            run.remove("b")
        assert [result.source for result in run.results()] == ["a"] * 9
        with pytest.raises(edgetrack.InputError, match="has ended"):
            run.add(Clip("c"))
        assert list(run.cameras) == ["a"]


def test_a_model_is_opened_once(weights, shared, pets_video, monkeypatch):
    from engines import selection

    opened, original = [], selection._open
    monkeypatch.setattr(selection, "_open", lambda *a: opened.append(a[0].name) or original(*a))
    reid = shared / "models/osnet_x0_25_msmt17.onnx"
    sources = [f"a={pets_video}", f"b={pets_video}"]
    options = {"model": weights, "reid": reid, "identities": True, "max_frames": 2, "imgsz": 320}
    with Run(load_settings(flags={"source": sources, **options})) as run:
        assert len(list(run.results())) == 4
        assert all(camera.tracker.uses_appearance for camera in run.cameras.values())
    assert sorted(opened) == [reid.name, weights.name]
