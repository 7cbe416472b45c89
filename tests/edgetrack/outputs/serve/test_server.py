import json
import re
import socket
from contextlib import ExitStack
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from edgetrack.errors import InputError
from edgetrack.outputs.serve.routes import PUBLIC, Routes
from edgetrack.outputs.serve.server import Access
from edgetrack.settings import load_settings
from support.cli import refused, run_cli
from support.servers import RtspCamera, Running, until, walker_clip

TOKEN = "0123456789abcdef0123"
AWKWARD = 'a"} 1\n\\ <b>'
COUNTING = {
    "lines": [{"name": AWKWARD, "points": [[160, 0], [160, 240]]}],
    "zones": [{"name": "all", "points": [[0, 0], [320, 0], [320, 240], [0, 240]]}],
}


@pytest.fixture(scope="module")
def camera(tmp_path_factory):
    with RtspCamera().start(walker_clip(tmp_path_factory.mktemp("clips"))) as camera:
        yield camera


def serving(camera, folder, env=None):
    (folder / "site.yaml").write_text(json.dumps({"counting": COUNTING}))
    options = ("--detector", "motion", "--config", "site.yaml", "--set", "server.max_viewers=3")
    return Running(folder, "--source", f"gate={camera.url}", *options, env=env)


@pytest.fixture(scope="module")
def run(camera, tmp_path_factory):
    with serving(camera, tmp_path_factory.mktemp("open")) as run:
        until(lambda: run.state()["tracks"])
        yield run
        with run.open("/api/events"), run.open("/api/sources/gate/video.mjpg"):
            assert run.interrupt() == 0
        assert "Traceback" not in run.log
        assert "Warning" not in run.log


def samples(run, name):
    families = text_string_to_metric_families(run.get("/metrics")[1].decode())
    return [sample for family in families for sample in family.samples if sample.name == name]


def total(run, name, **labels):
    return sum(s.value for s in samples(run, name) if labels.items() <= s.labels.items())


def test_json_routes(run):
    assert run.json("/healthz") == {"status": "ok"}
    (state,) = run.json("/api/sources")["sources"]
    assert (state["source"], state["status"], state["size"]) == ("gate", "up", [320, 240])
    assert {"capture", "track", "count", "end_to_end"} <= set(state["latency_ms"])
    tracks = until(lambda: run.json("/api/sources/gate/tracks")["tracks"])
    assert {"id", "box", "class", "velocity", "speed_m_s"} <= set(tracks[0])
    assert run.json("/api/sources/gate/counts")["zones"]["all"]["entries"] >= 1
    assert run.json("/api/settings")["counting"] == COUNTING
    assert run.get("/api/sources/other")[0] == 404


def test_events_stream_and_names_stay_text_in_metrics(run):
    numbers = []
    with run.open("/api/events") as stream:
        assert stream.headers["Content-Type"] == "text/event-stream"
        for event in (json.loads(line[5:]) for line in stream if line.startswith(b"data:")):
            numbers.append(event["sequence"])
            if event.get("line") == AWKWARD:
                break
    assert numbers == list(range(numbers[0], numbers[-1] + 1))
    labels = {"source": "gate", "line": AWKWARD, "direction": event["direction"]}
    assert total(run, "edgetrack_line_crossings_total", **labels) >= 1


def test_pictures_are_made_only_on_demand(run):
    def made_after_more_frames():
        frames = run.state()["frames"]
        until(lambda: run.state()["frames"] > frames + 5)
        drawn = total(run, "edgetrack_stage_seconds_count", stage="draw")
        return drawn, total(run, "edgetrack_pictures_total")

    before = made_after_more_frames()
    assert made_after_more_frames() == before
    _, jpeg = run.get("/api/sources/gate/picture.jpg")
    assert cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR).shape == (240, 320, 3)
    with run.open("/api/sources/gate/video.mjpg") as video:
        assert video.read(60_000).count(b"--picture\r\n") > 1
    until(lambda: made_after_more_frames() == made_after_more_frames())
    assert np.greater(made_after_more_frames(), before).all()


def test_a_stalled_viewer_costs_no_pictures_and_stops_nothing(run):
    def tracks_without_drawing():
        before = run.state()["frames"], total(run, "edgetrack_pictures_total")
        until(lambda: run.state()["frames"] > before[0] + 15)
        return total(run, "edgetrack_pictures_total") == before[1] > start

    start = total(run, "edgetrack_pictures_total")
    with socket.socket() as viewer:
        viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        viewer.connect(("127.0.0.1", run.port))
        viewer.sendall(b"GET /api/sources/gate/video.mjpg HTTP/1.1\r\nHost: localhost\r\n\r\n")
        until(tracks_without_drawing)
        assert run.get("/api/sources/gate/picture.jpg")[0] == 200


def test_viewers_and_requests_are_limited(run):
    def status():
        return viewers.enter_context(run.open("/api/events")).status

    with ExitStack() as viewers:
        for _ in range(3):
            until(lambda: status() == 200)  # the seat of an earlier test may not be free yet
        assert status() == 429
        assert run.get("/healthz")[0] == 200
    until(lambda: run.get("/api/sources/gate/picture.jpg")[0] == 200)
    assert run.get("/api/sources", {}, "POST", b"x" * 2000)[0] == 413
    assert run.get("/api/sources", {"X-Long": "x" * 10_000})[0] in (400, 431)
    assert run.get("/" + "x" * 10_000)[0] in (400, 414)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:8080"}, 200),
        ({"Host": "[::1]:8080"}, 200),
        ({"Host": "elsewhere.invalid"}, 403),
        ({"Host": "127.0.0.1.elsewhere.invalid:8080"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
def test_without_a_token_only_loopback_names_are_answered(run, headers, status):
    assert run.get("/api/sources", headers)[0] == status


def test_without_the_token_every_route_that_shows_data_is_refused(camera, tmp_path):
    table = Routes([], Mock(), Mock(), 1, dict).table()
    paths = [route.path.replace("{source:[^/]+}", "gate") for route in table]
    with serving(camera, tmp_path, {"EDGETRACK_TOKEN": TOKEN}) as run:
        until(lambda: run.state()["frames"])
        answered = []
        for path in paths:
            for headers in ({}, {"Authorization": f"Bearer {TOKEN[:-1]}é"}):
                with run.open(f"{path}?token=", headers) as response:
                    if response.status != 401:
                        answered.append(path)
                        assert not re.search(rb"\bgate\b", response.read())
            with run.open(path) as response:
                assert response.status == (404 if path == "/api/site" else 200)  # no --identities
        assert set(answered) == PUBLIC
        assert {path for path in PUBLIC if not path.endswith((".js", ".css"))} == {"/", "/healthz"}
        assert run.get(f"/metrics?token={TOKEN}", {"Host": "box.invalid"})[0] == 200
        assert run.get(f"/metrics?token={TOKEN}&{'x' * 10_000}")[0] in (400, 414)
        assert run.interrupt() == 0
    assert TOKEN not in run.log


@pytest.mark.parametrize("address", ["0.0.0.0", "0.0.0.0:80", "[::]:80", "::", "192.0.2.1:80"])
def test_any_address_but_loopback_needs_a_token(address, monkeypatch):
    """Only parsed: nothing listens there."""
    monkeypatch.setenv("EDGETRACK_TOKEN", " ")
    with pytest.raises(InputError, match="EDGETRACK_TOKEN"):
        Access.parse(address)
    monkeypatch.setenv("EDGETRACK_TOKEN", TOKEN)
    assert Access.parse(address).token == TOKEN


def test_addresses(monkeypatch):
    monkeypatch.delenv("EDGETRACK_TOKEN", raising=False)
    for given, port in ((True, 8080), (9000, 9000), (":9000", 9000), ("localhost", 8080)):
        address = load_settings(flags={"serve": given}).serve
        assert Access.parse(address) == Access("127.0.0.1", port, None)
    for address in ("70000", "localhost:port", "somewhere:80"):
        with pytest.raises(InputError, match="give a port"):
            Access.parse(address)


def test_a_port_in_use_is_refused_before_anything_is_written(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        refused(run_cli("--serve", port, "--tracks", "t.csv", cwd=tmp_path), str(port), "in use")
    assert not list(tmp_path.iterdir())
