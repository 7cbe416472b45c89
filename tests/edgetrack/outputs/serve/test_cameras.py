"""The routes that add, rename and remove cameras, and that tell shapes apart."""

import json
import stat
from base64 import b64decode
from functools import partial
from http.server import SimpleHTTPRequestHandler

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.formats.cameras import load_cameras
from support.servers import (
    RtspCamera,
    Running,
    free_port,
    mjpeg_camera,
    nobody,
    until,
    walker_clip,
    web_server,
)

TOKEN = "0123456789abcdef0123"
PASSWORD = "p@ss/w${HOME}rd#s3cret"
DOOR = {"name": "door", "source": "gate", "points": [[160, 0], [160, 240]]}


def start(folder, *options):
    run = Running(folder, "--history", "h.db", *options, env={"EDGETRACK_TOKEN": TOKEN})
    until(lambda: run.json("/api/cameras")["editable"])
    return run


def change(run, body, path="/api/cameras"):
    status, answer = run.put(path, body)
    assert status == 200, answer
    return json.loads(answer)


def crossings(run):
    rows = run.json("/api/history/totals")["rows"]
    return {
        (r["source"], r["name"]): r["in"] + r["out"]
        for r in rows
        if r["kind"] == "line" and not r["class"]
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("empty")


@pytest.fixture(scope="module")
def run(folder):
    with start(folder, "--detector", "motion") as run:
        assert run.json("/healthz") == {"status": "ok"} and not run.json("/api/sources")["sources"]
        yield run
        assert "Traceback" not in run.log


@pytest.mark.parametrize(
    "address",
    [
        *(
            "clip.mp4",
            "demo",
            "-",
            "cams.streams",
            "*.mp4",
            "file:///clip.mp4",
            "/dev/video0/../null",
        ),
        *("/dev/v4l/by-id/../../null", "videotestsrc ! appsink", "rtsp://127.0.0.1:1/a ! fakesink"),
        *("rtsp://a:${HOME}@127.0.0.1:1/", "http://127.0.0.1:1/\n", "a=rtsp://127.0.0.1:1/"),
        *("tcp://127.0.0.1:1?listen", "rtmp://127.0.0.1:1/a?listen=1", "rtsp://", ""),
    ],
)
def test_only_a_cameras_address_is_taken(run, folder, address):
    address = address.replace("\n", "\nHost: x")
    for body in ({"test": True}, {"add": "cam"}, {"add": "cam", "if_away": True}):
        status, answer = run.put("/api/cameras", body | {"address": address})
        assert status == 400 and not answer.startswith("No picture")
    assert not run.json("/api/cameras")["cameras"] and not (folder / "h.db-cameras.json").exists()


def test_a_camera_that_fails_gives_its_reason(run, tmp_path):
    clip = walker_clip(tmp_path, repeats=1)
    (tmp_path / "index.html").write_text("<html>Log in</html>")
    with web_server(partial(SimpleHTTPRequestHandler, directory=tmp_path)) as url:
        for address, cause in (
            (f"rtsp://127.0.0.1:{free_port()}/x", "connection refused"),
            (f"{url}/{clip.name}", "it is a recording"),
            (f"{url}/", "web page"),
            ("/dev/video99", "There is no camera 99"),
        ):
            status, answer = run.put("/api/cameras", {"add": "cam", "address": address})
            assert status == 400 and cause in answer
    for body in (
        {"add": "a/b", "address": "0"},
        {"camera": "none", "remove": True},
        {"add": 1},
        {},
    ):
        assert run.put("/api/cameras", body)[0] == 400
    assert not run.json("/api/cameras")["cameras"]


@pytest.mark.parametrize("path", ["/api/cameras", "/api/history/events/1"])
def test_new_routes_are_guarded_as_the_others_are(run, path):
    sound = {"Content-Type": "application/json", "Authorization": f"Bearer {TOKEN}"}
    for headers, status in (
        ({"Authorization": ""}, 401),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Origin": "null"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Length": str(2**20 + 1)}, 413),
    ):
        assert run.get(path, sound | headers, "PUT", b"{}")[0] == status
    for other in ("/api/cameras", "/api/history/totals", "/api/clips/a.mp4"):
        assert run.get(other, {})[0] == 401
    assert run.get("/api/clips/..%2Fh.db")[0] == 404


def test_a_set_up_outlasts_a_rename_a_moved_history_and_kill_9_and_shows_no_password(tmp_path):
    options = "--detector", "motion", "--events", "e.jsonl", "--profile", "profile"
    ground = {
        "source": "gate",
        "points": [[0, 0], [320, 0], [320, 240], [0, 240]],
        "metres": [[0, 0], [8, 0], [8, 6], [0, 6]],
    }
    rules = [
        {"name": "fast", "line": "door", "faster_than": 0.5, "source": "gate"},
        {"name": "lost", "lost_for_s": 2},
    ]
    with RtspCamera(("admin", PASSWORD)).start(walker_clip(tmp_path)) as camera:
        login = {"address": camera.url, "username": "admin", "password": PASSWORD}
        with start(tmp_path, *options) as run:
            said = [run.put("/api/cameras", {"test": True} | login | {"password": "not s3cret"})[1]]
            assert "password was refused" in said[0]
            preview = change(run, {"test": True} | login)
            assert preview["size"] == [320, 240] and b64decode(preview["jpeg"])[:2] == b"\xff\xd8"
            change(run, {"add": "gate"} | login)
            assert "already" in run.put("/api/cameras", {"add": "GATE"} | login)[1]
            change(run, {"add": "usb", "address": "/dev/video99", "if_away": True})
            assert (
                "unknown line"
                in run.put("/api/shapes", {"lines": [], "zones": [], "alerts": rules})[1]
            )
            change(
                run,
                {"lines": [DOOR], "zones": [], "ground": [ground], "alerts": rules},
                "/api/shapes",
            )
            alerts = "/api/history/events?type=alert"
            until(
                lambda: (
                    {
                        (e["event"]["source"], e["event"]["alert"])
                        for e in run.json(alerts)["events"]
                    }
                    >= {("gate", "fast"), ("usb", "lost")}
                )
            )

            before = crossings(run)["gate", "door"]
            change(run, {"camera": "gate", "name": "front door"})
            until(lambda: crossings(run).get(("front door", "door"), 0) > before)
            assert list(crossings(run)) == [("front door", "door")]
            shapes = run.json("/api/shapes")
            assert {
                each["source"]
                for each in (*shapes["lines"], *shapes["ground"], shapes["alerts"][0])
            } == {"front door"}
            paths = "page", "cameras", "sources", "shapes", "settings", "history", "history/events"
            said += [run.get(f"/api/{path}")[1].decode() for path in paths]
            (tmp_path / "h.db").rename(tmp_path / "old.db")
            run.kill()
            said.append(run.log)

        with start(tmp_path, *options) as run:
            assert run.json("/api/shapes") == shapes
            until(lambda: crossings(run).get(("front door", "door")))
            assert "There is no camera 99" in run.state(1)["problem"]
            for name in ("front door", "usb"):
                change(run, {"camera": name, "remove": True})
            until(lambda: not run.json("/api/sources")["sources"])
            assert not run.json("/api/shapes")["lines"] and crossings(run)
            assert stat.S_IMODE((tmp_path / "h.db-cameras.json").stat().st_mode) == 0o600
            change(run, {"add": "gate"} | login)
            assert run.interrupt() == 0
    assert "s3cret" not in "".join(said)
    holders = [
        path.name
        for path in tmp_path.rglob("*")
        if path.is_file() and b"s3cret" in path.read_bytes()
    ]
    assert holders == ["h.db-cameras.json"]


def test_a_client_that_knows_no_ids_renames_replaces_and_restores(tmp_path):
    def counted(*lines):
        change(run, {"lines": lines, "zones": []}, "/api/shapes")
        frame = run.state()["frame"]
        until(lambda: run.state()["frame"] > frame + 2)
        return {name: line["in"] + line["out"] for name, line in run.state()["lines"].items()}

    with (
        mjpeg_camera() as camera,
        start(tmp_path, f"gate={camera.url}", "--detector", "motion") as run,
    ):
        change(
            run,
            {"lines": [DOOR], "zones": [], "alerts": [{"name": "way", "line": "door"}]},
            "/api/shapes",
        )
        until(lambda: crossings(run))
        camera.draw = nobody
        until(lambda: not run.state()["tracks"])
        number, gate = counted(DOOR)["door"], DOOR | {"name": "gate"}
        other = DOOR | {"points": [[90, 0], [90, 240]]}
        assert counted(gate) == {"gate": number}
        assert counted(gate, other) == {"gate": number, "door": 0}
        (copied,) = (each for each in run.json("/api/shapes")["lines"] if each["name"] == "gate")
        assert counted(copied | {"name": "copy"}, copied) == {"copy": 0, "gate": number}
        assert counted() == {}
        assert counted(other | {"name": "gate"}) == {"gate": 0}
        assert counted() == {}
        assert counted(gate) == {"gate": number}
        until(lambda: crossings(run) == {("gate", "gate"): number})
        assert "in the settings" in run.put("/api/cameras", {"camera": "gate", "remove": True})[1]


def test_a_cameras_classes_and_a_blurred_preview(tmp_path, weights, pets_video):
    def tracked():
        return {track["class"] for track in run.state()["tracks"]}

    street = cv2.VideoCapture(str(pets_video)).read()[1]
    # Without a sensor's noise, the camera would count as frozen after 10 s, and show no tracks.
    noise = np.random.default_rng(0).integers(0, 6, (*street.shape[:2], 1), np.uint8).repeat(3, 2)
    options = "--model", weights, "--classes", "person", "--blur", "person", "--imgsz", "320"
    with mjpeg_camera() as camera, start(tmp_path, *options) as run:
        camera.draw = lambda number: cv2.add(street, np.roll(noise, number, axis=1))
        jpeg = b64decode(change(run, {"test": True, "address": camera.url})["jpeg"])
        assert max(cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR).shape) <= 24
        change(run, {"add": "gate", "address": camera.url})
        until(lambda: tracked() == {"person"})
        change(run, {"lines": [DOOR | {"classes": ["car"]}], "zones": []}, "/api/shapes")
        assert "is to count car" in until(lambda: run.state()["warnings"]["lines"])["door"][0]
        assert "Did you mean" in run.put("/api/cameras", {"camera": "gate", "classes": ["cars"]})[1]
        change(run, {"camera": "gate", "classes": ["car", "truck"]})
        until(lambda: (found := tracked()) and found <= {"car", "truck"})
        assert not run.state()["warnings"]["lines"]
    assert json.loads((tmp_path / "h.db-drawn.json").read_text())["classes"] == {
        "gate": ["car", "truck"]
    }


@pytest.mark.parametrize(
    "text", ["", "[]", '{"version": 2, "cameras": {}}', '{"cameras": {"a": 1}}']
)
def test_a_file_of_cameras_that_cannot_be_read_is_refused(tmp_path, text):
    (path := tmp_path / "h.db-cameras.json").write_text(text)
    with pytest.raises(edgetrack.InputError, match="damaged, or from a newer"):
        load_cameras(path)
