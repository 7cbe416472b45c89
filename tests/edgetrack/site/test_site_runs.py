"""--identities in a run on several videos, and what the outputs say."""

import csv
import json

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.counting.visitors import Visitors
from edgetrack.outputs.history import History
from support.browser import Page, chromium
from support.cli import ROOT, read_jsonl, refused, run_here
from support.servers import Running, write_clip
from support.sites import SIZE, ring, write_site
from support.surface import key_paths

SAMPLE = ROOT / "tests/stored/identities-1"
FRAMES, COLOURS = 60, [(40, 40, 220), (220, 60, 40), (40, 200, 60)]


def places_at(time_s):
    return np.array([(-3 + time_s, -2.5), (3 - time_s, 0), (-3 + time_s, 2.5)])


def picture(boxes, colours):
    image = np.full((*SIZE[::-1], 3), 120, np.uint8)
    for box, colour in zip(np.round(boxes).astype(int).tolist(), colours, strict=False):
        cv2.rectangle(image, box[:2], box[2:4], colour, cv2.FILLED)
    return image


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    cameras = ring(2)
    folder = write_site(tmp_path_factory.mktemp("site"), cameras, places_at, FRAMES)
    for index, camera in enumerate(cameras):
        images = (picture(camera.boxes(places_at(n / 10)), COLOURS) for n in range(FRAMES))
        write_clip(folder / f"c{index}/video.mp4", images, fps=10)
    return folder


def sources(site):
    pairs = [("--source", f"{c}={site / c}/video.mp4") for c in ("c0", "c1")]
    pairs += [("--detections", site / c / "det/det.txt") for c in ("c0", "c1")]
    return [word for pair in pairs for word in pair]


@pytest.fixture(scope="module")
def out(site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    files = {"tracks": "t.jsonl", "counts": "n.json", "events": "e.jsonl", "output": "v.mp4"}
    flags = [f"--{flag}={folder / name}" for flag, name in files.items()]
    flags += [f"--tracks={folder}/t.csv", f"--tracks={folder}/t.txt", f"--history={folder}/h.db"]
    done = run_here(*sources(site), "--identities", *flags, f"--track-summary={folder}/s.csv")
    assert done.returncode == 0, done.stderr
    assert "3 visitors made 3 visits" in done.stderr and "by colour alone" in done.stderr
    return folder


def test_tracks_files_have_the_sites_id_and_the_ground(out):
    ids = []
    for camera in ("c0", "c1"):
        tracks = sorted(
            read_jsonl(out / f"t-{camera}.jsonl")[40]["tracks"], key=lambda t: t["detection"]
        )
        assert np.abs([t["ground"] for t in tracks] - places_at(4)).max() < 0.3
        assert [t["ground_speed"] for t in tracks] == pytest.approx([1, 1, 1], abs=0.25)
        ids.append([t["id"] for t in tracks])
        with open(out / f"t-{camera}.csv") as file:
            rows = [row for row in csv.DictReader(file) if row["frame"] == "41"]
        assert {(int(r["id"]), int(r["camera_track"]), float(r["ground_x"])) for r in rows} == {
            (t["id"], t["camera_track"], t["ground"][0]) for t in tracks
        }
    assert ids[0] == ids[1]


def test_a_run_gives_what_replay_gives(site, out, tmp_path):
    run_here("replay", site, "--identities", "--out", tmp_path)
    for camera in ("c0", "c1"):
        files = tmp_path / f"{camera}.txt", out / f"t-{camera}.txt"
        replayed, run = (np.loadtxt(file, delimiter=",") for file in files)
        assert replayed == pytest.approx(run, abs=0.02)


def test_visits_are_in_the_counts_the_events_and_the_history(out):
    for camera in ("c0", "c1"):
        figures = json.loads((out / f"n-{camera}.json").read_text())["site"]
        assert (figures["visitors"], figures["visits"]) == (3, 3)
        for visit in figures["latest_visits"]:
            assert visit["duration_s"] == pytest.approx(5.9, abs=0.3)
            assert abs(visit["path"][-1][1] - visit["path"][0][1]) == pytest.approx(5.9, abs=0.6)
    events = [read_jsonl(out / f"e-{camera}.jsonl") for camera in ("c0", "c1")]
    for own in events:
        assert [event["sequence"] for event in own] == list(range(1, len(own) + 1))
    ended = [event for own in events for event in own if event["type"] == "visit_ended"]
    assert sorted(event["track"] for event in ended) == [1, 2, 3]
    assert all(event["sources"] == ["c0", "c1"] for event in ended)
    assert len({event["site_run"] for own in events for event in own if "site_run" in event}) == 1
    (row,) = History(out / "h.db").visitors()
    assert (row["visitors"], row["visits"]) == (3, 3)
    assert "Visitors" in run_here("history", out / "h.db", "--html", out / "r.html").stdout
    assert "Visitors" in (out / "r.html").read_text()


def test_todays_files_have_every_key_and_column_of_the_stored_ones(site, out):
    run_here(*sources(site), "--identities", "--max-frames=1", f"--counts={out}/n.csv")
    for name in ("t-c0.jsonl", "e-c0.jsonl", "e-c1.jsonl"):
        assert key_paths(read_jsonl(SAMPLE / name)) <= key_paths(read_jsonl(out / name))
    then, now = (json.loads((folder / "n-c0.json").read_text()) for folder in (SAMPLE, out))
    assert key_paths(then) <= key_paths(now)
    for name in ("t-c0.csv", "n-c0.csv"):
        then, now = ((folder / name).read_text().split("\n")[0] for folder in (SAMPLE, out))
        assert now.startswith(then)


def test_the_video_has_the_map_beside_the_picture(out):
    capture = cv2.VideoCapture(str(out / "v-c0.mp4"))
    frame = [capture.read()[1] for _ in range(30)][-1]
    assert frame.shape == (480, 640 + 480, 3)
    assert (np.ptp(frame[:, 640:], axis=2) > 120).sum() > 300


def test_the_page_has_the_map_and_the_visits(site, tmp_path):
    with (
        chromium() as browser,
        Running(tmp_path, *sources(site), "--identities", "--set=server.hold=true") as run,
    ):
        page = Page(browser).open(run.port)
        page.shows("#hold", "Play")
        page.click("#hold")
        page.shows("#site .counts", "Visitors 3")
        assert sorted(page.texts("#site g text")) == ["1", "2", "3"]
        assert len(page.texts("#site polygon")) == 2
        page.choose("#kind", "Visits")
        page.shows("#events", "began a visit")
        assert page.errors() == []


def test_recordings_come_in_the_order_of_their_times(site):
    options = {"source": [str(site / c / "video.mp4") for c in ("c0", "c1")], "identities": True}
    options["detections"] = [site / c / "det/det.txt" for c in ("c0", "c1")]
    results = list(edgetrack.track(**options, max_frames=5))
    assert [(r.frame, r.source) for r in results] == [
        (frame, name) for frame in range(1, 6) for name in ("video", "video-2")
    ]


def test_a_change_of_identity_on_a_line_counts_once(tmp_path):
    """Red walks with two others, leaves, and comes back just before the line."""
    images, rows = [], []
    for frame in range(1, 201):
        boxes = [[500, 50, 540, 150], [400, 50, 440, 150]]
        left = 60 + frame if frame <= 80 else 185 + 4 * (frame - 160) if frame > 160 else None
        boxes += [[left, 300, left + 40, 400]] if left else []
        images.append(picture(boxes, COLOURS[::-1]))
        rows += [f"{frame},-1,{x},{y},40,100,0.9,-1,-1,-1\n" for x, y, *_ in boxes]
    (tmp_path / "det.txt").write_text("".join(rows))
    counting = {"lines": [{"name": "door", "points": [[220, 200], [220, 480]]}]}
    options = {"detections": tmp_path / "det.txt", "counting": counting, "identities": True}
    results = list(edgetrack.track(images, fps=10, **options))
    events = [event for result in results for event in result.counts.events]
    (merge,) = [event for event in events if event["type"] == "identities_merged"]
    (crossing,) = [event for event in events if event["type"] == "line_crossed"]
    red = results[50].tracks.ids[results[50].tracks.detections == 2][0]
    assert (merge["merged"], merge["track"]) == (4, red)
    assert (crossing["track"], crossing["camera_track"]) == (red, 4)
    assert results[-1].site.totals()["visitors"] == 3


def test_ground_points_alone_give_the_tracks_file_places(site, tmp_path):
    metres = [[-3, -3], [3, -3], [3, 3], [-3, 3]]
    ground = {"points": ring(2)[0].pixels(np.array(metres)).tolist(), "metres": metres}
    options = {"detections": site / "c0/det/det.txt", "counting": {"ground": ground}}
    list(edgetrack.track(str(site / "c0/video.mp4"), tracks=tmp_path / "t.jsonl", **options))
    tracks = sorted(read_jsonl(tmp_path / "t.jsonl")[40]["tracks"], key=lambda t: t["detection"])
    assert np.abs([t["ground"] for t in tracks] - places_at(4)).max() < 0.3
    assert "camera_track" not in tracks[0]


def test_refusals(site):
    refused(run_here(*sources(site)[:-2]), "once for each --source")
    ground = "{points: [[0, 0], [9, 0], [9, 9], [0, 9]], metres: [[0, 0], [1, 0], [1, 1], [0, 1]]}"
    shared_points = run_here(*sources(site), "--identities", "--set", f"counting.ground={ground}")
    refused(shared_points, "ground points of its own")


def test_merged_visitors_count_once_and_a_path_stays_short():
    visitors = Visitors(gap_s=5)
    for step in range(1000):
        for identity in (1, 2) if step < 30 else (1,):
            visitors.see("a", identity, "person", (step, identity), step / 10)
        if step == 29:
            assert (visitors.visitors, visitors.visits) == (2, 2)
            visitors.merge(2, 1)
    visitors.expire(200)
    for time_s in (200, 202):
        visitors.see("b", 1, "person", (np.nan, np.nan), time_s)
    assert (visitors.visitors, visitors.visits) == (1, 2)
    path = visitors.latest[0].details()["path"]
    assert len(path) <= 201 and path[0][1] == 0 and path[-1] == [99.9, 999, 1]


@pytest.mark.parametrize("fps", [2, 7, 30])
def test_a_visitor_is_in_view_for_a_second_and_a_flicker_is_none(fps):
    visitors = Visitors(gap_s=5)
    for frame in range(2 * fps):
        for identity in (1, 2) if frame in (0, 2 * fps - 1) else (1,):
            visitors.see("a", identity, "person", (0, 0), frame / fps, 1 / fps)
        assert visitors.visitors == (frame >= fps)
