"""Counts, events and the history in the node, as a process on real rclpy."""

import json

import numpy as np
import pytest

from support.cli import read_jsonl, run_here
from support.ros import detection_2d, header

PLANAR = "vision_msgs/Detection2DArray"
OUTPUTS = {"/tracks": PLANAR, "/track_events": "std_msgs/String"}
GATE = {"name": "gate", "points": [[160, 0], [160, 240]], "size": [320, 240]}


def as_detections(time_s, x):
    return {"header": header(time_s), "detections": [detection_2d([x, 80, x + 30, 160])] * (x > 0)}


def as_image(time_s, x):
    pixels = np.full((240, 320), 60, np.uint8)
    pixels[80:160, x : x + 30 * (x > 0)] = 220
    layout = {"height": 240, "width": 320, "step": 320, "encoding": "mono8"}
    return {"header": header(time_s), "data": pixels.tobytes(), **layout}


@pytest.mark.parametrize(
    ("flags", "topic", "kind", "message", "classes"),
    [
        ([], "/detections_2d", PLANAR, as_detections, ["person", "forklift"]),
        (
            ["--mode=camera", "--detector=motion"],
            "/camera/image_raw",
            "sensor_msgs/Image",
            as_image,
            [],
        ),
    ],
)
def test_crossings_are_counted_also_after_time_jumps_back(
    ros, log, tmp_path, flags, topic, kind, message, classes
):
    lines = [GATE | {"classes": classes, "source": "dock"}, GATE | {"source": "elsewhere"}]
    files = {"counts": "c.json", "events": "e.jsonl", "history": "h.db", "output": "v.mp4"}
    settings = {key: str(tmp_path / name) for key, name in files.items()}
    (tmp_path / "s.yaml").write_text(json.dumps(settings | {"counting": {"lines": lines}}))
    flags = [*flags, "--config", tmp_path / "s.yaml", "--ros-args", "-p", "source_name:=dock"]
    with ros.node(log, [*flags, "-p", "reliable:=true"], {topic: kind}, OUTPUTS, reliable=True):
        for _ in range(2):  # as a bag that loops
            for number, x in enumerate([0] * 15 + list(range(40, 260, 10))):
                ros.publish(topic, message(number / 10, x))
                assert ros.receive("/tracks")
        published = [json.loads(ros.receive("/track_events").data) for _ in range(5)]
    events = read_jsonl(tmp_path / "e.jsonl")
    assert [e["type"] for e in events] == ["track_started", "line_crossed", "track_ended"] * 2
    assert published == events[:5]
    gate = json.loads((tmp_path / "c.json").read_text())["lines"]["gate"]
    assert gate["in"] + gate["out"] == 2
    assert run_here("history", tmp_path / "h.db", "--csv", tmp_path / "h.csv").returncode == 0
    assert "dock" in (tmp_path / "h.csv").read_text()
    assert "'elsewhere' are not counted" in log.read_text()
    assert not (tmp_path / "v.mp4").exists()
