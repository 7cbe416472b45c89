"""Modes 2d and 3d, with the node as a process on real rclpy."""

import math
import signal
import subprocess

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from support.cli import PATIENCE_S, refused, run_cli
from support.ros import (
    NODE,
    corners,
    detection_2d,
    detection_3d,
    header,
    hypothesis,
    labels,
    ros_environment,
    seconds,
    xyz,
    xyzw,
)
from tracker import Tracker
from tracker.spatial.tracker import Tracker3D

PLANAR, SPATIAL = "vision_msgs/Detection2DArray", "vision_msgs/Detection3DArray"
MARKERS = {"/track_markers": "visualization_msgs/MarkerArray"}
ADD, DELETE, DELETEALL = 0, 2, 3
BEVFUSION = "/bevfusion/detections"


def exchange(ros, topic, time_s, detections, frame_id="base_link", reply="/tracks"):
    ros.publish(topic, {"header": header(time_s, frame_id), "detections": detections})
    tracks = ros.receive(reply)
    assert (seconds(tracks), tracks.header.frame_id) == (pytest.approx(time_s), frame_id)
    assert all(found.header == tracks.header for found in tracks.detections)
    return tracks


def test_mot17_gives_the_librarys_tracks(ros, log, shared):
    table = np.loadtxt(shared / "data/mot17-val/MOT17-09/det/det.txt", delimiter=",")
    library, seen = Tracker(), set()
    with ros.node(log, [], {"/detections_2d": PLANAR}, {"/tracks": PLANAR}):
        for frame in np.unique(table[:, 0]):
            if frame % 7 == 0:  # uneven steps: only the stamps can tell the node of them
                continue
            rows = table[table[:, 0] == frame, 2:7]
            rows[:, 2:4] += rows[:, :2]
            sent = [detection_2d(row[:4], row[4]) for row in rows]
            got = exchange(ros, "/detections_2d", frame / 30, sent)
            wanted = library.update(rows, time=frame / 30)
            assert labels(got) == [
                (i, "person", score) for i, score in zip(wanted.ids, wanted.scores, strict=True)
            ]
            boxes = np.reshape([corners(found) for found in got.detections], (-1, 4))
            np.testing.assert_allclose(boxes, wanted.boxes, atol=1e-3)
            seen.update(wanted.ids)
    assert len(seen) > 15


def test_kitti_gives_the_tracks_that_the_library_finds_in_camera_axes(ros, log, shared):
    folder = shared / "data/kitti-tracking/det_3d"
    files = [folder / name / "0014.txt" for name in ("Car", "Pedestrian")]
    table = np.vstack([np.loadtxt(file, delimiter=",") for file in files])
    names, seen = {1: "Pedestrian", 2: "Car"}, set()
    library = Tracker3D(gate_m=4, max_age=2, min_hits=3)
    arguments = [
        "--ros-args",
        "-p",
        "mode:=3d",
        "-p",
        "max_dist_3d:=4",
        "-p",
        "max_age:=2",
        "-p",
        "min_hits:=3",
    ]
    with ros.node(log, arguments, {BEVFUSION: SPATIAL}, {"/tracks": SPATIAL}):
        for frame in np.unique(table[:, 0]):
            rows = table[table[:, 0] == frame][:, [10, 11, 12, 8, 9, 7, 13, 6, 1]]
            rows[:, 1] -= rows[:, 5] / 2  # from the bottom to the centre; y points down
            sent = [
                detection_3d((z, -x, -y), (length, w, h), -turn - math.pi / 2, score, names[kind])
                for x, y, z, w, length, h, turn, score, kind in rows
            ]
            got = exchange(ros, BEVFUSION, frame / 10, sent)
            wanted = library.update(rows, time=frame / 10)
            kinds = [names[number] for number in wanted.classes]
            assert labels(got) == list(zip(wanted.ids, kinds, wanted.scores, strict=True))
            for found, (x, y, z, w, length, h, turn) in zip(
                got.detections, wanted.boxes, strict=True
            ):
                assert xyz(found.bbox.center.position) == pytest.approx([z, -x, -y], abs=1e-5)
                assert xyz(found.bbox.size) == pytest.approx([length, w, h], abs=1e-5)
                heading = Rotation.from_quat(xyzw(found.bbox.center.orientation)).apply([1, 0, 0])
                assert heading == pytest.approx([-math.sin(turn), -math.cos(turn), 0], abs=1e-5)
            seen.update(wanted.ids)
    assert len(seen) > 15


def test_axes_markers_and_a_nan_pose_in_3d(ros, log):
    # A KITTI car with h, w, l = 1.5, 1.6, 4, its bottom centre at (2, 1.65, 10), rotation_y 0.
    # By hand: it is 10 m ahead and 2 m to the right, its centre 0.9 m down, and it faces right.
    size, root = [4, 1.6, 1.5], math.sqrt(0.5)
    frames = {
        "base_link": ([10, -2, -0.9], [0, -1, 0], (0, 0, -root, root), [0, 0, 1]),
        "camera_optical": ([2, 0.9, 10], [1, 0, 0], (root, 0, 0, root), [0, -1, 0]),
    }
    outputs = {"/tracks": SPATIAL} | MARKERS
    arguments = ["--mode", "3d", "--min-hits", 1]
    with ros.node(log, arguments, {BEVFUSION: SPATIAL}, outputs, stop=signal.SIGTERM):
        for frame_id, (start, rightwards, rotation, up) in frames.items():  # time starts again
            for step in range(15):
                centre = np.add(start, np.multiply(rightwards, 0.3 * step))
                sent = [
                    detection_3d((math.nan, 0, 0), size),
                    detection_3d((30, 0, 0), size, rotation=(0, 0, math.inf, 1)),
                    detection_3d(centre, size, rotation=rotation),
                ]
                (track,) = exchange(ros, BEVFUSION, step / 10, sent, frame_id).detections
                markers = ros.receive("/track_markers").markers
                assert (markers[0].action == DELETEALL) == (step == 0)
            assert track.id == "1"
            parts = {marker.ns: marker for marker in markers}
            box = parts["boxes"]
            for pose, sides in ((track.bbox.center, track.bbox.size), (box.pose, box.scale)):
                assert xyz(pose.position) == pytest.approx(centre, abs=0.02)
                assert xyzw(pose.orientation) == pytest.approx(rotation)
                assert xyz(sides) == pytest.approx(size)
            tail, tip = (np.array(xyz(point)) for point in parts["velocities"].points)
            assert tip - tail == pytest.approx(np.multiply(rightwards, 3), abs=0.1)
            assert xyz(parts["traces"].points[0]) == pytest.approx(start)
            assert parts["labels"].text == "1 car"
            assert np.dot(xyz(parts["labels"].pose.position) - centre, up) > size[2] / 2
            assert {(m.action, m.header.frame_id) for m in markers} == {(ADD, frame_id)}

        assert exchange(ros, BEVFUSION, 1.5, [], frame_id).detections == []
        gone = ros.receive("/track_markers").markers
        assert {(m.ns, m.id, m.action) for m in gone} == {(ns, 1, DELETE) for ns in parts}
        values = ros.status(lambda values: values["messages"] == 31)
        assert (values["bad_boxes"], values["restarts"]) == (60, 1)
        assert 0 < values["track_ms"] < values["total_ms"]
        assert values["age_ms"] > 1e9  # the stamps are from 2023
    assert 1 <= log.read_text().count("NaN") <= 5


@pytest.mark.parametrize("mode", ["2d", "3d"])
def test_empty_messages_bad_boxes_and_a_break(ros, log, mode):
    def box(x=10.0, side=4.0, score=0.9):
        if mode == "2d":
            return detection_2d((x, 0, x + 10 * side, 10 * side), score, "car")
        return detection_3d((x, 0, 0), (side, side, 2), score=score)

    def send(time_s, *detections):
        return labels(exchange(ros, topic, time_s, list(detections)))

    topic, kind = ("/detections_2d", PLANAR) if mode == "2d" else (BEVFUSION, SPATIAL)
    bad = [box(side=0), box(side=-4), box(math.nan), box(side=math.inf), box(1e300)]
    bad.append(box(500, score=math.nan))
    unsure = box() | {"results": [hypothesis("bus", math.nan), hypothesis("truck", 0.9)]}
    with ros.node(log, ["--mode", mode, "--min-hits", 1], {topic: kind}, {"/tracks": kind}):
        assert send(0) == send(0.1, *bad) == []
        assert send(0.2, *bad, box()) == send(0.3, unsure) == [(1, "car", 0.9)]
        assert send(30, box()) == [(2, "car", 0.9)]  # whoever is there now is somebody else
        assert ros.status(lambda values: values["messages"] == 5)["bad_boxes"] == 2 * len(bad)


def test_a_message_past_the_limit_is_skipped_and_tracking_goes_on(ros, log):
    topic, person = "/detections_2d", detection_2d((0, 0, 40, 90))
    arguments = ["--min-hits", 1, "--ros-args", "-p", "reliable:=true"]  # best-effort may lose it
    with ros.node(log, arguments, {topic: PLANAR}, {"/tracks": PLANAR}, reliable=True):
        assert labels(exchange(ros, topic, 0, [person])) == [(1, "person", 0.9)]
        ros.deliver(topic, {"header": header(0.1), "detections": [person] * 10_001})
        assert labels(exchange(ros, topic, 0.2, [person])) == [(1, "person", 0.9)]
        assert ros.status(lambda values: values["messages"] == 2)["skipped"] == 1
    assert "limit of 10,000" in log.read_text()


def test_parameters_remapping_and_disorder_in_2d(ros, log, tmp_path):
    config = tmp_path / "settings.yaml"
    config.write_text("tracker: {preset: bytetrack, min_hits: 9}\nclasses: [person, car, truck]\n")
    arguments = ["--min-hits", 5, "--ros-args", "-r", "__ns:=/front", "-r", "detections_2d:=/seen"]
    for parameter in (f"config:={config}", "tracker:=default", "min_hits:=1", "max_agee:=2"):
        arguments += ["-p", parameter]
    arguments += ["-p", "iou_threshold:=0", "--", "--set", "tracker.report_hidden=true"]
    outputs = {"/front/tracks": PLANAR, "/front/track_markers": MARKERS["/track_markers"]}

    def send(time_s, *detections):
        return exchange(ros, "/seen", time_s, list(detections), reply="/front/tracks")

    with ros.node(log, arguments, {"/seen": PLANAR}, outputs, reliable=True):
        car = detection_2d((100, 200, 180, 240), name="cat", score=0.2, theta=math.pi / 2)
        car["results"].append(hypothesis("car", 0.8))
        got = send(10, car, detection_2d((0, 0, 9, 9), name="dog"))
        assert labels(got) == [(1, "car", 0.8)]
        assert corners(got.detections[0]) == pytest.approx([120, 180, 160, 260])
        assert got.detections[0].bbox.center.theta == 0
        box = next(m for m in ros.receive("/front/track_markers").markers if m.ns == "boxes")
        assert xyz(box.pose.position) == pytest.approx([1.4, 2.2, 0])

        truck = detection_2d((120, 180, 160, 260), 0.7, "truck")
        assert labels(send(10.1, truck)) == [(1, "car", 0.7)]
        ros.publish("/seen", {"header": header(10.05), "detections": [truck]})  # late: no reply
        assert labels(send(10.2)) == [(1, "car", 0.7)]  # only predicted
        assert labels(send(0, detection_2d((500, 0, 540, 90)))) == [(1, "person", 0.9)]
    assert "Did you mean 'max_age'?" in log.read_text()


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("--ros-args -p mode:=4d", "Unknown mode"),
        ("--ros-args -p max_age:=-1", "max_age"),
        ("--mode 3d --tracker sort", "kalman3d"),
        ("--mode 3d --ros-args -p max_dist_3d:=far", "max_dist_3d"),
        ("--ros-args --nonsense", "--nonsense"),
        ("--ros-args --params-file absent.yaml", "absent.yaml"),
        ("--mode camera --detector motion --calib absent.txt", "absent.txt"),
    ],
)
def test_bad_parameters_are_refused(arguments, word):
    command = [*NODE, *arguments.split()]
    done = subprocess.run(
        command, env=ros_environment(), capture_output=True, text=True, timeout=PATIENCE_S
    )
    refused(done, word)


def test_without_ros_the_command_says_what_to_source(tmp_path):
    (tmp_path / "rclpy.py").write_text("raise ImportError('No module named rclpy')")
    refused(run_cli("ros", env={"PYTHONPATH": str(tmp_path)}), "source /opt/ros/", "Jazzy")
    refused(run_cli("ros", "-p", "mode:=3d"), "--ros-args")
