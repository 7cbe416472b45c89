import csv
import json

import cv2
import numpy as np
import pytest

import edgetrack
from benchmarks.ctrv import DRIVE, errors
from support.cli import refused, run_here


@pytest.fixture(scope="module")
def drive(shared):
    return shared / DRIVE


def copy(drive, folder, *without):
    """A drive of links, so that a test can leave parts out or put its own in."""
    (own := folder / drive.name).mkdir()
    for path in drive.parent.glob("calib_*"):
        (folder / path.name).symlink_to(path)
    for path in drive.iterdir():
        if path.name not in without:
            (own / path.name).symlink_to(path)
    return own


def track(source, folder, *more, frames=30):
    labels = ["--detections", str(source / "label_02.txt"), "--max-frames", str(frames)]
    out = ["--tracks", str(folder / "tracks.jsonl"), "--no-show"]
    return run_here("--source", str(source), "--tracker", "ctrv", *labels, *out, *more)


def last_tracks(folder):
    lines = (folder / "tracks.jsonl").read_text().splitlines()
    oldest_last = reversed(json.loads(lines[-1])["tracks"])
    return {track["class"].lower(): track for track in oldest_last}


def test_with_yolo_parked_cars_stand_still_and_positions_are_near_the_labels(drive, weights):
    table = errors(edgetrack.track(str(drive), model=str(weights), tracker="ctrv"), drive)
    parked = table["parked vehicles"]
    speeds, names = parked["speeds_while_driving"], parked["names_while_driving"]
    assert parked["own_speeds"].mean() > 4 and len(set(names)) >= 9
    assert speeds.mean() < 0.7 and np.median(speeds) < 0.4
    assert table["all"]["tracked"] > 0.8 and table["all"]["position_m"] < 0.6
    assert table["cyclists"]["speed_m_s"] < 0.4 and table["cyclists"]["heading_deg"] < 10


def test_motion_reaches_the_tracks_files_and_the_picture(drive, tmp_path):
    more = "--tracks", str(tmp_path / "tracks.csv"), "--output", str(tmp_path / "out.mp4")
    done = track(drive, tmp_path, *more)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    cyclist = last_tracks(tmp_path)["cyclist"]
    assert cyclist["speed"] == pytest.approx(4.6, abs=0.5) and 5 < cyclist["depth"] < 10
    rows = csv.DictReader((tmp_path / "tracks.csv").read_text().splitlines())
    row = [row for row in rows if row["id"] == str(cyclist["id"])][-1]
    assert all(float(row[key]) == cyclist[key] for key in ("speed", "heading", "turn_rate"))
    picture = cv2.VideoCapture(str(tmp_path / "out.mp4")).read()[1]
    assert picture.shape[1] > 1242 + 300


def test_without_gps_imu_it_goes_on_says_so_and_claims_no_speed(drive, tmp_path):
    done = track(copy(drive, tmp_path, "oxts"), tmp_path)
    assert done.returncode == 0 and "own motion is not known" in done.stderr
    cyclist = last_tracks(tmp_path)["cyclist"]
    assert cyclist["speed"] is None and 5 < cyclist["depth"] < 10
    assert abs(cyclist["closing_speed"]) < 2


def test_without_scans_the_camera_goes_on_alone(drive, tmp_path):
    done = track(copy(drive, tmp_path, "velodyne_points"), tmp_path)
    assert done.returncode == 0 and "LiDAR gives nothing" in done.stderr
    assert last_tracks(tmp_path)["van"]["speed"] == pytest.approx(4.2, abs=1.5)


def test_without_boxes_the_lidar_goes_on_alone(drive, tmp_path):
    source = copy(drive, tmp_path, "label_02.txt")
    (source / "label_02.txt").touch()
    done = track(source, tmp_path)
    assert done.returncode == 0 and "camera gives nothing" in done.stderr, done.stderr
    assert list(last_tracks(tmp_path)) == ["obstacle"]


def test_the_lidar_carries_tracks_between_detections(drive, tmp_path):
    assert track(drive, tmp_path, "--detect-every", "4").returncode == 0
    cyclist = last_tracks(tmp_path)["cyclist"]
    assert cyclist["detection"] is None and cyclist["speed"] == pytest.approx(4.6, abs=0.5)


def test_what_it_cannot_use_is_refused(drive, tmp_path):
    refused(run_here("--tracker", "ctrv", "--detector", "motion", "--no-show"), "calibration")
    refused(track(drive, tmp_path, "--cost", "iou"), "cost")
    source = copy(drive, tmp_path, "oxts")
    (source / "oxts/data").mkdir(parents=True)
    (source / "oxts/data/0000000003.txt").write_text("49.0 8.4\n")
    refused(track(source, tmp_path), "0000000003.txt, line 1")
