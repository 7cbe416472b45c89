"""`replay --identities`, `eval` and `align` on a site."""

import json
import shutil
import subprocess
import sys

import cv2
import numpy as np
import pytest

from edgetrack.counting.speed import GroundPlane
from edgetrack.formats.homography import read_homography
from edgetrack.settings import load_settings
from support.cli import ROOT, refused, run_here
from support.sites import Camera, moved, ring, walkers, write_site
from tracker.site.alignment import Recording, align
from tracker.site.homography import apply_homography

PLACES = np.random.default_rng(0).uniform(-3.5, 3.5, (50, 2))


def idf1(site, results, *options):
    done = run_here("eval", site, results, "--json", *options)
    return json.loads(done.stdout)["pedestrian"]["IDF1"]


def replayed(site, out):
    done = run_here("replay", site, "--identities", "--out", out)
    assert done.returncode == 0, done.stderr
    return out


def found_places(site, cameras, index):
    matrix = np.loadtxt(site / f"c{index}/homography.txt")
    return apply_homography(
        matrix * np.sign(matrix[2] @ (320, 480, 1)), cameras[index].pixels(PLACES)
    )


def test_wildtrack_scores_as_the_independent_scorer_says(shared, tmp_path):
    site = shared / "data/sites/wildtrack"
    ours = idf1(site, replayed(site, tmp_path))
    scorer = [sys.executable, shared / "score_site.py", site, tmp_path]
    theirs = json.loads(subprocess.run(scorer, capture_output=True, check=True).stdout)
    assert ours == theirs["IDF1"] > 89


def test_eval_joins_the_cameras_of_a_site_unless_told_not_to(tmp_path):
    site = write_site(tmp_path / "site", ring(2), walkers(3), 30)
    for index in range(2):  # faultless, but each camera numbers people its own way
        rows = np.loadtxt(site / f"c{index}/gt/gt.txt", delimiter=",")[:, :7]
        rows[:, 1] += 10 * index
        np.savetxt(tmp_path / f"c{index}.txt", rows, "%g", ",")
    assert (idf1(site, tmp_path), idf1(site, tmp_path, "--no-identities")) == (50, 100)


@pytest.mark.parametrize(
    "text", ["1 2 3\n2 4 6\n0 0 1\n", "1 0 0\n0 1 0\n", "1 0 0\n0 x 0\n0 0 1", ""]
)
def test_a_bad_homography_file_is_refused_by_camera(tmp_path, text):
    site = write_site(tmp_path / "site", ring(2), walkers(1), 3)
    (site / "c1/homography.txt").write_text(text)
    refused(run_here("replay", site, "--identities", "--out", tmp_path / "out"), "homography of c1")
    assert not (tmp_path / "out").exists()


def test_align_finds_the_true_homographies_and_settings_that_say_the_same(tmp_path):
    cameras = ring(3)
    site = write_site(tmp_path / "site", cameras, walkers(5), 300, calibrated=[0])
    given = (site / "c0/homography.txt").read_text()
    (site / "ground.yaml").write_text("mine")
    done = run_here("align", site)
    assert [path.read_text() for path in site.glob("ground.*.yaml")] == ["mine"]
    assert done.returncode == 0 and done.stdout.count("found") == 2, done.stderr
    assert (site / "c0/homography.txt").read_text() == given
    assert cv2.imread(str(site / "alignment.png")).std() > 5
    for index, ground in enumerate(load_settings(site / "ground.yaml").counting.ground):
        assert np.abs(found_places(site, cameras, index) - PLACES).max() < 0.2
        places = GroundPlane(ground.points, ground.metres).positions_m(
            cameras[index].pixels(PLACES)
        )
        assert np.abs(places - found_places(site, cameras, index)).max() < 0.01


def test_with_no_camera_calibrated_heights_give_the_scale(tmp_path):
    cameras = ring(2)
    site = write_site(tmp_path / "site", cameras, walkers(5), 400, calibrated=[])
    assert "by heights" in run_here("align", site).stdout
    first, second = (found_places(site, cameras, index) for index in range(2))
    assert np.abs(first - second).max() < 0.25
    linear = np.linalg.lstsq(np.column_stack([PLACES, np.ones(50)]), first, rcond=None)[0][:2]
    assert np.linalg.svd(linear)[1] == pytest.approx([1, 1], abs=0.2)
    assert np.linalg.det(linear) > 0


@pytest.mark.parametrize("other", ["other people", "few frames", "nobody", "one line"])
def test_align_refuses_a_camera_that_shares_too_little(tmp_path, other):
    cameras, people = ring(2), walkers(4)
    if other == "one line":
        people = lambda time_s: walkers(4)(time_s) * (1, 0)  # noqa: E731
    site = write_site(tmp_path / "site", cameras, people, 300, calibrated=[0])
    if other == "other people":
        elsewhere = write_site(tmp_path / "elsewhere", cameras, walkers(4, seed=5), 300)
        shutil.copy(elsewhere / "c1/det/det.txt", site / "c1/det")
    elif other != "one line":
        lines = (site / "c1/det/det.txt").read_text().splitlines(keepends=True)
        (site / "c1/det/det.txt").write_text("".join(lines[: 80 * (other == "few frames")]))
    refused(run_here("align", site), "Not aligned. c1")
    assert not (site / "c1/homography.txt").exists()


def test_align_indoors_where_most_feet_are_below_the_picture():
    cameras = [Camera(0.7 + 1.57 * k, distance=4.2, height=2.1) for k in range(2)]
    places_at, random, recordings = walkers(5, reach=2), np.random.default_rng(0), {}
    for index, camera in enumerate(cameras):
        boxes = np.concatenate([camera.boxes(places_at(n / 5), random)[:, :4] for n in range(300)])
        boxes[:, [1, 3]] += 150  # heads stay in view
        assert (boxes[:, 3] > 385).mean() > 0.5
        boxes[:, 3] = boxes[:, 3].clip(max=385)
        rows = np.column_stack([np.arange(1500) // 5 / 5, np.arange(1500) % 5, boxes])
        given = camera.homography @ moved(np.eye(3), y=-150) if index == 0 else None
        recordings[f"c{index}"] = Recording(rows, (640, 385), 5, given)
    found = apply_homography(
        align(recordings)["c1"].homography, cameras[1].pixels(PLACES / 2) + np.array([0, 150])
    )
    assert np.abs(found - PLACES / 2).max() < 0.3


def test_what_align_stored_still_opens():
    stored, pixels = ROOT / "tests/stored/site-1", ring(2)[1].pixels(PLACES)
    settings = load_settings(stored / "ground.yaml")
    ground = settings.counting.ground[1]
    assert settings.identities and (ground.source, ground.size) == ("c1", (640, 480))
    assert (
        np.abs(GroundPlane(ground.points, ground.metres).positions_m(pixels) - PLACES).max() < 0.2
    )
    matrix = read_homography(stored / "homography.txt", "c1", (640, 480))
    assert np.abs(apply_homography(matrix, pixels) - PLACES).max() < 0.2


def test_align_on_real_detections(shared, tmp_path):
    site, views = shared / "data/sites/pets09", ("View_001", "View_005")
    for view in views:
        shutil.copytree(site / view / "det", tmp_path / view / "det", copy_function=shutil.copyfile)
        shutil.copyfile(site / view / "seqinfo.ini", tmp_path / view / "seqinfo.ini")
    shutil.copyfile(site / "View_001/homography.txt", tmp_path / "View_001/homography.txt")
    assert run_here("align", tmp_path).returncode == 0
    boxes = np.loadtxt(site / "View_005/gt/gt.txt", delimiter=",")
    feet = np.column_stack([boxes[:, 2:4] + boxes[:, 4:6] * (0.5, 1), np.ones(len(boxes))])
    ours, theirs = (
        feet @ np.loadtxt(root / "View_005/homography.txt").T for root in (tmp_path, site)
    )
    assert (
        np.median(np.hypot(*(ours[:, :2] / ours[:, 2:] - theirs[:, :2] / theirs[:, 2:]).T)) < 0.45
    )
