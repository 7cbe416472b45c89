"""Real servers on loopback, and edgetrack running beside them."""

import atexit
import getpass
import http.client
import json
import re
import shutil
import signal
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path

import av
import cv2
import numpy as np

from support.cli import MAIN, PATIENCE_S, environment
from support.needs import need

SYSTEM_PYTHON = "/usr/bin/python3"
SET_UP = "run .ci/setup/servers.sh"

_reserved = ExitStack()
atexit.register(_reserved.close)


def free_port():
    """It refuses calls until a server takes it. It stays bound, or another test might get it."""
    holder = _reserved.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder.getsockname()[1]


@contextmanager
def web_server(handler, tls=None):
    """`tls` is an SSLContext."""
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()  # or its thread spins on the closed socket through all later tests


def until(condition, timeout_s=PATIENCE_S):
    """The first true value of `condition`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def walker(number, size=(320, 240)):
    """A bright block that walks to and fro, across the middle once every 30 frames."""
    width, height = size
    image = np.full((height, width, 3), 60, np.uint8)
    left = round(width * (0.1 + 0.7 * abs(number % 60 - 30) / 30))
    image[height // 3 : 2 * height // 3, left : left + width // 10] = 230
    return image


class Scene:
    """What an MJPEG camera shows: `draw` makes each frame from its number. None is an outage."""

    def __init__(self):
        self.draw, self.url = walker, ""


@contextmanager
def mjpeg_camera():
    scene = Scene()

    class Camera(BaseHTTPRequestHandler):
        def do_GET(self):
            with suppress(OSError):
                kind = b"Content-Type: multipart/x-mixed-replace;boundary=cut"
                self.wfile.write(b"HTTP/1.0 200 OK\r\n%b\r\n\r\n" % kind)
                for number in count():
                    if (draw := scene.draw) is None:
                        return
                    jpeg = cv2.imencode(".jpg", draw(number))[1].tobytes()
                    part = b"--cut\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n"
                    self.wfile.write(part % (len(jpeg), jpeg))
                    time.sleep(0.04)

    with web_server(Camera) as url:
        scene.url = f"{url}/video"
        try:
            yield scene
        finally:
            scene.draw = None


def nobody(number):
    return np.full((240, 320, 3), 60, np.uint8)


def write_clip(path, images, fps=20, repeats=1):
    """H.264 as cameras send it: no B-frames, and a key frame every second."""
    once = path.with_name(f"once-{path.name}")
    with av.open(str(once), "w") as clip:
        options = {"preset": "veryfast", "tune": "zerolatency", "g": str(fps)}
        stream = clip.add_stream("libx264", fps, options=options)
        for number, image in enumerate(images):
            if not number:
                stream.codec_context.height, stream.codec_context.width = image.shape[:2]
            clip.mux(stream.encode(av.VideoFrame.from_ndarray(image, "bgr24")))
        clip.mux(stream.encode())
    with av.open(str(path), "w", options={"movflags": "faststart"}) as clip:
        for repeat in range(repeats):
            with av.open(str(once)) as part:
                video = part.streams.video[0]
                if not repeat:
                    stream = clip.add_stream_from_template(video)
                for packet in part.demux(video):
                    if packet.size:
                        packet.pts = packet.dts = packet.pts + repeat * video.duration
                        packet.stream = stream
                        clip.mux(packet)
    once.unlink()
    return path


def walker_clip(folder, size=(320, 240), repeats=60):
    images = (walker(number, size) for number in range(60))
    return write_clip(folder / f"walker{size[0]}.mp4", images, repeats=repeats)


class _Process:
    process = None

    def kill(self):
        if self.process:
            with self.process:
                self.process.kill()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()


@cache
def has_rtsp_server():
    probe = [SYSTEM_PYTHON, "-c", "import gi; gi.require_version('GstRtspServer', '1.0')"]
    return Path(SYSTEM_PYTHON).exists() and not subprocess.call(probe, stderr=subprocess.DEVNULL)


class RtspCamera(_Process):
    """GStreamer's RTSP server. It is away until `start`, and keeps its port when started again."""

    def __init__(self, login=()):
        need(has_rtsp_server(), f"needs GStreamer's RTSP server: {SET_UP}")
        self.port, self.login = free_port(), login
        self.url = f"rtsp://127.0.0.1:{self.port}/camera"

    def start(self, clip):
        script = Path(__file__).with_name("rtsp_server.py")
        command = [SYSTEM_PYTHON, "-I", script, str(self.port), clip, *self.login]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        assert self.process.stdout.readline() == "ready\n"
        return self

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


class Mosquitto(_Process):
    """A broker that keeps its subscribers' sessions across a restart."""

    def __init__(self, folder, *lines):
        self.program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        need(self.program, f"needs Mosquitto: {SET_UP}")
        self.port, self.config = free_port(), folder / "mosquitto.conf"
        settings = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            "persistence true",
            f"persistence_location {folder}/",
            "max_queued_messages 0",
            "log_dest none",
            *(lines or ["allow_anonymous true"]),
        ]
        self.config.write_text("\n".join(settings) + "\n")

    def start(self):
        self.process = subprocess.Popen([self.program, "-c", self.config])
        until(self._listens)
        return self

    def _listens(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self.process.terminate()
        self.process.wait()


class Running(_Process):
    """edgetrack in the background, with its page on a free port."""

    def __init__(self, folder, *arguments, env=None, port=0):
        self._log = folder / "stderr.txt"
        self.token = (env or {}).get("EDGETRACK_TOKEN")
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*MAIN, *map(str, arguments), "--serve", str(port)],
                cwd=folder,
                env=environment({"EDGETRACK_TOKEN": "", **(env or {})}),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            self.port = int(until(self._announced)[1])
        except BaseException:
            self.kill()
            raise

    def _announced(self):
        assert self.process.poll() is None, self.log
        return re.search(r"Serving on http://127.0.0.1:(\d+)/", self.log)

    @property
    def log(self):
        return self._log.read_text()

    def open(self, path, headers=None, method="GET", body=None):
        """The response, with its body still to be read. Sends the token unless given `headers`."""
        if headers is None:
            headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        connection.request(method, path, body, {"Connection": "close", **headers})
        return connection.getresponse()

    def get(self, path, *arguments):
        with self.open(path, *arguments) as response:
            return response.status, response.read()

    def json(self, path):
        status, body = self.get(path)
        assert status == 200, body
        return json.loads(body)

    def put(self, path, body):
        """The status, and the answer's text."""
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {self.token}"}
        status, answer = self.get(path, headers, "PUT", json.dumps(body))
        return status, answer.decode()

    def state(self, index=0):
        assert self.process.poll() is None, self.log
        return self.json(f"/api/sources/@{index}")

    def interrupt(self):
        """Ctrl-C, and the exit status."""
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(PATIENCE_S)
