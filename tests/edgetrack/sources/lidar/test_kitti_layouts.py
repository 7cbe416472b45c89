"""One ray-cast street, saved in each of KITTI's layouts, gives its true depths."""

import numpy as np
import pytest

import edgetrack
from support.raycast import Rig, Scene
from support.streets import block, car, person, save_drive

RIG = Rig((150, 480), 280)
SCENE = Scene([car(22, 0.5), person(18, 4), block(35, 0, (1, 70, 3))], rig=RIG, speed_mps=8)
FRAMES = 8
POSE, PROJECTION = RIG.lidar_to_camera, np.column_stack([RIG.intrinsics, np.zeros(3)])


@pytest.fixture(scope="module")
def tracking(tmp_path_factory):
    save_drive(SCENE, folder := tmp_path_factory.mktemp("tracking"), FRAMES)
    return folder


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def keyed(**matrices):
    return "".join(f"{key}: {' '.join(map(str, np.ravel(m)))}\n" for key, m in matrices.items())


def dates(seconds):
    return "".join(f"2011-09-26 13:04:{30 + second:012.9f}\n" for second in seconds)


def link_sensors(tracking, folder):
    folder.mkdir(parents=True)
    (folder / "image_2").symlink_to(tracking / "image_02/0000")
    (folder / "velodyne").symlink_to(tracking / "velodyne/0000")


def track(tracking, source, **options):
    labels = tracking / "label_02/0000.txt"
    return list(edgetrack.track(source, detections=labels, **{"depth.check": False}, **options))


def assert_right(results):
    truth = sorted(label.depth_m for label in SCENE.labels((FRAMES - 1) / 10))
    assert sorted(results[-1].ranges.depths) == pytest.approx(truth, abs=0.4)


@pytest.mark.parametrize("given", ["", "sequences", "sequences/04"])
def test_an_odometry_sequence(tracking, tmp_path, given):
    link_sensors(tracking, folder := tmp_path / "sequences/04")
    write(folder / "calib.txt", keyed(P2=PROJECTION, Tr=POSE[:3]))
    write(folder / "times.txt", "".join(f"{0.104 * n:e}\n" for n in range(FRAMES)))
    assert_right(results := track(tracking, tmp_path / given, sequence=4))
    assert results[-1].time == pytest.approx(0.728)


def test_the_object_set_unless_its_calibrations_differ(tracking, tmp_path):
    link_sensors(tracking, folder := tmp_path / "training")
    text = keyed(P2=PROJECTION, R0_rect=np.eye(3), Tr_velo_to_cam=POSE[:3])
    for number in range(FRAMES):
        write(folder / f"calib/{number:06d}.txt", text)
    assert_right(track(tracking, tmp_path))
    write(folder / "calib/000005.txt", text.replace("280", "290"))
    with pytest.raises(edgetrack.InputError, match=r"000000.txt and 000005.txt differ.*--calib"):
        track(tracking, tmp_path)


@pytest.fixture
def unsynchronised(tracking, tmp_path):
    """Unrectified images; text scans that start two sweeps early; the GPS/IMU at 100 Hz."""
    drive = tmp_path / "2011_09_26_drive_0001_extract"
    lens = {"S_02": (480, 150), "K_02": RIG.intrinsics, "D_02": (-1e-3, 0, 0, 0, 0)}
    rectified = {"S_rect_02": (400, 100), "R_rect_00": np.eye(3), "P_rect_02": np.eye(3, 4)}
    cameras = keyed(**lens, R_02=np.eye(3), T_02=np.zeros(3), **rectified)
    write(tmp_path / "calib_cam_to_cam.txt", cameras)
    write(tmp_path / "calib_velo_to_cam.txt", keyed(R=POSE[:3, :3], T=POSE[:3, 3]))

    write(drive / "image_02/timestamps.txt", dates(np.arange(FRAMES) / 10))
    (drive / "image_02/data").symlink_to(tracking / "image_02/0000")
    write(drive / "velodyne_points/timestamps.txt", dates(np.arange(-2, FRAMES) / 10 - 0.01))
    (drive / "velodyne_points/data").mkdir()
    for number, path in enumerate(sorted(tracking.glob("velodyne/0000/*")), 2):
        points = np.fromfile(path, np.float32).reshape(-1, 4)[::3]
        np.savetxt(drive / f"velodyne_points/data/{number:010d}.txt", points, "%.3f")
    write(drive / "oxts/timestamps.txt", dates(times := np.arange(-20, 10 * FRAMES) / 100))
    for number, time in enumerate(times):
        speed = SCENE.speed_mps if time > -0.05 else 0
        write(drive / f"oxts/data/{number:010d}.txt", f"{'0 ' * 8}{speed}{' 0' * 21}\n")
    return drive


def test_an_unsynchronised_drive_pairs_every_sensor_by_time(tracking, unsynchronised):
    assert_right(results := track(tracking, unsynchronised.parent))
    assert results[-1].calibration.distorted
    speeds = track(tracking, unsynchronised, tracker="ctrv")[-1].motion.speeds
    assert len(speeds) == 2 and speeds.max() < 1.5


def test_an_unsynchronised_drive_claims_no_speed_from_records_without_times(
    tracking, unsynchronised
):
    (unsynchronised / "oxts/timestamps.txt").unlink()
    (unsynchronised / "velodyne_points").rename(unsynchronised / "elsewhere")
    last = track(tracking, unsynchronised, tracker="ctrv")[-1]
    assert not last.motion.absolute and last.calibration.distorted
