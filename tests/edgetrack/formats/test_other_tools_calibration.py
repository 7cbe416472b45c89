"""OpenCV's, ROS's and Autoware's calibration files. OpenCV is the reference."""

import random

import cv2
import numpy as np
import pytest

from edgetrack.errors import InputError
from edgetrack.formats.sensors.calibration import (
    calibration_files,
    calibration_text,
    read_calibration,
)
from support.damage import damaged

K = np.array([[700.5, 0, 640.25], [0, 701.5, 360.75], [0, 0, 1]])
D = np.array([[-0.21, 0.05, 0.001, -0.002, 0.01]])
RVEC, TVEC = np.array([[1.21], [-1.19], [1.23]]), np.array([[0.06], [-0.08], [-0.27]])
POSE = np.vstack([np.hstack([cv2.Rodrigues(RVEC)[0], TVEC]), (0, 0, 0, 1)])
POINTS = np.random.default_rng(0).uniform((8, -4, -1.5), (30, 4, 1), (20, 3))
PIXELS = cv2.projectPoints(POINTS, RVEC, TVEC, K, D)[0][:, 0]
P = np.array([[650.0, 0, 630, -78], [0, 650, 355, 0], [0, 0, 1, 0]])
R = cv2.Rodrigues(np.array([0.01, -0.02, 0.005]))[0]


def flat(matrix, between=", "):
    return between.join(map(repr, np.ravel(matrix).tolist()))


def ros_matrix(key, matrix, tag=""):
    return (
        f"{key}:{tag}\n  rows: {len(matrix)}\n  cols: {len(matrix[0])}\n  data: [{flat(matrix)}]\n"
    )


def autoware(pose=POSE, **changes):
    matrices = {"CameraExtrinsicMat": np.linalg.inv(pose), "CameraMat": K, "DistCoeff": D} | changes
    body = "".join(ros_matrix(key, m, " !!opencv-matrix") for key, m in matrices.items())
    rest = "ImageSize: [ 1280, 720 ]\nReprojectionError: 0\nDistModel: plumb_bob\n"
    return f"%YAML:1.0\n---\n{body}{rest}"


OUR_POSE = f"lidar_to_camera: [{flat(POSE)}]\n"
ROS_LENSES = {
    "ost.yaml": "image_width: 1280\nimage_height: 720\ncamera_name: narrow_stereo\n"
    + ros_matrix("camera_matrix", K)
    + "distortion_model: plumb_bob\n"
    + ros_matrix("distortion_coefficients", D)
    + ros_matrix("rectification_matrix", R)
    + ros_matrix("projection_matrix", P),
    "ost.txt": "# oST version 5.0 parameters\n\n"
    "[image]\n\nwidth\n1280\n\nheight\n720\n\n[narrow_stereo]\n\n"
    + "".join(
        f"{key}\n" + "".join(f"{flat(row, ' ')}\n" for row in matrix) + "\n"
        for key, matrix in {
            "camera matrix": K,
            "distortion": D,
            "rectification": R,
            "projection": P,
        }.items()
    ),
    "echo.txt": "header:\n  frame_id: camera\n"
    "height: 720\nwidth: 1280\ndistortion_model: plumb_bob\n"
    + "".join(
        f"{key}:\n- {flat(matrix, chr(10) + '- ')}\n"
        for key, matrix in zip("dkrp", (D, K, R, P), strict=True)
    )
    + "binning_x: 0\nroi:\n  height: 0\n  width: 0\n  do_rectify: false\n---\n",
}
KIT = """sensor_kit_base_link:
  camera0/camera_link: {x: 0.5, y: 0.2, z: -0.3, roll: 0.0, pitch: 0.1, yaw: 1.5707963268}
  velodyne_top: {x: 0.1, y: 0.0, z: 0.0, roll: 0.0, pitch: 0.0, yaw: 3.1415926536}
"""
KIT_RIG = """camera: {file: ost.yaml}
lidar_to_camera: {file: kit.yaml, lidar: velodyne_top, camera: camera0/camera_link}
"""


def read(tmp_path, text, name="rig.yaml", encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding) if isinstance(text, str) else text)
    return read_calibration(tmp_path / name)


def saved_by_opencv(path, **entries):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, value in entries.items():
        storage.write(key, value)
    storage.release()
    return path


def assert_projects(calibration, pixels=PIXELS):
    assert calibration.project(calibration.to_camera(POINTS)) == pytest.approx(pixels, abs=1e-4)
    assert calibration.size == (720, 1280)


SIZE = {"image_width": 1280, "image_height": 720}
KEYS = {
    "autoware": {"CameraExtrinsicMat": np.linalg.inv(POSE), "CameraMat": K, "DistCoeff": D},
    "solvePnP": {"cameraMatrix": K, "distCoeffs": D.T, "rvec": RVEC, "tvec": TVEC},
    "matrices": {"K": K, "D": np.pad(D, ((0, 0), (0, 9))), "R": POSE[:3, :3].copy(), "T": TVEC},
    "named": {"camera_matrix": K, "distortion_coefficients": D, "lidar_to_camera": POSE},
    "inverse": {"mtx": K, "dist": D, "camera_to_lidar": np.linalg.inv(POSE), "note": "a: b"},
}


@pytest.mark.parametrize("suffix", [".yaml", ".yml", ".xml", ".json"])
@pytest.mark.parametrize("keys", KEYS)
def test_files_that_opencv_wrote(tmp_path, keys, suffix):
    assert_projects(
        read_calibration(saved_by_opencv(tmp_path / f"c{suffix}", **KEYS[keys], **SIZE))
    )


def test_a_fisheye_from_opencvs_sample(tmp_path):
    lens = {"camera_matrix": K, "distortion_coefficients": D[:, :4].T.copy(), "fisheye_model": 1}
    path = saved_by_opencv(tmp_path / "c.xml", **lens, **SIZE, lidar_to_camera=POSE)
    pixels = cv2.fisheye.projectPoints(POINTS[None], RVEC, TVEC, K, D[:, :4].copy())[0]
    assert_projects(read_calibration(path), pixels.reshape(-1, 2))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["rig.yaml", "rig.txt", "calibration"])
def test_autowares_file_however_it_was_saved(tmp_path, name, encoding):
    assert_projects(read(tmp_path, autoware().replace("\n", "\r\n"), name, encoding))
    assert_projects(read(tmp_path, autoware().replace("---\n", ""), name, encoding))


@pytest.mark.parametrize("name", ROS_LENSES)
def test_a_ros_lens_for_raw_and_for_rectified_images(tmp_path, name):
    (tmp_path / name).write_text(ROS_LENSES[name])
    assert_projects(read(tmp_path, f"camera: {{file: {name}}}\n{OUR_POSE}"))
    assert calibration_files(tmp_path / "rig.yaml") == [tmp_path / "rig.yaml", tmp_path / name]
    turned = (POINTS @ POSE[:3, :3].T + TVEC.T) @ R.T
    pixels = cv2.projectPoints(turned, np.zeros(3), np.zeros(3), P[:, :3].copy(), None)[0][:, 0]
    assert_projects(
        read(tmp_path, f"camera: {{file: {name}, rectified: true}}\n{OUR_POSE}"), pixels
    )
    with pytest.raises(InputError, match=r"pose is missing\. Add the key lidar_to_camera"):
        read_calibration(tmp_path / name)


def test_a_ros_lens_with_the_pose_added(tmp_path):
    assert_projects(read(tmp_path, ROS_LENSES["ost.yaml"] + OUR_POSE))


def test_a_sensor_kit_gives_the_pose_between_two_frames(tmp_path):
    (tmp_path / "ost.yaml").write_text(ROS_LENSES["ost.yaml"])
    (tmp_path / "kit.yaml").write_text(KIT)
    # The LiDAR faces backwards. The camera faces left and dips: this point is 10 m along its axis.
    point = (-0.4, -0.2 - 10 * np.cos(0.1), -0.3 - 10 * np.sin(0.1))
    found = read(tmp_path, KIT_RIG).to_camera([point, np.add(point, (-1, 0, 0))])
    assert found == pytest.approx(np.array([(0, 0, 10), (1, 0, 10)]), abs=1e-6)
    with pytest.raises(
        InputError, match=r"kit.yaml: there is no frame.*Did you mean 'velodyne_top'"
    ):
        read(tmp_path, KIT_RIG.replace("velodyne_top", "velodyne"))
    (tmp_path / "kit.yaml").write_text(KIT.replace("1.5707963268", "90"))
    with pytest.raises(InputError, match="radians"):
        read(tmp_path, KIT_RIG)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (autoware(np.linalg.inv(POSE)), "seems inverted"),
        (autoware(DistCoeff=np.full((1, 12), 0.01)), "thin-prism"),
        (autoware(CameraMat=K.T), "CameraMat is not a camera's matrix"),
        (autoware(K=K), "CameraMat and K name the same thing"),
        (autoware().replace("700.5", "700,5"), "CameraMat is 3x3, but has 10 numbers"),
        (autoware().replace("DistCoeff", "DistCeoff"), "distortion_coefficients is missing"),
        (autoware().replace("plumb_bob", "omni"), "unknown DistModel 'omni'"),
        (f"K: [{flat(K)}]\nR: [{flat(R)}]\nT: [-0.1, 0, 0]", "R with T does not map an upright"),
        (ROS_LENSES["ost.txt"] * 2, "given twice. Keep one camera"),
        (KIT, "no lens"),
        ("<opencv_storage><K>", "not valid XML"),
        ("<!DOCTYPE a [<!ENTITY b 'c'>]><a/>", "no DOCTYPE"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


def test_a_refined_calibration_is_written_in_our_format(tmp_path):
    text = calibration_text(
        read(tmp_path, autoware()), tmp_path / "new.yaml", tmp_path / "rig.yaml"
    )
    assert_projects(read(tmp_path, text, "new.yaml"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["c.yaml", "c.xml", "c.json", "ost.txt", "kit.yaml"])
def test_damaged_files_are_read_or_refused(tmp_path, name):
    rng, path = random.Random(0), tmp_path / name
    (tmp_path / "ost.yaml").write_text(ROS_LENSES["ost.yaml"])
    rig = (
        KIT_RIG
        if name == "kit.yaml"
        else f"camera: {{file: {name}}}\nlidar_to_camera: {{file: {name}}}"
    )
    texts = {"ost.txt": ROS_LENSES["ost.txt"], "kit.yaml": KIT}
    whole = texts.get(name) or saved_by_opencv(path, **KEYS["solvePnP"], **SIZE).read_text()
    for _ in range(60):
        path.write_bytes(damaged(whole.encode(), rng))
        try:
            assert np.isfinite(read(tmp_path, rig).lidar_to_camera).all()
        except InputError as error:
            assert str(tmp_path) in str(error)
