"""The page in Chromium, at a desktop's size and at a phone's."""

import csv
import io
import json
import sqlite3
from contextlib import ExitStack, closing

import numpy as np
import pytest

from edgetrack.settings import load_settings
from support.browser import DESKTOP, PHONE
from support.cli import PATIENCE_S
from support.servers import RtspCamera, Running, free_port, until, walker_clip

TOKEN = "0123456789abcdef0123"
MARKUP = '<img src=x onerror="document.title=1">'
PICTURE = ".picture svg"
CORNERS = [(200, 40), (300, 40), (300, 200), (200, 200)]
HIDE = "Object.defineProperty(document, 'hidden', {value: arguments[0], configurable: true})"
# No time passes, and long pauses never end.
STOP_THE_CLOCK = """
    const [now, wait] = [performance.now(), setTimeout];
    performance.now = () => now;
    window.setTimeout = (run, ms) => ms < 1000 && wait(run, ms);
"""


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_draw_on_a_held_frame_count_look_back_and_restart(page, tmp_path, size):
    def start():
        sources = ("--source", f"gate={clip}", "--source", f"yard={clip}")
        options = ("--history", "h.db", "--start-time", "2026-03-02T08:00", "--detector", "motion")
        return Running(tmp_path, *sources, *options, "--set", "server.hold=true", port=port)

    def becomes(kind, name, points):
        def saved():
            shapes = {shape["name"]: shape["points"] for shape in run.json("/api/shapes")[kind]}
            found = shapes.get(name, [])
            return len(found) == len(points) and np.allclose(found, points, atol=2)

        until(saved)

    clip, port = walker_clip(tmp_path, repeats=2), free_port()
    with start() as run:
        page.open(run.port, size).shows(".camera .status", "held held")
        page.click("[data-do=lines]")
        page.stroke(PICTURE, (100, 3), (100, 100), (100, 237))
        becomes("lines", "line 1", [(100, 0), (100, 240)])
        page.type(".editing .name", "Front door\n")
        page.stroke(PICTURE, (100, 120), (130, 130), (160, 140))
        becomes("lines", "Front door", [(160, 0), (160, 240)])
        page.click("[data-do=flip]")
        becomes("lines", "Front door", [(160, 240), (160, 0)])
        page.click("[data-do=remove]")
        until(lambda: not run.json("/api/shapes")["lines"])
        page.click("#undo")
        page.click("#undo")
        becomes("lines", "Front door", [(160, 0), (160, 240)])
        page.click("#redo")
        becomes("lines", "Front door", [(160, 240), (160, 0)])

        # A closing tap that is 12 screen pixels off, and a reload in mid-outline.
        off = 12 * 320 / page.box(PICTURE)["width"]
        page.draw_zone(*CORNERS)
        page.browser.refresh()
        until(lambda: page.texts("[data-do=zones]:enabled"))
        page.stroke(PICTURE, (200 + off, 40))
        becomes("zones", "zone 1", CORNERS)
        page.stroke(PICTURE, (300, 200), (290, 210), (280, 220))
        becomes("zones", "zone 1", [*CORNERS[:2], (280, 220), CORNERS[3]])
        page.stroke(PICTURE, (280, 220), (200, 120), (120, 100))
        page.shows("#toast", "crosses itself")
        page.click("[data-do=done]")
        assert run.state()["frame"] == 1

        page.click("#hold")
        page.shows("#hold", "Finish")
        page.shows(".tile.lines", "Front door 2 in 2 out")
        page.shows("#totals", "Front door 2 in 2 out")
        assert len(page.texts("#bars .series0")) == 2
        page.choose("#kind", "Crossings in")
        until(lambda: [t.count("Front door (in)") for t in page.texts("#events li")] == [1, 1])
        page.click("#events button")
        until(lambda: page.find("#event img").get_property("naturalWidth") > 50)
        page.click("#event .close")
        page.choose("#shape", "zone 1 (zone)")
        zone = run.state()["zones"]["zone 1"]
        page.shows("#totals", f"zone 1 {zone['entries']} entered {zone['exits']} left")
        rows = csv.DictReader(io.StringIO(page.download("#csv", tmp_path / "counts.csv")))
        assert sum(int(row["entries"] or 0) for row in rows) == zone["entries"] >= 2
        page.choose("#range", "Yesterday")
        page.shows("#chart-note", "Nothing was watched")
        assert page.script("return document.documentElement.scrollWidth") <= size[0]
        if size == DESKTOP:
            for part in (".camera:nth-child(2)", "#chart", "#events"):
                assert page.box(part)["bottom"] + page.script("return scrollY") <= size[1]
        page.click("#hold")
        assert run.process.wait(PATIENCE_S) == 0

    page.shows(".camera .status", "unknown unknown")
    page.click(".tile.zones")
    page.type(".editing .name", "Queue\n")
    page.shows("#saved", "Not saved")
    page.browser.get("about:blank")
    with start() as run:
        page.open(run.port, size).shows(".counts", "Front door 0 in 0 out Queue")
        becomes("zones", "Queue", [*CORNERS[:2], (280, 220), CORNERS[3]])


@pytest.fixture(scope="module")
def camera(tmp_path_factory):
    with RtspCamera().start(walker_clip(tmp_path_factory.mktemp("clips"))) as camera:
        yield camera


def watching(camera, folder, *options, env=None):
    lines = json.dumps([{"name": MARKUP, "points": [[120, 0], [120, 240]]}])
    options += ("--detector", "motion", "--set", f"counting.lines={lines}", "--set", "server.fps=2")
    return Running(folder, "--source", f"gate={camera.url}", *options, env=env)


def test_without_a_history_shapes_are_drafts_to_download(page, camera, tmp_path):
    with watching(camera, tmp_path, env={"EDGETRACK_TOKEN": TOKEN}) as run:
        page.open(run.port).shows("#login", "token")
        assert "gate" not in page.browser.page_source
        page.type("#token", TOKEN + "\n")
        page.shows("#events", f"crossed {MARKUP}")
        page.shows(".counts", MARKUP)
        page.shows(PICTURE + " text", MARKUP[:20])
        assert not page.texts("img")
        ground = "return document.querySelector('canvas').getContext('2d').getImageData(9,230,1,1)"
        until(lambda: abs(page.script(f"{ground}.data[0]") - 60) < 6)
        page.stroke(PICTURE, (120, 100), (150, 100))
        page.shows("#toast", "comes from the settings")

        for x in (160, 180):
            page.click("[data-do=lines]")
            page.stroke(PICTURE, (x, 30))
            page.stroke(PICTURE, (x, 239))
            page.type(".editing .name", 'Front: "é" #\n')
        page.shows(".editing .problem", "Another line is named")
        page.draw_zone(*(CORNERS[index] for index in (0, 2, 1, 3)))
        page.shows(".hint", "crosses itself")
        page.click("#undo")
        page.click("#undo")
        for corner in [*CORNERS[1:], CORNERS[0]]:
            page.stroke(PICTURE, corner)
        page.browser.refresh()
        page.click("summary")
        page.shows(".latency", "end to end")
        page.click("#open-settings")
        page.download("#download", tmp_path / "counting.yaml")
        assert list(run.state()["lines"]) == [MARKUP]
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
        assert run.get("/api/shapes", headers, "PUT", b'{"lines": [], "zones": []}')[0] == 403
        loaded = page.script("return performance.getEntriesByType('resource')")
        assert all(entry["name"].startswith(f"http://127.0.0.1:{run.port}/") for entry in loaded)

    counting = load_settings(tmp_path / "counting.yaml").counting
    assert [line.name for line in counting.lines] == [MARKUP, 'Front: "é" #', "line 1"]
    np.testing.assert_allclose(counting.lines[1].points, [(160, 30), (160, 240)], atol=1)
    np.testing.assert_allclose(counting.zones[0].points, CORNERS, atol=1)


def test_the_page_tells_the_truth(page, camera, tmp_path):
    def events():
        return run.json("/api/history/events?type=line_crossed")["events"]

    def catches_up_after(interrupt):
        interrupt(True)
        before = events()[0]["id"]
        until(lambda: events()[0]["id"] > before)
        missed = [entry["id"] for entry in events() if entry["id"] > before]
        interrupt(False)
        for number in missed:
            page.find(f"#events [data-key^='{number} ']")

    options = ("--history", "h.db", "--set", "server.max_viewers=2")
    with watching(camera, tmp_path, *options) as run:
        with ExitStack() as seats:
            streams = [seats.enter_context(run.open("/api/events")) for _ in range(2)]
            page.open(run.port).shows(".notice", "Too many viewers")
            page.shows("#events", "crossed")
            streams.pop().close()
            until(lambda: not page.text(".notice"))
            assert run.get("/api/sources/gate/picture.jpg")[0] == 429  # the page keeps its seat

        # One line is drawn while the connection is down, and someone else takes its name.
        page.cut_off(True)
        page.click("[data-do=lines]")
        page.stroke(PICTURE, (200, 3), (200, 100), (200, 237))
        page.shows("#saved", "Not saved")
        shapes = run.json("/api/shapes")
        shapes["lines"].append({"name": "line 1", "points": [[0, 9], [9, 0]]})
        as_json = {"Content-Type": "application/json"}
        assert run.get("/api/shapes", as_json, "PUT", json.dumps(shapes))[0] == 200
        page.cut_off(False)
        page.shows("#events", "crossed line 1 2")
        assert set(run.state()["lines"]) == {MARKUP, "line 1", "line 1 2"}
        page.click("#open-settings")
        page.click("#reset")
        page.click("#confirm .agree")
        until(lambda: list(run.state()["lines"]) == [MARKUP])

        catches_up_after(lambda cut: page.cut_off(cut))
        catches_up_after(lambda hidden: page.script(HIDE, hidden))
        with closing(sqlite3.connect(tmp_path / "h.db", timeout=60)) as other:
            other.execute("BEGIN IMMEDIATE")
            page.shows("#banner", "another program has locked it")
        camera.kill()
        page.shows(".notice", "No picture")
        page.shows("#events", "The camera went away")
    page.shows("#banner", "does not answer")
    page.shows(".camera .top", "gate unknown Draw")


def test_a_token_in_the_address_and_a_chart_that_follows_what_is_stored(page, tmp_path):
    token, lines = TOKEN + '%+"', [{"name": "door", "points": [[120, 0], [120, 240]]}]
    options = ("--source", walker_clip(tmp_path, repeats=2), "--detector", "motion")
    options += ("--history", "h.db", "--start-time", "2026-03-02T08:00")
    options += ("--set", f"counting.lines={json.dumps(lines)}", "--set", "server.hold=true")
    with Running(tmp_path, *map(str, options), env={"EDGETRACK_TOKEN": token}) as run:
        page.open(run.port, fragment="#token=100%").shows("#login", "wrong")
        page.script(f"location.hash = arguments[0]; {STOP_THE_CLOCK}", f"token={token}")
        until(lambda: page.text("#events-note") and page.text("#chart-note, #totals"))
        assert TOKEN not in page.browser.current_url
        page.click("#hold")
        page.shows("#totals", "door 2 in 2 out")
        until(lambda: page.text("#events").count("crossed door") == 4)


def test_the_word_on_saving_moves_nothing_under_a_finger(page, tmp_path):
    top_with = """
        const saved = document.querySelector("#saved");
        Object.assign(saved, {textContent: arguments[0], hidden: !arguments[0]});
        return document.querySelector("main").offsetTop;
    """
    options = ("--detector", "motion", "--history", "h.db", "--set", "server.hold=true")
    with Running(tmp_path, "demo", *options) as run:
        for width in (360, 390, 430, 600, 700):
            page.open(run.port, (width, 844)).shows("#hold", "Play")
            page.shows("#health", "held")
            tops = {page.script(top_with, text) for text in ("", "Saving…", "Saved", "Not saved")}
            assert len(tops) == 1, width


def test_the_page_draws_no_more_shapes_than_the_settings_take(page, tmp_path):
    lines = [{"name": f"line {x}", "points": [[x, 0], [x, 240]]} for x in range(200)]
    options = ("--set", f"counting.lines={json.dumps(lines)}", "--set", "server.hold=true")
    with Running(tmp_path, "--detector", "motion", *options) as run:
        page.open(run.port).click("[data-do=lines]")
        page.shows("#toast", "at most 200 lines")
        page.click("[data-do=zones]")
        page.shows(".hint", "each corner")
