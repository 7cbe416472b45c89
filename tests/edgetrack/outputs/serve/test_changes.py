"""The routes that change shapes, hold a recording and look back."""

import csv
import io
import json
import sqlite3
from contextlib import closing

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.errors import InputError
from edgetrack.outputs.history import History, Query
from edgetrack.outputs.history.drawn import Drawn
from edgetrack.settings.live import ShapesInForce
from support.cli import PATIENCE_S
from support.servers import Running, until, walker_clip

TOKEN = "0123456789abcdef0123"
JSON = {"Content-Type": "application/json", "Authorization": f"Bearer {TOKEN}"}
GIVEN = {"name": "given", "points": [[100, 0], [100, 240]]}
DOOR = {"name": "=door'; --", "source": "cam", "points": [[160, 0], [160, 240]]}
BOW_TIE = {"name": "tie", "points": [[0, 0], [99, 99], [99, 0], [0, 99]]}


def put(run, path, body, headers=JSON):
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    status, answer = run.get(path, headers, "PUT", data)
    return status, answer.decode()


def held(folder, *options):
    options += ("--set", f"counting.lines={json.dumps([GIVEN])}", "--set", "server.hold=true")
    source = f"cam={walker_clip(folder, repeats=2)}"
    env = {"EDGETRACK_TOKEN": TOKEN}
    return Running(folder, "--source", source, "--detector", "motion", *options, env=env)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("held")


@pytest.fixture(scope="module")
def run(folder):
    with held(folder, "--history", "h.db", "--start-time", "2026-03-02T08:00Z") as run:
        assert list(run.json("/api/sources/cam/counts")["lines"]) == ["given"]
        until(lambda: run.state()["status"] == "held")
        yield run
        assert "Traceback" not in run.log


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"lines": [DOOR, DOOR], "zones": []}, "two lines are named"),
        ({"lines": [], "zones": [BOW_TIE]}, "crosses itself"),
        ({"lines": [DOOR | {"points": [[1, 1]]}], "zones": []}, "two different points"),
        ({"lines": [DOOR | {"points": [[0, 0], [1, float("nan")]]}], "zones": []}, "points"),
        ({"lines": [DOOR | {"source": "cab"}], "zones": []}, "Did you mean 'cam'"),
        ({"lines": [DOOR | {"classes": ["ghost"]}], "zones": []}, "Unknown class"),
        ({"lines": [DOOR | {"colour\ud800": 1}], "zones": []}, "counting.lines"),
        ({"lines": []}, "both lines and zones"),
        (b"[" * 100_000, "JSON object"),
        (b"\xff", "JSON object"),
    ],
    ids=range(10),
)
def test_shapes_are_checked_as_the_settings_are(run, body, cause):
    before = run.json("/api/shapes")
    status, answer = put(run, "/api/shapes", body)
    assert status == 400
    assert cause in answer
    assert run.json("/api/shapes") == before


@pytest.mark.parametrize("path", ["/api/shapes", "/api/hold"])
@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Authorization": ""}, 401),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Length": str(2**20 + 1)}, 413),
    ],
)
def test_changes_are_guarded(run, path, headers, status):
    before = run.json("/api/shapes")
    body = {"lines": [], "zones": [], "held": False}
    assert put(run, path, body, JSON | headers)[0] == status
    assert (run.json("/api/shapes"), run.state()["status"]) == (before, "held")


def test_looking_back_needs_the_token_and_sound_questions(run):
    for path in ("", "/counts", "/counts.csv", "/events", "/events/1/picture.jpg"):
        assert run.get(f"/api/history{path}", {})[0] == 401
    assert run.get("/api/shapes", {})[0] == 401
    for question in (
        *("counts?from=soon", "counts?every=0m", "counts?timezone=../x", "events?before=-1"),
        *("counts?from=2020-01-01&to=2026-01-01&every=1m", "events?from=2026-01-02&to=2026-01-01"),
    ):
        assert run.get(f"/api/history/{question}")[0] == 400
    assert run.get("/api/history/events/99999/picture.jpg")[0] == 404


def test_ignored_areas_are_kept_and_outlast_a_client_that_knows_none(run, folder):
    area = {"points": [[0, 0], [50, 0], [0, 50]]}
    before = {kind: run.json("/api/shapes")[kind] for kind in ("lines", "zones")}
    assert "crosses itself" in put(run, "/api/shapes", before | {"ignore": [BOW_TIE]})[1]
    assert put(run, "/api/shapes", before | {"ignore": [area, area]})[0] == 200
    assert put(run, "/api/shapes", before)[0] == 200
    assert run.json("/api/shapes")["ignore"] == [area, area | {"name": "ignored 2"}]
    assert "ignore" not in run.json("/api/settings")["counting"]
    assert len(Drawn(folder / "h.db", ShapesInForce(), ["cam"]).at_start.ignore) == 2
    assert put(run, "/api/shapes", before | {"ignore": []})[0] == 200


def test_a_line_drawn_on_a_held_frame_counts_from_the_next_and_in_later_runs(run, folder):
    shapes = {"revision": run.json("/api/shapes")["revision"], "lines": [DOOR], "zones": []}
    with closing(sqlite3.connect(folder / "h.db", timeout=60)) as other:
        other.execute("BEGIN IMMEDIATE")
        status, answer = put(run, "/api/shapes", shapes)
        assert (status, "locked" in answer) == (503, True)
        assert list(run.state()["lines"]) == ["given"]
    assert put(run, "/api/shapes", shapes)[0] == 200
    assert put(run, "/api/shapes", shapes | {"lines": []})[0] == 409
    assert run.json("/api/settings")["counting"] == {"lines": [DOOR]}
    assert (run.state()["frame"], list(run.state()["lines"])) == (1, [DOOR["name"]])
    assert run.json("/api/sources/cam/tracks")["version"] == 1

    assert put(run, "/api/hold", {"held": False})[0] == 200
    until(lambda: run.json("/api/page")["run"]["ended"])
    counted = run.state()["lines"][DOOR["name"]]
    assert (counted["in"], counted["out"]) == (2, 2)
    crossings = "/api/history/events?type=line_crossed"
    until(lambda: len(run.json(crossings)["events"]) == 4)
    newest = run.json(f"{crossings}&direction=in&limit=1")
    assert newest["more"]
    assert run.get(f"/api/history/events/{newest['events'][0]['id']}/picture.jpg")[0] == 200
    text = run.get("/api/history/counts.csv?every=1s&timezone=UTC")[1].decode()
    rows = [row for row in csv.DictReader(io.StringIO(text)) if row["name"] == f"'{DOOR['name']}"]
    assert sum(int(row["in"] or 0) for row in rows) == 2
    assert put(run, "/api/hold", {"held": False})[0] == 200
    assert run.process.wait(PATIENCE_S) == 0

    later = GIVEN | {"name": "added later"}
    options = {"detector": "motion", "counting": {"lines": [GIVEN, later]}}
    *_, last = edgetrack.track(f"cam={folder}/walker320.mp4", history=folder / "h.db", **options)
    assert list(last.counts.lines) == ["added later", DOOR["name"]]
    assert last.counts.lines[DOOR["name"]] == counted


def test_leaving_the_loop_ends_a_held_run(tmp_path):
    options = {"detector": "motion", "serve": "0", "server": {"hold": True}}
    results = edgetrack.track(walker_clip(tmp_path, repeats=1), **options)
    assert next(results).frame == 1
    results.close()
    with pytest.raises(InputError, match="for recordings"):
        edgetrack.Pipeline(**options)


def test_the_page_wins_by_name_and_other_sources_keep_their_shapes(tmp_path, caplog):
    def start(sources, **given):
        return Drawn(tmp_path / "h.db", ShapesInForce(**given), sources)

    History(tmp_path / "h.db", create=True)
    moved = GIVEN | {"points": [[5, 5], [50, 50]]}
    start(["cam"], lines=[GIVEN]).save(ShapesInForce(lines=[moved, DOOR]))
    assert start(["cam"], lines=[GIVEN]).at_start == ShapesInForce(lines=[moved, DOOR])
    assert "'given' of the settings was changed or deleted on the page" in caplog.text
    elsewhere = start(["yard"], lines=[GIVEN])
    assert elsewhere.at_start == ShapesInForce(lines=[moved])
    elsewhere.save(ShapesInForce(lines=[GIVEN]))
    assert start(["cam"], lines=[moved]).at_start == ShapesInForce(lines=[moved, DOOR])


def test_blur_holds_for_every_picture_that_is_served_or_kept(tmp_path):
    def detail(jpeg):
        """The picture is black but for the person, who is a chequerboard of black and white."""
        return np.mean(cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR).min(2) > 200)

    picture = np.zeros((240, 320, 3), np.uint8)
    picture[40:200, 120:200] = (np.indices((160, 80)) // 4).sum(0)[..., None] % 2 * 255
    (tmp_path / "frames").mkdir()
    for frame in (1, 2, 3):
        cv2.imwrite(str(tmp_path / f"frames/{frame}.png"), picture)
    rows = "".join(f"{frame},120,40,80,160,0.9,person\n" for frame in (1, 2, 3))
    (tmp_path / "d.csv").write_text("frame,left,top,width,height,score,class\n" + rows)
    everywhere = {"name": "all", "points": [[0, 0], [320, 0], [320, 240], [0, 240]]}
    settings = {"counting": {"zones": [everywhere]}, "server": {"hold": True}, "blur": "person"}
    (tmp_path / "site.yaml").write_text(json.dumps(settings | {"draw": {"labels": False}}))
    options = ("--detections", "d.csv", "--history", "h.db", "--config", "site.yaml")
    with Running(tmp_path, "--source", "frames", *options) as run:
        assert put(run, "/api/hold", {"held": False})[0] == 200
        (entry,) = until(lambda: run.json("/api/history/events?type=zone_entered")["events"])
        paths = [f"/api/sources/@0/picture.jpg{query}" for query in ("", "?page=a")]
        served = [run.get(p)[1] for p in (*paths, f"/api/history/events/{entry['id']}/picture.jpg")]
    background = History(tmp_path / "h.db").heat_map(Query(source="frames")).background
    assert detail(cv2.imencode(".jpg", picture)[1]) > 0.05
    assert max(map(detail, [*served, background])) < 0.002


@pytest.mark.parametrize(
    ("stored", "cause"),
    [({"version": 4}, "newer"), ([], "damaged"), ({"version": 1, "lines": [1]}, "cannot be used")],
)
def test_shapes_that_cannot_be_read_are_refused_and_kept(tmp_path, stored, cause):
    history = History(tmp_path / "h.db", create=True)
    history.save_shapes(stored)
    with pytest.raises(InputError, match=cause):
        Drawn(history.path, ShapesInForce(), ["cam"])
    assert history.load_shapes() == stored
