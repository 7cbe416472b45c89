"""Depth through the whole loop."""

import json
import logging
import shutil
import subprocess
import sys

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.layers import draw
from edgetrack.formats.sensors.calibration import calibration_text, read_calibration
from support.cli import refused, run_here
from support.raycast import Rig, Scene
from support.streets import block, car, person, save_drive, tree

THINGS = [car(22, 0.5), person(14, 4), car(15, -4), tree(17, 7), block(12, 6, (0.3, 0.3, 2))]
SCENE = Scene([*THINGS, block(35, 0, (1, 70, 3))], rig=Rig((150, 480), 280), speed_mps=3)
FRAMES = 18


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    save_drive(SCENE, folder := tmp_path_factory.mktemp("kitti"), FRAMES)
    return folder


@pytest.fixture
def drive(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "Fahrt [ä]")


@pytest.fixture
def warnings(caplog):
    """The command line stops the package's records from reaching the root logger."""
    logging.getLogger("edgetrack").addHandler(caplog.handler)
    yield lambda: "\n".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING")
    logging.getLogger("edgetrack").removeHandler(caplog.handler)


def run(drive, source=None, **options):
    options = {"detections": drive / "label_02/0000.txt", "depth.check": False, **options}
    return list(edgetrack.track(source or drive, **options))


def assert_right(result):
    truth = sorted(label.depth_m for label in SCENE.labels((result.frame - 1) / 10))
    assert sorted(result.ranges.depths) == pytest.approx(truth, abs=0.4)


def test_the_command_writes_depths_and_times_the_stages(drive, monkeypatch):
    monkeypatch.chdir(drive)
    monkeypatch.delenv("DISPLAY", raising=False)
    outputs = ["--tracks", "t.jsonl", "--tracks", "t.csv", "--profile", "p", "--output", "o.mp4"]
    done = run_here("--source", ".", "--sequence", 0, "--detections", "label_02/0000.txt", *outputs)
    assert done.returncode == 0 and "Warning" not in done.stderr
    last = json.loads((drive / "t.jsonl").read_text().splitlines()[-1])
    ahead = max(last["tracks"], key=lambda track: track["depth"])
    assert ahead["depth"] == pytest.approx(14.55, abs=0.2)
    assert ahead["position"] == pytest.approx([-0.5, 0.9, 14.9], abs=0.4)
    assert (ahead["closing_speed"], ahead["time_to_contact"]) == pytest.approx((3, 4.85), abs=0.4)
    assert f",{ahead['depth']},{ahead['position'][0]}," in (drive / "t.csv").read_text()
    report = json.loads((drive / "p/latency.json").read_text())
    assert {"lidar", "depth"} <= set(report["stages"]) and report["lidar"]["scans"] == FRAMES


def test_bad_scans_and_missing_images_cost_only_their_own_frames(drive, warnings):
    scans = sorted((drive / "velodyne/0000").iterdir())
    scans[5].unlink()
    scans[6].write_bytes(b"")
    scans[7].write_bytes(scans[7].read_bytes()[:-6])
    np.full((99, 4), np.nan, np.float32).tofile(scans[8])
    scans[10].rename(scans[10].with_suffix(".pcd"))
    (drive / "image_02/0000/000012.png").unlink()
    results = run(drive, profile=drive / "p")
    assert [result.frame for result in results] == [n for n in range(1, FRAMES + 1) if n != 13]
    for result in results[3:]:
        assert_right(result)
    assert "1 missing, 1 empty, 1 truncated, 1 unreadable" in warnings()
    assert json.loads((drive / "p/latency.json").read_text())["lidar"]["missing_scans"] == 1


def test_another_rig_with_a_yaml_npy_scans_and_skipped_detections(drive):
    for scan in list((drive / "velodyne/0000").iterdir()):
        np.save(scan.with_suffix(".npy"), np.fromfile(scan, np.float32).reshape(-1, 4))
        scan.unlink()
    original, rig = drive / "calib/0000.txt", drive / "rig.yaml"
    rig.write_text(calibration_text(read_calibration(original), rig, original))
    options = {"lidar": drive / "velodyne/0000", "calib": rig, "fps": 10, "detect_every": 2}
    assert_right(run(drive, drive / "image_02/0000", **options)[-1])


def test_a_lidar_slower_than_the_camera_gives_a_steady_speed(drive):
    for scan in list((drive / "velodyne/0000").iterdir()):
        if int(scan.stem) % 3:
            scan.unlink()
        else:
            scan.rename(scan.with_name(f"{int(scan.stem) / 10}.bin"))
    for result in run(drive)[-6:]:
        assert result.ranges.closing_speeds == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(("scale", "cause"), [(1000, "in metres"), (-1, "behind the camera")])
def test_scans_that_miss_the_image_are_explained(drive, warnings, scale, cause):
    for scan in (drive / "velodyne/0000").iterdir():
        (np.fromfile(scan, np.float32) * scale).tofile(scan)
    assert np.isnan(run(drive)[-1].ranges.depths).all()
    assert "No LiDAR point lands in the image" in warnings() and cause in warnings()


def test_a_turned_lidar_is_reported_and_refined(drive, warnings):
    path = drive / "calib/0000.txt"
    true = read_calibration(path)
    path.write_text(calibration_text(true.turned([0, 1.5, 0]), path, path))
    run(drive, **{"depth.check": True})
    assert "do not line up" in warnings()
    refused(run_here("calibrate", "--source", drive, "--out", path), "is an input")
    done = run_here("calibrate", "--source", drive, "--out", drive / "new.txt", "--json")
    assert json.loads(done.stdout)["misaligned"]
    refined = read_calibration(drive / "new.txt").lidar_to_camera
    assert refined == pytest.approx(true.lidar_to_camera, abs=np.radians(0.5))


def test_refusals(drive):
    shutil.copytree(drive / "image_02/0000", drive / "image_02/0007")
    for options, words in [
        ({}, "--sequence: 0000, 0007"),
        ({"sequence": 3}, "has no sequence 3"),
        ({"sequence": 7, "lidar": drive / "velodyne/0000"}, "Give it with --calib"),
        ({"sequence": 7, "calib": drive / "calib/0000.txt"}, "needs scans"),
        ({"sequence": 0, "lidar": drive / "image_02/0000"}, "holds no scans"),
        ({"sequence": 0, "tracks": drive / "calib/0000.txt"}, "is an input"),
    ]:
        with pytest.raises(edgetrack.InputError, match=words):
            run(drive, **options)
    assert run(drive, sequence=7)[-1].ranges is None


def test_the_picture_has_points_that_a_key_hides_and_a_panel(drive):
    result, controls = run(drive)[-1], Controls(lambda: None, {"points": True})
    shown = draw(result, layers=controls.layers)
    controls.press("p")
    hidden = draw(result, layers=controls.layers)
    x, y = result.scan.pixels.astype(int).T
    assert (shown[y, x] != hidden[y, x]).any(axis=1).mean() > 0.7
    assert shown.shape == hidden.shape == (150, 600, 3)
    assert cv2.cvtColor(hidden[:, 480:], cv2.COLOR_BGR2HSV)[..., 1].max() > 150  # the markers


@pytest.mark.parametrize(("boxes", "most_rmse_m"), [("labelled", 0.4), ("YOLO's", 0.45)])
def test_the_real_drive_meets_its_goal(shared, weights, tmp_path, warnings, boxes, most_rmse_m):
    drive = next(shared.glob("data/kitti-raw/*/*_sync"))
    labels, tracks = drive / "label_02.txt", tmp_path / "t.jsonl"
    detector = {"detections": labels} if boxes == "labelled" else {"model": weights}
    *_, last = edgetrack.track(drive, tracks=tracks, **detector)
    score = json.loads(
        subprocess.check_output([sys.executable, shared / "score_depth.py", labels, tracks])
    )
    assert score["rmse_30m"] <= most_rmse_m and min(score["within"].values()) >= 97
    assert score["paired"] >= 70
    assert last.time == pytest.approx(15.8, abs=0.1) and not warnings()
