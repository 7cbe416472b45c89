"""Mode camera, with the node as a process on real rclpy."""

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import edgetrack
from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.sources.kitti import KittiSource, find_drive
from support.ros import corners, header, labels, seconds, xyz

IMAGE, POINTS, INFO = "/camera/image_raw", "/points", "/camera/camera_info"
COMPRESSED = f"{IMAGE}/compressed"
LIDAR = {POINTS: "sensor_msgs/PointCloud2", INFO: "sensor_msgs/CameraInfo"}
OUTPUTS = {"/tracks": "vision_msgs/Detection2DArray"}
# tf2 has no wheel. This stands in for the three names that the node uses.
TF2 = """
from geometry_msgs.msg import TransformStamped
class TransformException(Exception): pass
class TransformListener:
    def __init__(self, buffer, node): pass
class Buffer:
    def lookup_transform(self, target_frame, source_frame, time):
        if (target_frame, source_frame) != ("camera_optical", "velodyne"):
            raise TransformException("no such frame")
        found = TransformStamped()
        shift, turn = found.transform.translation, found.transform.rotation
        shift.x, shift.y, shift.z = {shift}
        turn.x, turn.y, turn.z, turn.w = {turn}
        return found
"""


@pytest.fixture(scope="module")
def drive(shared):
    return shared / "data/kitti-raw/2011_09_26/2011_09_26_drive_0005_sync"


@pytest.fixture(scope="module")
def library(drive, weights):
    results = list(edgetrack.track(drive, model=weights, precision="fp32", max_frames=16))
    assert sum(np.isfinite(result.ranges.depths).sum() for result in results) > 20
    return results


def image_message(time_s, pixels, encoding="rgb8"):
    rows = np.pad(pixels[..., ::-1].reshape(len(pixels), -1), ((0, 0), (0, 10)))
    layout = {"height": len(pixels), "width": pixels.shape[1], "step": rows.shape[1]}
    return {"header": header(time_s), "encoding": encoding, "data": rows.tobytes(), **layout}


def cloud_message(time_s, points, names=("intensity", "x", "y", "z")):
    fields = [
        {"_type": "sensor_msgs/PointField", "name": name, "offset": 4 * at, "datatype": 7}
        for at, name in enumerate(names)
    ]
    layout = {"height": 1, "width": len(points), "point_step": 16, "row_step": 16 * len(points)}
    data = np.roll(points, 1, axis=1).tobytes()
    return {"header": header(time_s, "velodyne"), "fields": fields, "data": data, **layout}


def rate(drive):
    return KittiSource(find_drive(drive, None)).frame_rate


def scan(drive, result):
    path = sorted(drive.glob("velodyne_points/data/*.bin"))[result.frame - 1]
    return np.fromfile(path, np.float32).reshape(-1, 4)


def assert_same(got, result):
    tracks = result.tracks
    assert seconds(got) == pytest.approx(result.time)
    scores = [pytest.approx(score, abs=1e-4) for score in tracks.scores]
    assert labels(got) == list(zip(tracks.ids, result.labels, scores, strict=True))
    places = np.nan_to_num(result.ranges.positions)
    for found, box, place in zip(got.detections, tracks.boxes, places, strict=True):
        assert corners(found) == pytest.approx(box, abs=0.01)
        assert xyz(found.results[0].pose.pose.position) == pytest.approx(place, abs=0.02)


def test_the_kitti_drive_gives_the_librarys_tracks_and_bad_messages_are_skipped(
    ros, log, drive, weights, library
):
    arguments = ["--mode", "camera", "--model", weights, "--calib", drive.parent]
    arguments += [
        "--set",
        f"fps={rate(drive)}",
        "--set",
        "precision=fp32",
        "--ros-args",
        "-p",
        "reliable:=true",
    ]
    outputs = OUTPUTS | {
        "/track_image": "sensor_msgs/Image",
        "/track_markers": "visualization_msgs/MarkerArray",
    }
    with ros.node(log, arguments, {IMAGE: "sensor_msgs/Image"} | LIDAR, outputs, reliable=True):
        ros.publish(IMAGE, image_message(-1, library[0].image[:9, :9], "32FC1"))
        ros.status(lambda values: values["skipped"] == 1)
        for result in [*library, *library[:3]]:  # as a bag that loops
            ros.deliver(POINTS, cloud_message(result.time + 0.01, scan(drive, result)))
            if result.frame == 1:
                ros.status(lambda _: True)  # time for the first cloud to arrive
            ros.publish(IMAGE, image_message(result.time, result.image))
            assert_same(ros.receive("/tracks"), result)
            picture, markers = ros.receive("/track_image"), ros.receive("/track_markers").markers

        drawn = np.reshape(picture.data, (picture.height, picture.width, 3))
        assert np.abs(drawn.astype(int) - result.plot()).mean() < 0.1
        known = np.isfinite(result.ranges.depths)
        boxes = [xyz(m.pose.position) for m in markers if m.ns == "boxes" and m.action == 0]
        np.testing.assert_allclose(boxes, result.ranges.positions[known], atol=0.02)

        ros.deliver(POINTS, cloud_message(0.3, scan(drive, result), "abcd"))
        ros.publish(IMAGE, image_message(0.3, library[3].image))
        assert ros.receive("/tracks").detections
        values = ros.status(lambda values: values.get("without_scan"))
        assert values["restarts"] == 1
    assert "'32FC1' is not supported" in log.read_text()
    assert "needs the fields x, y and z" in log.read_text()


def test_compressed_images_with_camera_info_and_a_looked_up_pose(
    ros, log, tmp_path, drive, weights, library
):
    kitti = read_calibration(drive.parent)
    pose = kitti.lidar_to_camera
    turn = Rotation.from_matrix(pose[:3, :3]).as_quat().tolist()
    (tmp_path / "tf2_ros.py").write_text(TF2.format(shift=pose[:3, 3].tolist(), turn=turn))
    height, width = library[0].image.shape[:2]
    info = {"height": height, "width": width, "p": kitti.projection.ravel().tolist()}
    arguments = ["--mode", "camera", "--model", weights, "--set", "precision=fp32", "--ros-args"]
    arguments += ["-p", "compressed:=true", "-p", "rectified:=true", "-p", "reliable:=true"]
    arguments += ["-p", f"fps:={rate(drive)}"]
    inputs = {COMPRESSED: "sensor_msgs/CompressedImage"} | LIDAR
    with ros.node(log, arguments, inputs, OUTPUTS, True, env={"PYTHONPATH": str(tmp_path)}):
        ros.publish(INFO, info)
        files = sorted(drive.glob("image_02/data/*"))
        for result, file in zip(library[:4], files, strict=False):
            ros.deliver(POINTS, cloud_message(result.time, scan(drive, result)))
            if result.frame == 1:
                ros.status(lambda _: True)
            fields = {"header": header(result.time), "format": "jpeg", "data": file.read_bytes()}
            ros.publish(COMPRESSED, fields)
            assert_same(ros.receive("/tracks"), result)


def test_best_effort_images_that_outrun_the_detector_build_no_backlog(ros, log, weights, library):
    small = cv2.imencode(".jpg", cv2.resize(library[0].image, (160, 160)))[1].tobytes()
    arguments = ["--mode", "camera", "--model", weights, "--ros-args", "-p", "compressed:=true"]
    with ros.node(log, arguments, {COMPRESSED: "sensor_msgs/CompressedImage"}, OUTPUTS):
        for number in range(200):
            ros.publish(COMPRESSED, {"header": header(number / 10), "data": small})
        times = [seconds(ros.receive("/tracks"))]
        for _ in range(200):
            if times[-1] == 19.9:
                break
            if tracks := ros.receive("/tracks", 0.5):
                times.append(seconds(tracks))
            else:  # best-effort may lose the last one too
                ros.publish(COMPRESSED, {"header": header(19.9), "data": small})
    assert times[-1] == 19.9
    assert len(times) < 100


def test_whoever_is_there_after_a_break_in_the_images_is_somebody_else(ros, log):
    def send(time_s, left=None):
        pixels = np.full((120, 160, 3), 60, np.uint8)
        if left is not None:
            pixels[30:90, left : left + 30] = 220
        ros.publish(IMAGE, image_message(time_s, pixels))
        return [track[0] for track in labels(ros.receive("/tracks"))]

    arguments = ["--mode", "camera", "--detector", "motion", "--ros-args", "-p", "reliable:=true"]
    with ros.node(log, arguments, {IMAGE: "sensor_msgs/Image"}, OUTPUTS, reliable=True):
        assert not any(send(step / 30) for step in range(100))
        before = [send((100 + step) / 30, 40) for step in range(5)]
        after = [send(30 + step / 30, 40) for step in range(5)]
    assert (before[-1], after[-1]) == ([1], [2])
