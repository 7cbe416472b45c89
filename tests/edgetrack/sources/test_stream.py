import socket
import threading
import time
from contextlib import closing, suppress
from functools import partial
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler
from itertools import islice, pairwise
from urllib.parse import quote

import av
import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from edgetrack.settings.live import StreamSettings
from edgetrack.sources import Frame, Source
from edgetrack.sources.live.stream import Stream
from edgetrack.sources.live.web import open_stream
from support.cli import read_jsonl, refused, run_cli
from support.servers import RtspCamera, Running, free_port, until, walker, walker_clip, web_server

MOTION = ("--detector", "motion")
QUICK = ("--set", "stream.read_timeout_s=1", "--set", "stream.max_backoff_s=0.3")
PASSWORD = "s3cr#t/p@ss w0rd"


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return walker_clip(tmp_path_factory.mktemp("clips"))


def test_the_pictures_are_the_cameras(clip):
    with RtspCamera().start(clip) as camera:
        results = list(edgetrack.track(camera.url, detector="motion", max_frames=25))
    sent = np.array([walker(number)[::4, ::4] for number in range(30 + 1)], np.float32)
    for result in results:
        assert np.abs(sent - result.image[::4, ::4]).mean(axis=(1, 2, 3)).min() < 4


def test_tracking_resumes_after_a_kill_a_freeze_and_another_size(clip, tmp_path):
    def tracking(after, size):
        state = run.state()
        fresh = state["reconnections"] > after and state["size"] == size
        return fresh and state["tracks"] and state

    line = "counting.lines=[{name: middle, points: [[160, 0], [160, 240]]}]"
    outputs = ("--tracks", "t.jsonl", "--output", "v.mp4", "--set", line)
    with (
        RtspCamera().start(clip) as camera,
        Running(tmp_path, "--source", camera.url, *MOTION, *QUICK, *outputs) as run,
    ):
        state = until(lambda: tracking(-1, [320, 240]))
        for leave, come_back, size in [
            (camera.kill, lambda: camera.start(clip), [320, 240]),
            (camera.freeze, camera.thaw, [320, 240]),
            (camera.kill, lambda: camera.start(walker_clip(tmp_path, (640, 360))), [640, 360]),
        ]:
            leave()
            until(lambda: run.state()["status"] == "down")
            assert run.get("/healthz")[0] == 503
            returns = run.state()["reconnections"]
            time.sleep(0.5)
            come_back()
            state = until(partial(tracking, returns, size))
        line = state["lines"]["middle"]
        assert line["points"] == [[320, 0], [320, 360]]
        until(lambda: run.state()["lines"]["middle"]["in"] > line["in"])
        assert run.interrupt() == 0

    frames = read_jsonl(tmp_path / "t.jsonl")
    steps = [b["time"] - a["time"] for a, b in pairwise(frames)]
    assert min(steps) > 0
    assert sum(step > 0.5 for step in steps) >= 3  # each gap is there, and holds no frame
    assert "Traceback" not in run.log
    assert cv2.VideoCapture(str(tmp_path / "v.mp4")).read()[0]


def test_ctrl_c_ends_a_stall(clip, tmp_path):
    patient = ("--set", "stream.read_timeout_s=3600", "--tracks", "t.jsonl")
    with (
        RtspCamera().start(clip) as camera,
        Running(tmp_path, "--source", camera.url, *MOTION, *patient) as run,
    ):
        until(lambda: run.state()["frames"] > 3)
        camera.freeze()
        time.sleep(0.5)
        assert run.interrupt() == 0
    assert len(read_jsonl(tmp_path / "t.jsonl")) > 3


def test_dead_cameras_hold_up_no_other_and_join_later(clip, tmp_path):
    with RtspCamera().start(clip) as frozen, RtspCamera() as late, RtspCamera().start(clip) as good:
        frozen.freeze()
        cameras = {"frozen": frozen, "late": late, "good": good}
        sources = [f"--source={name}={camera.url}" for name, camera in cameras.items()]
        forever = ("--set", "stream.open_timeout_s=3600")
        with Running(tmp_path, *sources, *MOTION, *QUICK, *forever, "--tracks", "t.jsonl") as run:
            until(lambda: run.state(2)["tracks"])
            assert run.json("/healthz") == {"status": "degraded"}
            late.start(clip)
            until(lambda: run.state(1)["tracks"])
            assert run.interrupt() == 0
    assert not read_jsonl(tmp_path / "t-frozen.jsonl")
    assert any(frame["tracks"] for frame in read_jsonl(tmp_path / "t-late.jsonl"))


def test_max_frames_does_not_wait_for_a_dead_camera(clip):
    dead = f"rtsp://127.0.0.1:{free_port()}/camera"
    assert len(list(edgetrack.track([dead, clip], detector="motion", max_frames=5))) == 5


def test_an_unplugged_camera_ends_the_run_only_after_the_others(clip):
    class Unplugged(Source):
        name, live = "usb", True

        def frames(self, stop):
            raise OSError("usb stopped giving pictures.")

    class Recording(Source):
        name = "file"

        def frames(self, stop):
            return (Frame(number, number / 20, walker(number)) for number in range(1, 41))

    seen = []
    settings = load_settings(flags={"detector": "motion"})
    with pytest.raises(OSError, match="usb"), Run(settings, [Unplugged(), Recording()]) as run:
        seen.extend(result.frame for result in run.results())
    assert seen == list(range(1, 41))


def test_a_lone_stream_that_cannot_be_opened_is_refused(clip):
    with RtspCamera(("admin", "right")).start(clip) as camera:
        done = run_cli("--source", camera.url.replace("//", "//admin:hunter2@"), *MOTION)
        refused(done, f"127.0.0.1:{camera.port}", "password was refused")
        assert "hunter2" not in done.stdout + done.stderr
        camera.freeze()
        with pytest.raises(edgetrack.InputError, match=r"within 0\.3 s"):
            next(edgetrack.track(camera.url, detector="motion", stream={"open_timeout_s": 0.3}))
    with pytest.raises(edgetrack.InputError, match="connection refused"):
        next(edgetrack.track(camera.url, detector="motion"))


def test_a_camera_that_freezes_while_it_plays_gave_no_answer(clip):
    settings = StreamSettings(read_timeout_s=1)
    with RtspCamera().start(clip) as camera, closing(open_stream(camera.url, settings)) as stream:
        until(lambda: stream.connected)
        camera.freeze()
        assert until(lambda: stream.problem) == "no answer within 1 s"


@pytest.mark.parametrize("scheme", ["rtsp", "rtsps", "http", "https", "rtmp"])
def test_a_camera_that_takes_the_call_and_says_nothing_gave_no_answer(scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"{scheme}://127.0.0.1:{silent.getsockname()[1]}/camera"
        with closing(open_stream(url, StreamSettings(open_timeout_s=0.2))) as stream:
            assert until(lambda: stream.problem) == "no answer within 0.2 s"


def test_the_password_is_in_no_log_file_page_or_metric(clip, tmp_path):
    with RtspCamera(("admin", PASSWORD)).start(clip) as camera:
        url = camera.url.replace("//", f"//admin:{PASSWORD}@")
        dead = f"http://127.0.0.1:{free_port()}/video.cgi?user=admin&loginpas={quote(PASSWORD)}"
        outputs = ("--tracks", "t.csv", "--events", "e.jsonl", "--profile", "profile")
        with Running(tmp_path, "--source", url, "--source", dead, *MOTION, *QUICK, *outputs) as run:
            until(lambda: run.state()["tracks"])
            camera.kill()
            until(lambda: run.state()["problem"] and run.log.count("Trying again") > 1)
            shown = [run.get(path)[1] for path in ("/api/sources", "/api/settings", "/metrics")]
            assert run.interrupt() == 0
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert len(files) >= 8
    for text in [*shown, *(path.read_bytes() + bytes(path) for path in files)]:
        assert b"s3cr" not in text
        assert b"w0rd" not in text


def test_an_http_camera_is_timed_by_arrival_and_called_again_when_it_hangs_up():
    class Camera(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=next")
            self.end_headers()
            with suppress(OSError):
                for number in range(6):
                    jpeg = cv2.imencode(".jpg", walker(number))[1].tobytes()
                    head = b"--next\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"
                    self.wfile.write(head % len(jpeg) + jpeg + b"\r\n")
                    time.sleep(0.15)

    with web_server(Camera) as url:
        stream = open_stream(f"{url}/video", StreamSettings())
        frames = []
        for frame in stream.frames(threading.Event()):
            frames.append(frame)
            if frame.breaks:
                break
        stream.close()
    assert stream.live
    first, *_, last = (frame.captured + frame.stages["capture"] / 1000 for frame in frames)
    assert frames[-1].time == pytest.approx(last - first, abs=0.2)
    assert frames[0].image.shape == (240, 320, 3)


def test_a_video_on_a_web_server_is_tracked_like_the_file(tmp_path):
    def tracked(source):
        results = edgetrack.track(source, detector="motion")
        return [(r.frame, round(r.time, 4), r.tracks.boxes.round(2).tolist()) for r in results]

    clip = walker_clip(tmp_path, repeats=1)
    with web_server(partial(SimpleHTTPRequestHandler, directory=tmp_path)) as url:
        assert tracked(f"{url}/{clip.name}") == tracked(clip)
        with pytest.raises(edgetrack.InputError, match="404"):
            tracked(f"{url}/absent.mp4")
        with pytest.raises(edgetrack.InputError, match="no video"):
            tracked(f"{url}/")


def test_the_segments_of_a_live_playlist_are_played_at_their_own_pace(tmp_path):
    options = {"hls_time": "1", "hls_flags": "omit_endlist"}
    with (
        av.open(str(walker_clip(tmp_path, repeats=1))) as clip,
        av.open(str(tmp_path / "live.m3u8"), "w", options=options) as playlist,
    ):
        video = playlist.add_stream_from_template(clip.streams.video[0])
        for packet in islice(clip.demux(), 60):
            packet.stream = video
            playlist.mux(packet)
    with web_server(partial(SimpleHTTPRequestHandler, directory=tmp_path)) as url:
        started, stream = time.perf_counter(), open_stream(f"{url}/live.m3u8", StreamSettings())
        *_, last = islice(stream.frames(threading.Event()), 10)
        stream.close()
    assert stream.live
    assert last.time == pytest.approx((last.number - 1) / 20)
    assert last.captured + last.stages["capture"] / 1000 - started > last.time - 0.1 > 0.3


def test_the_pause_between_attempts_doubles_up_to_its_limit():
    pauses, ready = [], threading.Event()

    def refuse(stream):
        ready.wait()
        raise OSError("refused")

    def pause(seconds):
        pauses.append(seconds)
        if len(pauses) == 6:
            stream.closed.set()

    stream = Stream("camera", StreamSettings(max_backoff_s=3), refuse)
    stream.closed.wait = pause
    ready.set()
    until(stream.closed.is_set)
    for seconds, longest in zip(pauses, [0.25, 0.5, 1, 2, 3, 3], strict=True):
        assert 0.8 * longest <= seconds <= longest
