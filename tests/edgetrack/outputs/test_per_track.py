"""The files that are laid out by track: CVAT's XML and the summary."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest

import edgetrack
from support.cli import ROOT, read_jsonl
from support.servers import walker, write_clip

SAMPLE = ROOT / "tests/stored/per-track-1"
ODD = '=<a b="c">&'
GROUND = {
    "points": [[0, 0], [320, 0], [320, 240], [0, 240]],
    "metres": [[0, 0], [32, 0], [32, 24], [0, 24]],
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """At 20 FPS: a car that drives 4 pixels a frame, is hidden and leaves; and one that stands."""
    folder, dice = tmp_path_factory.mktemp("run"), np.random.default_rng(0)
    clip = write_clip(folder / "road.mp4", map(walker, range(100)))
    rows = [(n, 10 + 4 * n, 30, 40, 30, "car") for n in range(1, 52) if not 20 < n < 25]
    rows += [(n, *dice.normal((99, 150, 40, 30), 1), ODD) for n in range(1, 101)]
    with (folder / "boxes.csv").open("w") as file:
        csv.writer(file).writerows([("frame", "left", "top", "width", "height", "class"), *rows])

    def track(**options):
        list(edgetrack.track(clip, detections=folder / "boxes.csv", **options))

    files = {"tracks": [folder / "t.xml", folder / "t.jsonl"], "track_summary": folder / "s.csv"}
    track(counting={"ground": GROUND}, start_time="2026-03-02T12:00Z", **files)
    track(tracks=folder / "short.xml", track_summary=folder / "short.csv", max_frames=10)
    return folder


def as_cvat_shows(path):
    """A track keeps its last box on every later frame, until a box is marked outside."""
    root, shown = ElementTree.parse(path).getroot(), {}
    frames = int(root.findtext("meta/task/size"))
    for track in root.iter("track"):
        assert track.get("label") in [name.text for name in root.iterfind(".//label/name")]
        boxes, box = {int(box.get("frame")): box for box in track}, None
        assert max(boxes) < frames
        for frame in range(min(boxes), frames):
            if (box := boxes.get(frame, box)).get("outside") == "0":
                corners = [float(box.get(key)) for key in ("xtl", "ytl", "xbr", "ybr")]
                shown[frame + 1, int(track.get("id")), track.get("label")] = corners
    return shown


def test_cvat_shows_the_tracks_of_the_json_lines(run):
    frames = read_jsonl(run / "t.jsonl")
    written = {(f["frame"], t["id"], t["class"]): t["box"] for f in frames for t in f["tracks"]}
    shown = as_cvat_shows(run / "t.xml")
    assert {label for *_, label in shown} == {"car", ODD}
    assert shown.keys() == written.keys()
    assert all(shown[key] == pytest.approx(written[key], abs=0.011) for key in shown)
    assert max(frame for frame, *_ in as_cvat_shows(run / "short.xml")) == 10


def test_the_summary_has_times_distance_and_speed(run):
    car, still = csv.DictReader((run / "s.csv").read_text().splitlines())
    assert (car["class"], still["class"]) == ("car", f"'{ODD}")
    assert (car["first_time"], car["last_time"], still["last_frame"]) == ("0.0", "2.5", "100")
    assert car["first_utc"] == "2026-03-02T12:00:00.000+00:00"
    expected = {"distance_px": 200, "mean_speed_px_s": 80, "distance_m": 20, "mean_speed_m_s": 8}
    assert {key: float(car[key]) for key in expected} == pytest.approx(expected, rel=0.03)
    assert float(still["distance_px"]) < 5
    rows = list(csv.DictReader((run / "short.csv").read_text().splitlines()))
    assert [(row["distance_m"], row["first_utc"]) for row in rows] == [("", "")] * 2


def test_todays_files_have_all_that_the_stored_ones_have(run):
    then, now = ((folder / "s.csv").read_text().split("\n")[0] for folder in (SAMPLE, run))
    assert now.startswith(then)
    then, now = (
        {
            (e.tag, key)
            for e in ElementTree.parse(folder / "short.xml").iter()
            for key in ["", *e.attrib]
        }
        for folder in (SAMPLE, run)
    )
    assert then <= now


def test_a_run_without_a_frame_leaves_both_files(tmp_path):
    files = {"tracks": tmp_path / "t.xml", "track_summary": tmp_path / "s.csv"}
    for path in files.values():
        path.write_text("earlier")
    edgetrack.Pipeline(detector="motion", **files).close()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 2
