"""A wrong password must not lock the camera's account."""

import base64
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace

import cv2
import pytest

from edgetrack.settings.live import StreamSettings
from edgetrack.sources.live.web import open_stream
from support.servers import RtspCamera, until, walker, walker_clip, web_server

QUICK = StreamSettings(max_backoff_s=0.1)
JPEG = cv2.imencode(".jpg", walker(0))[1].tobytes()


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("edgetrack.sources.live.stream.perf_counter", lambda: clock.now)
    return clock


@contextmanager
def recorder(password, channels=1, barred=None):
    state = SimpleNamespace(password=password, failures=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            given = self.headers.get("Authorization")
            right = "Basic " + base64.b64encode(f"admin:{state.password}".encode()).decode()
            if given == right and self.path != f"/{barred}":
                self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + JPEG)
                return
            state.failures += [self.path] * bool(given)
            self.wfile.write(b'HTTP/1.0 401 No\r\nWWW-Authenticate: Basic realm="a"\r\n\r\n')

    with web_server(Handler) as url, ExitStack() as opened:
        urls = (f"{url.replace('//', '//admin:mine@')}/{number}" for number in range(channels))
        state.streams = [opened.enter_context(closing(open_stream(u, QUICK))) for u in urls]
        yield state


def paused(*streams):
    until(lambda: all("only every 15 minutes" in (each.problem or "") for each in streams))
    time.sleep(0.3)  # a further try would come within this time


@pytest.mark.parametrize("channels", [1, 6])
def test_three_tries_and_then_one_at_long_intervals(clock, channels):
    with recorder("another", channels) as camera:
        paused(*camera.streams)
        assert len(camera.failures) == 3
        clock.now += 900
        until(lambda: len(camera.failures) > 3)
        paused(*camera.streams)
        assert len(camera.failures) == 4
        camera.password = "mine"
        clock.now += 900
        until(lambda: all(stream.connected for stream in camera.streams))


def test_a_password_that_is_changed_during_the_run(clock):
    with recorder("mine", 2) as camera:
        until(lambda: all(stream.connected for stream in camera.streams))
        camera.password = "new"
        paused(*camera.streams)
        assert len(camera.failures) == 3


def test_a_barred_channel_holds_up_no_other(clock):
    with recorder("mine", 5, barred=4) as camera:
        until(lambda: all(stream.connected for stream in camera.streams[:4]))
        paused(camera.streams[4])
        assert camera.failures == ["/4"] * 3


def test_the_log_says_so_for_rtsp_too(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("logging.Logger.callHandlers", lambda _, r: caplog.handler.handle(r))
    stop = threading.Event()
    with RtspCamera(("admin", "right")).start(walker_clip(tmp_path, repeats=1)) as camera:
        stream = open_stream(camera.url.replace("//", "//admin:wrong@"), QUICK)
        threading.Thread(target=list, args=[stream.frames(stop)], daemon=True).start()
        until(lambda: "refused 3 times" in caplog.text)
        stop.set()
        stream.close()
    assert "lock an account" in caplog.text and "wrong" not in caplog.text
