"""In Chromium: the numbers on the page stay with their shape, and say what is not known."""

import csv
import io
import json
import time
from contextlib import ExitStack
from datetime import datetime, timedelta

import pytest

from support.browser import PHONE
from support.servers import Running, free_port, mjpeg_camera, nobody, until, walker

PICTURE = ".picture svg"
EVERYWHERE = [(20, 20), (300, 20), (300, 220), (20, 220)]
DOOR = {"name": "door", "source": "gate", "points": [[160, 0], [160, 240]]}


class Site:
    """A camera that the test controls, and a second that is down throughout."""

    def __init__(self, folder, camera, resources):
        self.folder, self.camera, self.resources = folder, camera, resources
        self.port, self.dead = free_port(), f"yard=http://127.0.0.1:{free_port()}/"
        self.start()

    def start(self):
        options = f"gate={self.camera.url}", self.dead, "--detector", "motion", "--history", "h.db"
        options += "--set", "stream.max_backoff_s=0.5", "--set", "server.fps=2"
        self.run = self.resources.enter_context(Running(self.folder, *options, port=self.port))

    def shapes(self, kind):
        return self.run.json("/api/shapes")[kind]

    def set_shapes(self, lines=(), zones=()):
        assert self.run.put("/api/shapes", {"lines": lines, "zones": zones})[0] == 200

    def count(self, name):
        """Let some cross, and then nobody. The line's totals, as the page words them."""
        self.camera.draw = walker
        until(lambda: (line := self.run.state()["lines"].get(name)) and line["in"] and line["out"])
        self.camera.draw = nobody
        until(lambda: not self.run.state()["tracks"])
        return "{in} in {out} out".format_map(self.run.state()["lines"][name])


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    midnight = datetime.now().replace(hour=0, minute=0, second=0) + timedelta(1)
    if (left_s := (midnight - datetime.now()).total_seconds()) < 300:
        time.sleep(left_s + 1)  # today's totals would start again in mid-test
    with mjpeg_camera() as camera, ExitStack() as resources:
        yield Site(tmp_path_factory.mktemp("site"), camera, resources)


@pytest.fixture
def site(running, page):
    running.camera.draw = walker
    until(lambda: running.run.state()["status"] == "up")
    running.set_shapes()
    # Clear from a plain document: the page, while it loads, stores the last test's filters again.
    page.browser.get(f"http://127.0.0.1:{running.port}/api/shapes")
    page.script("sessionStorage.clear(); localStorage.clear()")
    page.open(running.port).shows(".camera .status", "up down")
    yield running
    assert "Traceback" not in running.run.log


def csv_rows(page, path):
    return list(csv.DictReader(io.StringIO(page.download("#csv", path / "counts.csv"))))


def test_a_zone_that_counts_while_its_name_is_typed_is_one_shape(site, page, tmp_path):
    page.draw_zone(*EVERYWHERE, EVERYWHERE[0])
    page.shows("#events", "entered zone 1")
    page.shows("#shape", "zone 1 (zone)")
    page.type(".editing .name", "Queue\n")
    page.shows("#events", "entered Queue")
    until(lambda: "zone 1" not in page.text("#shape, #events, .counts"))
    page.choose("#shape", "Queue (zone)")
    page.shows("#totals", "Queue 1 entered")
    assert {row["name"] for row in csv_rows(page, tmp_path)} == {"Queue"}


def test_a_renamed_line_keeps_its_chart_and_a_new_one_starts_at_zero(site, page):
    page.draw_line(160)
    totals = site.count("line 1")
    page.choose("#shape", "line 1 (line)")
    page.shows("#totals", f"line 1 {totals}")
    page.type(".editing .name", "Front\n")
    page.shows("#totals", f"Front {totals}")
    page.shows(".tile.lines", f"Front {totals}")

    page.click("[data-do=remove]")
    page.draw_line(100)
    page.type(".editing .name", "Front\n")
    until(lambda: [line["name"] for line in site.shapes("lines")] == ["Front"])
    page.shows(".tile.lines", "Front 0 in 0 out")
    page.shows("#totals", "Front 0 in 0 out")
    page.choose("#shape", "Front (earlier) (line)")
    page.shows("#totals", totals)


def test_after_a_restart_the_tiles_show_today_and_follow_a_correction(site, page):
    site.set_shapes([DOOR | {"name": "kept"}])
    totals = site.count("kept")
    page.shows(".tile.lines", totals)
    assert site.run.interrupt() == 0
    site.start()
    page.open(site.port).shows(".side", f"Today kept {totals}")
    assert site.run.state()["lines"]["kept"]["in"] == 0

    ins, _, outs, _ = totals.split()
    page.choose("#shape", "kept (line)")
    page.choose("#kind", "Crossings in")
    until(lambda: len(page.texts("#events:not(.stale) li")) == int(ins))
    page.click("#events button")
    until(lambda: page.find("#event img").get_property("naturalWidth"))
    page.save_screen("event")
    page.click("#strike")
    for place in (".tile.lines", "#totals"):
        page.shows(place, f"{int(ins) - 1} in {outs} out")
        page.shows(place, "1 corrected")
    page.shows("#events .struck", "struck out")
    page.choose("#kind", "Crossings out")
    page.shows("#events:not(.stale)", "(out)")
    page.click("#events button")
    page.type("#new-class", "<b>cat\n")
    page.shows("#events", "corrected from")
    page.choose("#class", "<b>cat")
    page.shows("#totals", "0 in 1 out 1 corrected")
    page.save_screen("corrected")


def test_undo_after_another_browser_moved_the_line_leaves_one_line_and_says_so(site, page):
    page.draw_line(100)
    page.type(".editing .name", "moved\n")
    page.stroke(PICTURE, (100, 120), (130, 120), (160, 120))
    (line,) = until(lambda: [each for each in site.shapes("lines") if each["points"][0][0] > 150])
    site.set_shapes([theirs := line | {"points": [[200.0, 0.0], [200.0, 240.0]]}])
    until(
        lambda: (
            page.box(f"{PICTURE} .lines .edge")["x"] - page.box(PICTURE)["x"]
            > 0.6 * page.box(PICTURE)["width"]
        )
    )
    page.click("#undo")
    page.shows("#toast", "changed in another browser")
    assert site.shapes("lines") == [theirs] and len(page.texts(".tile.lines")) == 1


def test_undoing_a_zones_deletion_enters_nobody_again(site, page):
    page.draw_zone(*EVERYWHERE, EVERYWHERE[0])
    page.type(".editing .name", "undone\n")
    page.shows(".tile.zones", "undone 1 now 1 entered")
    page.click("[data-do=remove]")
    until(lambda: not site.shapes("zones"))
    for step in (lambda: page.click("#undo"), lambda: page.shows(".tile.zones", "1 now 1 entered")):
        frame = site.run.state()["frame"]
        until(lambda frame=frame: site.run.state()["frame"] > frame + 30)
        step()
    events = site.run.json("/api/history/events?shape=undone")["events"]
    assert [each["event"]["type"] for each in events] == ["zone_entered"]


def test_before_a_line_was_drawn_and_a_camera_that_is_down_are_not_watched(site, page, tmp_path):
    site.set_shapes([DOOR | {"name": "late"}, DOOR | {"name": "dark", "source": "yard"}])
    site.count("late")
    page.choose("#range", "Last 10 minutes")
    page.shows("#totals", "not watched: yard")
    page.save_screen("unwatched")
    dark = [row for row in csv_rows(page, tmp_path) if row["source"] == "yard"]
    assert {row["name"] for row in dark} == {"", "dark"}
    assert {(row["in"], row["watched_s"]) for row in dark} == {("", "0.0")}

    (tmp_path / "counts.csv").unlink()
    page.choose("#range", "Yesterday")
    page.choose("#shape", "late (line)")
    page.shows("#over-time:not(.stale) #totals", "late – in – out")  # noqa: RUF001
    page.shows("#chart-note", "Nothing was watched")
    assert page.texts("#bars .gap")
    assert {(row["name"], row["in"]) for row in csv_rows(page, tmp_path)} == {("late", "")}


def test_the_future_is_left_out(site, page, tmp_path):
    page.choose("#range", "Last 7 days")
    page.choose("#every", "By day")
    rows = csv_rows(page, tmp_path)
    assert max(datetime.fromisoformat(row["end"]).timestamp() for row in rows) <= time.time()
    ahead = (datetime.now() + timedelta(9)).date()
    rows = site.run.json(f"/api/history/counts?from=today&to={ahead}&every=1h")["rows"]
    assert max(datetime.fromisoformat(row["end"]).timestamp() for row in rows) <= time.time()
    page.shows("#timezone", "Times are in")


def test_a_zone_whose_camera_is_down_is_unknown_and_no_filter_hides_the_outage(site, page):
    zone = {"name": "shared", "points": EVERYWHERE}
    site.set_shapes([DOOR | {"name": "edge", "points": [[0, 0], [0, 240]]}], [zone])
    page.shows(".tile.zones", "shared 1 now")
    page.shows(".tile.zones", "Shared by all cameras")
    page.shows(".tile.lines", "lies on the edge")
    page.choose("#shape", "shared (zone)")
    page.choose("#class", site.run.json("/api/cameras")["cameras"][0]["known_classes"][0])
    site.camera.draw = None
    until(lambda: [text.count("?") for text in page.texts(".tile.zones")] == [1, 1])
    page.shows("#events", "The camera went away")
    page.shows("#warnings", "gate")
    page.save_screen("down")
    page.click("#reset-filters")
    until(lambda: not page.text("#reset-filters") and not page.find("#shape").get_property("value"))


def test_old_totals_dim_until_the_answer_comes(site, page):
    page.shows("#totals", "not watched")
    page.script(
        "const real = fetch; window.go = new Promise((r) => { window.answer = r; });"
        "window.fetch = async (path, o) => (path.includes('history/') && await go, real(path, o))"
    )
    page.choose("#range", "Last hour")
    opacity = "return getComputedStyle(document.querySelector(arguments[0])).opacity"
    assert [float(page.script(opacity, part)) < 0.5 for part in ("#over-time", "#events")] == [
        True
    ] * 2
    assert page.find("#csv").get_property("disabled")
    page.script("answer()")
    until(lambda: page.texts("#csv:enabled") and not page.texts(".stale"))


def test_a_finger_deletes_and_moves_nothing_by_accident(site, page):
    corners = [(80, 40), (280, 40), (280, 220), (80, 220)]
    page.open(site.port, PHONE).draw_zone(*corners)
    page.script(
        "document.querySelector('[data-do=finish]').click();"
        "document.querySelector('[data-do=remove]').click()"
    )
    (zone,) = until(lambda: site.shapes("zones"))
    page.shows(".editing", "Delete")

    box, scrolled = page.box(PICTURE), page.script("return scrollY")
    x, y = box["x"] + 0.4 * box["width"], box["y"] + 0.75 * box["height"]
    page.script(
        "aim.element = document.querySelector(arguments[0]);"
        "aim.place = JSON.stringify(aim.element.getBoundingClientRect())",
        PICTURE,
    )
    for step in range(9):
        point = {"x": x, "y": y - 10 * step}
        page.send(
            "Input.dispatchTouchEvent",
            type="touchMove" if step else "touchStart",
            touchPoints=[point],
        )
    until(lambda: page.script("return scrollY") > scrolled + 20)
    page.send("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
    assert site.shapes("zones") == [zone]
    page.stroke(PICTURE, (180, 130), (170, 130), (150, 130))  # its centre is a handle
    until(lambda: site.shapes("zones")[0]["points"][0][0] == pytest.approx(50, abs=2))

    page.click("#open-settings")
    page.click("#reset")
    page.save_screen("confirm")
    page.click("#confirm .close")
    assert json.dumps(site.shapes("zones")[0]["name"]) in page.find("#yaml").get_property("value")
