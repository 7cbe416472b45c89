import random

import numpy as np
import pytest

from edgetrack.errors import InputError
from edgetrack.formats.sensors.calibration import calibration_text, read_calibration
from support.damage import damaged

P = "700.5 0.0 600.5 45.0 0.0 700.5 170.5 0.25 0.0 0.0 1.0 0.003"
R0 = "0.9998 0.02 0.0 -0.02 0.9998 0.0 0.0 0.0 1.0"
TR = "0.0 -1.0 0.0 0.01 0.0 0.0 -1.0 -0.08 1.0 0.0 0.0 -0.27"
OBJECT = f"P0: {P.replace('45.0', '0.0')}\nP2: {P}\nR0_rect: {R0}\nTr_velo_to_cam: {TR}\n"
POSE = np.array(R0.split(), float).reshape(3, 3) @ np.array(TR.split(), float).reshape(3, 4)
RIG = """version: 1
camera:
  width: 1280
  height: 720
  matrix: [[700, 0, 640], [0, 700, 360], [0, 0, 1]]
  distortion: [-0.1, 0.01, 0, 0, 0]
lidar_to_camera:
  quaternion: [0.5, -0.5, 0.5, 0.5]
  translation: [0, -0.08, -0.27]
"""


def read(tmp_path, text, name="calib.txt", encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding) if isinstance(text, str) else text)
    return read_calibration(tmp_path / name)


def assert_usual(calibration):
    assert calibration.projection.ravel().tolist() == [float(word) for word in P.split()]
    assert calibration.lidar_to_camera[:3] == pytest.approx(POSE)


FORMS = {
    "object": OBJECT,
    "tracking": f"P2: {P}  \nR_rect {R0}\nTr_velo_cam {TR}",
    "odometry": f"P2: {P}\nTr: {' '.join(map(str, POSE.ravel().tolist()))}\n",
    "windows": "\ufeff" + OBJECT.replace("\n", "\r\n\r\n"),
    "title and comments": "Calibration of the van, 2024\n# by Zoë\n" + OBJECT,
    "upper case": OBJECT.upper(),
    "tabs": OBJECT.replace(" ", "\t"),
    "commas": OBJECT.replace(" ", ","),
    "decimal commas": OBJECT.replace(".", ","),
    "european sheet": OBJECT.replace(".", ",").replace(" ", ";").replace("\n", ";;\n"),
    "quoted decimal commas": "".join(
        ",".join(f'"{word}"' for word in line.split()) + "\n"
        for line in OBJECT.replace(".", ",").splitlines()
    ),
    "row by row": OBJECT.replace("45.0 ", "45.0\n  ").replace("0.25 ", "0.25\n  "),
    "typeset minus": OBJECT.replace("-", "\u2212"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_form_reads_the_same(tmp_path, form, encoding):
    assert_usual(read(tmp_path, FORMS[form], encoding=encoding))


@pytest.mark.parametrize(
    "given", ["", "calib_cam_to_cam.txt", "calib_velo_to_cam.txt", "calib_imu_to_velo (1).txt"]
)
def test_any_of_the_raw_files_stands_for_all(tmp_path, given):
    cameras = (
        f"calib_time: 09-Jan-2012 13:57:47\nR_rect_00: {R0}\nS_rect_02: 1242 375\nP_rect_02: {P}"
    )
    (tmp_path / "calib_cam_to_cam.txt").write_text(cameras)
    (tmp_path / "calib_velo_to_cam.txt").write_text("R: 0 -1 0 0 0 -1 1 0 0\nT: 0.01 -0.08 -0.27")
    (tmp_path / "calib_imu_to_velo (1).txt").write_text("R: 1 0 0 0 1 0 0 0 1\nT: -0.8 0.3 -0.8")
    assert_usual(calibration := read_calibration(tmp_path / given))
    assert calibration.size == (375, 1242)
    written = calibration_text(calibration, tmp_path / "new.txt", tmp_path / given)
    assert read(tmp_path, written, "new.txt").size == (375, 1242)


def test_a_fault_in_another_cameras_matrix_is_named_when_it_is_to_be_copied(tmp_path):
    calibration = read(tmp_path, OBJECT + "P3: 1.x")
    with pytest.raises(InputError, match=r"calib.txt: P3 holds '1.x'"):
        calibration_text(calibration, tmp_path / "new.txt", tmp_path / "calib.txt")


def test_the_raw_and_the_tracking_files_of_one_day_agree(shared):
    day = shared / "data/kitti-raw/2011_09_26"
    raw = read_calibration(day)
    tracking = read_calibration(shared / "data/kitti-tracking/calib/0001.txt")
    for name in ("projection", "lidar_to_camera", "imu_to_lidar"):
        assert getattr(raw, name) == pytest.approx(getattr(tracking, name))
    unrectified = read_calibration(day, rectified=False)
    assert unrectified.size == (512, 1392) and unrectified.distorted


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("c.txt", OBJECT.replace("P2", "P9"), "P2.* is missing"),
        ("c.txt", OBJECT.replace("R0_rect", "X"), "R0_rect.* is missing"),
        ("c.txt", OBJECT.replace("Tr_velo_to_cam", "X"), "Tr_velo_to_cam.* is missing"),
        ("c.txt", OBJECT.replace(" -0.27", ""), "Tr_velo_to_cam has 11 numbers"),
        ("c.txt", OBJECT.replace("0.9998 0.02", "0.9998"), "R0_rect has 8 numbers"),
        ("c.txt", OBJECT.replace("45.0", "nan"), "P2 holds 'nan'"),
        ("c.txt", OBJECT + f"P2: {P.replace('45', '46')}", "P2 is given twice"),
        ("c.txt", "", "P2.* is missing"),
        ("c.txt", f"P_rect_02: {P}", "calib_velo_to_cam.txt is missing"),
        ("c.yaml", RIG.replace("  translation", "  #"), "lidar_to_camera.translation is missing"),
        ("c.yaml", RIG.replace("distortion", "distorsion"), "Did you mean 'distortion'"),
        ("c.yaml", RIG.replace(", [0, 0, 1]", ""), "camera.matrix has 6"),
        ("c.yaml", RIG.replace("-0.08", "-0,08"), "translation has 4"),
        ("c.yaml", RIG.replace("-0.1, 0.01, 0,", "-0,1, 0,01, 0,002,"), "with a point"),
        ("c.yaml", RIG.replace("version: 1", "version: 2"), "version 1 only"),
    ],
)
def test_refusals_name_the_cause(tmp_path, name, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text, name)


def test_the_yaml_maps_the_lidars_axes_to_the_cameras(tmp_path):
    rig = read(tmp_path, RIG, "rig.yaml")
    assert rig.to_camera([10, 2, 1]) == pytest.approx([-2, -1.08, 9.73])
    assert rig.size == (720, 1280) and rig.distortion[0] == -0.1


@pytest.mark.parametrize(
    ("text", "name", "target"),
    [(OBJECT, "a.txt", "b.txt"), (OBJECT, "a.txt", "b.yaml"), (RIG, "a.yaml", "b.yaml")],
)
def test_what_is_written_reads_back(tmp_path, text, name, target):
    turned = read(tmp_path, text, name).turned([0.5, -1, 0.2])
    again = read(tmp_path, calibration_text(turned, tmp_path / target, tmp_path / name), target)
    for key in ("projection", "lidar_to_camera", "distortion"):
        assert getattr(again, key) == pytest.approx(getattr(turned, key), abs=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("text", "name"), [(OBJECT, "c.txt"), (RIG, "c.yaml")])
def test_damaged_files_are_read_or_refused(tmp_path, text, name):
    rng = random.Random(0)
    for _ in range(150):
        try:
            calibration = read(tmp_path, damaged(text.encode(), rng), name)
        except InputError as error:
            assert str(tmp_path) in str(error)
        else:
            assert np.isfinite(calibration.lens_offset_m).all()
