"""The parts of the node that need no ROS."""

import math
import struct
from pathlib import Path
from types import SimpleNamespace as Message

import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from edgetrack.ros.messages import Axes, BadMessageError, StampClock
from edgetrack.ros.messages.sensors import (
    read_camera,
    read_cloud,
    read_compressed,
    read_image,
    read_transform,
)
from edgetrack.sources.pixels import BitDepthConverter
from support.cli import run_cli

BLUE, GREEN, RED = 20, 120, 220


def image(encoding, pixels, padding=3, **changes):
    rows = [row.tobytes() + b"\xff" * padding for row in pixels]
    fields = {"height": len(pixels), "width": pixels.shape[1], "step": len(rows[0])}
    fields |= {"is_bigendian": pixels.dtype.byteorder == ">", "data": b"".join(rows)}
    return Message(encoding=encoding, **fields | changes)


@pytest.mark.parametrize(
    ("encoding", "tile"),
    [
        ("bgr8", [[[BLUE, GREEN, RED]]]),
        ("rgb8", [[[RED, GREEN, BLUE]]]),
        ("rgba8", [[[RED, GREEN, BLUE, 9]]]),
        ("8UC3", [[[BLUE, GREEN, RED]]]),
        ("bayer_rggb8", [[[RED], [GREEN]], [[GREEN], [BLUE]]]),
        ("bayer_bggr8", [[[BLUE], [GREEN]], [[GREEN], [RED]]]),
        ("bayer_gbrg8", [[[GREEN], [BLUE]], [[RED], [GREEN]]]),
        ("bayer_grbg8", [[[GREEN], [RED]], [[BLUE], [GREEN]]]),
        ("yuv422", [[[69, 135], [179, 135]]]),  # BT.601: Y 135, U 69, V 179
        ("yuv422_yuy2", [[[135, 69], [135, 179]]]),
    ],
)
def test_encodings_with_padded_rows(encoding, tile):
    got = read_image(image(encoding, np.tile(np.uint8(tile), (4, 6, 1))), BitDepthConverter())
    assert got.shape[2] == 3
    assert np.abs(got.astype(int) - (BLUE, GREEN, RED)).max() <= 2


@pytest.mark.parametrize("order", "<>")
def test_sixteen_bits_in_either_byte_order(order):
    ramp = np.arange(256).reshape(16, 16)
    got = read_image(image("mono16", (ramp * 256).astype(f"{order}u2")), BitDepthConverter())
    assert np.abs(got[..., 1] - ramp).max() <= 1


@pytest.mark.parametrize(
    "changes",
    [{"encoding": "32FC1"}, {"data": b"12"}, {"step": 2}, {"width": 0}, {"encoding": "yuv422"}],
)
def test_unusable_images(changes):
    message = image("bgr8", np.zeros((4, 5, 3), np.uint8))
    with pytest.raises(BadMessageError):
        read_image(Message(**vars(message) | changes), BitDepthConverter())


def test_compressed_images():
    pixels = np.random.default_rng(0).integers(0, 255, (8, 9, 3), np.uint8)
    data = cv2.imencode(".png", pixels)[1].tobytes()
    assert (read_compressed(Message(format="png", data=data), BitDepthConverter()) == pixels).all()
    for bad in (b"", b"text", data[:40]):
        with pytest.raises(BadMessageError):
            read_compressed(Message(format="png", data=bad), BitDepthConverter())


@pytest.mark.parametrize("order", "<>")
def test_clouds_with_extra_fields_and_padded_rows(order):
    points = np.arange(18.0).reshape(2, 3, 3)
    points[1, 1, 0] = math.nan
    rows = [
        b"".join(struct.pack(f"{order}Hfdxf", 7, z, x, y) for x, y, z in row) + b"pad"
        for row in points
    ]
    layout = {"ring": (0, 4), "z": (2, 7), "x": (6, 8), "y": (15, 7)}
    fields = [Message(name=name, offset=at, datatype=kind) for name, (at, kind) in layout.items()]
    cloud = {"height": 2, "width": 3, "point_step": 19, "row_step": 60, "fields": fields}
    cloud |= {"is_bigendian": order == ">", "data": b"".join(rows)}
    assert read_cloud(Message(**cloud)).tolist() == np.delete(points.reshape(6, 3), 4, 0).tolist()
    for fault in ({"fields": fields[:3]}, {"data": rows[0]}, {"point_step": 16}, {"row_step": 9}):
        with pytest.raises(BadMessageError):
            read_cloud(Message(**cloud | fault))


@pytest.mark.parametrize("optical", [False, True])
def test_yaw_agrees_with_scipy_and_keeps_roll_and_pitch(optical):
    to_frame = Rotation.from_matrix([[0, -1, 0], [0, 0, -1], [1, 0, 0]] if optical else np.eye(3))
    axes = Axes(optical)
    for yaw, other, pitch, roll in np.random.default_rng(1).uniform(-3, 3, (50, 4)):
        before, after = (
            to_frame * Rotation.from_euler("ZYX", (angle, pitch / 3, roll))
            for angle in (yaw, other)
        )
        assert axes.yaw(*2 * before.as_quat()) == pytest.approx(yaw)
        turned = axes.with_yaw(tuple(2 * before.as_quat()), other)
        assert abs(np.dot(turned, after.as_quat())) == pytest.approx(1)
    assert Axes(False).with_yaw((0, 0, 0, 0), 0) == (0, 0, 0, 1)


def test_a_loop_shorter_than_the_allowance_for_disorder_still_restarts():
    clock = StampClock()
    assert clock.advance(10**18) == (0, False)
    assert clock.advance(10**18 + 200_000_001) == (0.200000001, False)
    for late_ns in (0, 10):
        with pytest.raises(BadMessageError):
            clock.advance(10**18 + late_ns)
    assert clock.advance(10**18 + 20) == (0, True)


@pytest.mark.parametrize("data", [b"", b"P6\n1x 1\n255\n", b"P6\n1", b"II*\0\xff\0\0\0"])
def test_damaged_headers_of_compressed_images(data):
    with pytest.raises(BadMessageError, match="not a JPEG or PNG"):
        read_compressed(Message(data=data, format="jpeg"), BitDepthConverter())


def test_the_launch_and_rviz_files_are_where_the_command_says():
    folder = Path(run_cli("ros", "--share").stdout.strip())
    compile((folder / "edgetrack_launch.py").read_text(), "launch", "exec")
    shown = yaml.safe_load((folder / "edgetrack.rviz").read_text())["Visualization Manager"]
    topics = {display["Topic"]["Value"] for display in shown["Displays"] if "Topic" in display}
    assert topics == {"/track_markers", "/track_image", "/points"}


def test_camera_info_with_distortion_and_a_region_agrees_with_opencv():
    k, d = [500.0, 0, 320, 0, 510, 240, 0, 0, 1], [-0.2, 0.05, 0.001, -0.002, 0.01]
    region = Message(x_offset=100, y_offset=40, width=400, height=300)
    info = Message(k=k, d=d, distortion_model="plumb_bob", height=480, width=640, roi=region)
    points = np.random.default_rng(2).uniform((-2, -2, 5), (2, 2, 9), (20, 3))
    wanted = cv2.projectPoints(points, np.zeros(3), np.zeros(3), np.reshape(k, (3, 3)), np.array(d))
    calibration = read_camera(info, False, np.eye(4))
    np.testing.assert_allclose(calibration.project(points), wanted[0][:, 0] - (100, 40))
    assert calibration.size == (300, 400)
    with pytest.raises(BadMessageError, match="not calibrated"):
        read_camera(Message(k=[0.0] * 9), False, np.eye(4))


@pytest.mark.parametrize(
    ("focal", "centre", "words"),
    [(0, 0, "not calibrated"), (math.nan, 320, "not calibrated"), (500, math.inf, "infinity")],
)
@pytest.mark.parametrize("rectified", [False, True])
def test_an_unusable_camera_info_is_named(focal, centre, words, rectified):
    matrix = np.array([[focal, 0, centre, 0], [0, focal, 240, 0], [0, 0, 1, 0]])
    info = Message(k=matrix[:, :3].ravel(), p=matrix.ravel())
    with pytest.raises(BadMessageError, match=words):
        read_camera(info, rectified, np.eye(4))


@pytest.mark.parametrize("w", [0.0, math.nan])
def test_a_transform_without_a_rotation_is_named(w):
    pose = Message(translation=Message(x=1, y=2, z=3), rotation=Message(x=0, y=0, z=0, w=w))
    with pytest.raises(BadMessageError, match="rotation"):
        read_transform(pose)
