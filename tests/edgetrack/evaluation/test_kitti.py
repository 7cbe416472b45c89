import json
import shutil

import av
import cv2
import numpy as np
import pytest
import yaml

from edgetrack.errors import InputError
from edgetrack.evaluation.kitti.benchmark import KittiBenchmark
from edgetrack.evaluation.kitti.sequence import dead_reckoned, read_sequence
from edgetrack.evaluation.scoring.scorer import Scorer
from edgetrack.formats.kitti import read_oxts
from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.settings import load_settings
from fusion.boxes3d.corners import image_boxes
from support.boxes3d import car, pictured, pose, street, write_kitti
from support.cli import refused, run_here

PRESETS = ("default", "collab3d", "kalman3d")


@pytest.fixture
def folder(tmp_path):
    return write_kitti(tmp_path / "kitti", street(0, frames=20))


@pytest.fixture(scope="module")
def kitti(shared):
    return shared / "data/kitti-tracking"


def settings(preset="default", *assignments):
    return load_settings(None, list(assignments), {"tracker": preset})


def replay(folder, *choice, video=None):
    benchmark = KittiBenchmark(folder)
    benchmark.check(["0000"], settings(*choice))
    return benchmark.replay("0000", settings(*choice), video).text


def edit(path, change):
    path.write_text("\n".join(change(path.read_text().splitlines())))


@pytest.fixture(scope="module")
def benchmark_and_scorer(kitti):
    return KittiBenchmark(kitti), Scorer(kitti)


@pytest.mark.parametrize(
    ("preset", "floors"), [("default", (88.5, 62)), ("collab3d", (81.5, 53.2))]
)
def test_hota_on_kitti(benchmark_and_scorer, preset, floors):
    benchmark, scorer = benchmark_and_scorer
    figures = scorer.figures(
        scorer.score_text(name, benchmark.replay(name, settings(preset)).text, hota_only=True)
        for name in benchmark.sequences
    )
    assert figures["car"]["HOTA"] >= floors[0] and figures["pedestrian"]["HOTA"] >= floors[1]


def test_projection_and_image_size_agree_with_the_detectors_own_image_boxes(kitti):
    sequence = read_sequence(kitti, "0014")
    size, rows = list(sequence.frames())[-1].image_size, np.vstack(list(sequence.boxes.values()))
    rows = rows[rows[:, 2] > 4]
    assert size == (1224, 370)
    np.testing.assert_allclose(image_boxes(rows, sequence.projection, size), rows[:, 9:], atol=0.1)


def test_poses_from_gps_keep_a_parked_van_or_car_in_place(shared):
    day = shared / "data/kitti-raw/2011_09_26"
    drive = day / "2011_09_26_drive_0005_sync"
    poses = dead_reckoned(read_oxts(drive / "oxts"), read_calibration(day), 0.1)
    paths = {}
    for row in map(str.split, (drive / "label_02.txt").read_text().splitlines()):
        if row[2] == "Car":
            place = np.array([*row[13:16], 1], float)
            paths.setdefault(row[1], []).append([place[:3], poses[int(row[0])] @ place])
    relative, fixed = np.median(
        [np.linalg.norm(p[-1] - np.array(p[0]), axis=1) for p in paths.values()], axis=0
    )
    assert relative > 8 and fixed < 0.1 * relative


def test_oxts_stands_in_for_poses(folder):
    shutil.rmtree(folder / "poses")
    (folder / "oxts").mkdir()
    np.savetxt(folder / "oxts/0000.txt", np.tile(5.0 * (np.arange(30) == 8), (20, 1)))
    np.testing.assert_allclose(read_sequence(folder, "0000").poses[-1], pose(z=9.5), atol=1e-9)


def test_replay_writes_kittis_rows_and_needs_no_labels(tmp_path):
    box = car(-4, 20, yaw=1.0)
    folder = write_kitti(tmp_path / "kitti", [([box], pictured([box]), pose())] * 3)
    done = run_here("replay", folder, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in (tmp_path / "out/0000.txt").read_text().splitlines()]
    assert [row[:3] for row in rows] == [[str(frame), "1", "Car"] for frame in range(3)]
    expected = [1 + np.arctan2(4, 20), *pictured([box])[0, :4], 1.5, 1.6, 3.9, -4, 1.65, 20, 1, 1]
    np.testing.assert_allclose(np.array(rows[2][5:], float), expected, atol=0.01)


@pytest.mark.parametrize("preset", PRESETS)
def test_replay_is_online(tmp_path, folder, preset):
    start = replay(write_kitti(tmp_path / "start", street(0, frames=12)), preset)
    assert " Car " in start and " Pedestrian " in start
    assert replay(folder, preset).startswith(start)


@pytest.mark.parametrize("preset", PRESETS)
def test_skipped_frames_are_predicted(folder, preset):
    frames = {line.split()[0] for line in replay(folder, preset, "detect_every=2").splitlines()}
    assert {"17", "18", "19"} <= frames
    assert replay(folder, preset, "detect_every=2") != replay(folder, preset)


@pytest.mark.parametrize(
    ("part", "words"),
    [("det_3d", "no 3D detections"), ("det_2d", "no camera detections"), ("poses", "no poses")],
)
@pytest.mark.parametrize("emptied", [True, False])
def test_a_missing_part_is_named_and_tracking_goes_on(folder, caplog, part, words, emptied):
    for path in (folder / part).rglob("*.txt"):
        path.write_text("") if emptied else path.unlink()
    assert replay(folder).count(" Car ") > 40
    assert f"0000: {words}" in caplog.text


def test_short_poses_and_bad_boxes_are_reported(folder, caplog):
    edit(folder / "poses/0000.txt", lambda lines: lines[:7])
    edit(folder / "det_2d/Car/0000.txt", lambda lines: [*lines, "3,nan,0,9,9,0.9", "3,9,9,0,0,0.9"])
    assert "nan" not in replay(folder)
    assert "no poses from frame 7" in caplog.text and "dropped 2 boxes" in caplog.text


def test_files_as_people_save_them(folder):
    clean = replay(folder)
    for path in folder.glob("det_3d/*/0000.txt"):
        lines = path.read_text().replace(",", ";").replace(".", ",").splitlines()
        path.write_text("\r\n".join(["# from a spreadsheet", *lines[::-1], ""]), "utf-16")
    for path in folder.glob("det_2d/*/0000.txt"):
        rows = [line.split(",") for line in path.read_text().splitlines()]
        lines = ["\t".join([row[0], row[5], *row[1:5]]) for row in rows]
        path.write_text("\n".join(["frame\tscore\tx1\ty1\tx2\ty2", *lines]), "utf-8-sig")
    (folder / "det_3d/Car").rename(folder / "det_3d/car")
    (folder / "det_3d/car/._0000.txt").write_bytes(b"\0\5")
    assert replay(folder) == clean


@pytest.mark.parametrize(
    ("part", "row", "words"),
    [
        ("det_3d/Car", "0,2,1,1", "columns"),
        ("det_2d/Car", "0,1,1,nine,9,0.9", "nine"),
        ("det_2d/Car", "-1,1,1,9,9,0.9", "count from 0"),
        ("det_2d/Car", "1.5,1,1,9,9,0.9", "whole number"),
        ("det_2d/Car", "20,1,1,9,9,0.9", "past the end"),
        ("poses", "1 0 0 0 0 1 0 0 0 0 7 0", "not a pose"),
        ("poses", "1 0 0 nan 0 1 0 0 0 0 1 0", "finite"),
    ],
)
def test_a_malformed_row_is_refused_with_its_file_and_line(folder, part, row, words):
    (folder / "evaluate_tracking.seqmap.training").write_text("0000 empty 000000 000020\n")
    edit(folder / part / "0000.txt", lambda lines: [*lines[:4], row, *lines[5:]])
    with pytest.raises(InputError, match=f"{part}/0000.txt, line 5: .*{words}"):
        replay(folder)


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        (["bytetrack"], "collab3d"),
        (["default", "tracker.iou_threshold=0.3"], "iou_threshold"),
        (["kalman3d", "tracker.vertical_axis=z"], "camera's axes"),
        (["default", "conf=0.5"], "min_score"),
        (["collab3d", "tracker.lidar_scores=probability"], "det_3d.*lidar_scores=logit"),
    ],
)
def test_wrong_settings_are_refused(folder, choice, words):
    with pytest.raises(InputError, match=words):
        replay(folder, *choice)


def test_probabilities_read_as_logits_draw_a_warning(folder, caplog):
    replay(folder, "default", "tracker.camera_scores=logit")
    assert "camera_scores=probability" in caplog.text


def test_nothing_is_written_when_an_input_is_missing(tmp_path, folder):
    (folder / "calib/0000.txt").unlink()
    refused(run_here("replay", folder, "--out", tmp_path / "out"), "calib/0000.txt")
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="no recorded detections"):
        KittiBenchmark(tmp_path)


@pytest.mark.parametrize(("images", "size"), [(False, (800, 960)), (True, (1176, 1242))])
def test_the_video_has_every_frame(tmp_path, folder, caplog, images, size):
    if images:
        (folder / "image_02/0000").mkdir(parents=True)
        cv2.imwrite(str(folder / "image_02/0000/000019.png"), np.full((370, 1224, 3), 99, np.uint8))
    assert replay(folder, video=tmp_path / "above.mp4") == replay(folder)
    with av.open(str(tmp_path / "above.mp4")) as video:
        pictures = [frame.to_ndarray(format="bgr24") for frame in video.decode(video=0)]
    assert len(pictures) == 20 and pictures[0].shape[:2] == size
    assert (np.ptp(pictures[-1][-800:], axis=2) > 60).sum() > 500  # the tracks' colours
    assert ("for 19 frames" in caplog.text) == images
    assert (abs(np.median(pictures[-1][:370]) - 99) < 5) == images


def test_compare_and_tune(tmp_path, kitti):
    done = run_here("compare", kitti, "--sequence", "12", "--json", "--plot", tmp_path / "p.svg")
    assert done.returncode == 0, done.stderr
    assert all(preset in json.dumps(json.loads(done.stdout)) for preset in (*PRESETS, "ctrv"))
    chosen = ["--sequence", "12,14", "--tracker", "kalman3d"]
    done = run_here("tune", kitti, *chosen, "--trials", 6, "--out", tmp_path / "tuned.yaml")
    assert done.returncode == 0, done.stderr
    assert "gate_m" in yaml.safe_load((tmp_path / "tuned.yaml").read_text())["tracker"]
