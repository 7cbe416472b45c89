"""Real pipelines, through Debian's OpenCV."""

import json
import subprocess
from urllib.parse import quote

import cv2
import pytest

from support.cli import read_jsonl, refused, run_cli
from support.debian import debian_command, run_debian
from support.servers import RtspCamera, until, walker_clip

JETSON = ("-m", "support.software_jetson")
ON_PATH = {"PYTHONPATH": "tests"}
MOTION = ("--detector", "motion")
PASSWORD = 'hun"ter ! two'


def opened(*texts):
    """What each source gives, or its refusal."""
    program = """
import json, sys, threading
from edgetrack.settings import Settings
from edgetrack.sources import open_source
for text in sys.argv[1:]:
    try:
        source = open_source(text, Settings())
    except ValueError as error:
        print(json.dumps(str(error)))
        continue
    frames = list(source.frames(threading.Event()))
    source.close()
    print(json.dumps({
        "live": source.live, "shape": frames[-1].image.shape, "times": [f.time for f in frames],
        "bgr": frames[-1].image[5, 5].tolist(),
    }))
"""
    done = run_debian("-c", program, *texts, env={"OPENCV_LOG_LEVEL": "SILENT"})
    assert done.returncode == 0, done.stderr
    assert "hunter" not in done.stdout + done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_any_ending_gives_every_frame_in_bgr():
    red = "videotestsrc num-buffers=30 pattern=red ! video/x-raw,width=64,height=48,framerate=10/1"
    endings = ["", " ! appsink", ",format=I420 ! appsink", ",format=BGRx !appsink name=out"]
    *recorded, live = opened(
        *(red + ending for ending in endings), red.replace("=30", "=3 is-live=true")
    )
    for source in recorded:
        assert (source["live"], source["shape"]) == (False, [48, 64, 3])
        assert source["times"] == pytest.approx([n / 10 for n in range(30)])
        assert source["bgr"] == pytest.approx([0, 0, 255], abs=6)
    assert live["live"]


def test_a_pipeline_that_stalls_is_noticed_and_an_endless_one_is_started_again():
    program = """
import threading
from edgetrack.settings import load_settings
from edgetrack.sources import open_source
settings = load_settings(flags={"stream": {"read_timeout_s": 0.3}})
once_a_minute = " ! video/x-raw,width=64,height=48,framerate=1/60 ! appsink sync=true"
thinned = " ! video/x-raw,framerate=30/1 ! videorate drop-only=true"
camera = open_source("videotestsrc is-live=true" + thinned + once_a_minute, settings)
print(next(f.breaks for f in camera.frames(threading.Event()) if f.breaks))
camera.close()
try:
    list(open_source("videotestsrc" + once_a_minute, settings).frames(threading.Event()))
except OSError as error:
    print(error)
"""
    done = run_debian("-c", program)
    assert done.returncode == 0, done.stderr
    assert done.stdout == "1\npipeline broke off: no picture within 0.3 s.\n"


def test_pipelines_that_fail_as_they_start_are_stopped_before_they_are_freed():
    """Left to OpenCV, a few in a hundred are freed while they run, and the process may crash."""
    program = """
import os
from concurrent.futures import ThreadPoolExecutor
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.live.gstreamer import start_pipeline
def fails(_):
    slow = "videotestsrc is-live=true ! video/x-raw,framerate=[1/1,14/1] ! identity"
    try:
        start_pipeline(slow + " ! video/x-raw,framerate=30/1 ! appsink", StreamSettings())
    except OSError:
        return True
with ThreadPoolExecutor(4) as pool:
    print(sum(pool.map(fails, range(600))), len(os.listdir("/proc/self/fd")))
"""
    done = run_debian("-c", program, env={"OPENCV_LOG_LEVEL": "SILENT"})
    assert (done.returncode, done.stderr) == (0, "")
    failed, open_files = map(int, done.stdout.split())
    assert failed == 600
    assert open_files < 50  # a pipeline that is never freed keeps two


def test_a_stalled_pipeline_gives_its_device_back(tmp_path):
    """A file stands for the device. One pipeline never starts, the other gives a single picture."""
    program = """
import os, sys, threading
from pathlib import Path
from types import SimpleNamespace
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.live.gstreamer import start_pipeline
start_pipeline("videotestsrc ! video/x-raw,format=BGR ! appsink", StreamSettings()).close()  # warm
limits = StreamSettings(open_timeout_s=2, read_timeout_s=0.2)
for rest in ("valve drop=true ! appsink", "appsink sync=true"):
    source = f"filesrc location={sys.argv[1]} ! rawvideoparse format=bgr width=64 height=48"
    try:
        capture = start_pipeline(f"{source} framerate=1/600 ! {rest}", limits)
        list(capture.feed(SimpleNamespace(frame_rate=1)))
    except OSError as error:
        for thread in threading.enumerate()[1:]:
            thread.join(60)
        print(error, sys.argv[1] in map(os.path.realpath, Path("/proc/self/fd").iterdir()))
"""
    (device := tmp_path / "device").write_bytes(bytes(64 * 48 * 3 * 5))
    done = run_debian("-c", program, device.resolve())
    assert done.returncode == 0, done.stderr
    assert [line.split()[-1] for line in done.stdout.splitlines()] == ["False", "False"]
    assert done.stdout.count("no picture within") == 2


def test_a_pipelines_file_is_not_overwritten(tmp_path):
    clip = walker_clip(tmp_path, repeats=1)
    source = f'filesrc location="{clip}" ! decodebin'
    refused(run_debian("main.py", "--source", source, *MOTION, "--output", clip), "is an input")


def test_refusals_name_the_cause_and_no_password():
    misspelt, silent, network, csi, malformed = opened(
        "videotestsrc ! videoconvrt ! appsink",
        "filesrc location=/absent/hunter2 ! decodebin",
        'rtspsrc location=rtsp://127.0.0.1:9/a user-pw="a ! hunter ! b" ! nodepay ! appsink',
        "csi://0",
        "csi://front",
    )
    assert "no element videoconvrt." in misspelt
    assert "gst-launch-1.0" in silent
    assert "no element nodepay." in network
    assert "needs a Jetson" in csi
    assert "csi://0" in malformed


@pytest.mark.skipif(cv2.videoio_registry.hasBackend(cv2.CAP_GSTREAMER), reason="has GStreamer")
@pytest.mark.parametrize("source", ["csi://0", "rtspsrc user-pw=hunter2 ! decodebin ! appsink"])
def test_an_opencv_without_gstreamer_is_explained(source):
    done = run_cli("--source", source, *MOTION)
    refused(done, "GStreamer", "pip uninstall")
    assert "hunter2" not in done.stderr


def test_csi_and_usb_cameras(tmp_path):
    sources = ("--source", "csi://0?flip=2", "--source", "0")
    mode = ("--set", "camera={width: 320, fps: 29.97}")
    outputs = ("--max-frames", 5, "--tracks", tmp_path / "{source}.jsonl")
    done = run_debian(*JETSON, *sources, *mode, *MOTION, *outputs, env=ON_PATH)
    assert done.returncode == 0, done.stderr
    assert [len(read_jsonl(tmp_path / f"{name}.jsonl")) for name in ("csi0", "camera0")] == [5, 5]
    csi, usb = done.stdout.splitlines()
    assert "(memory:NVMM),width=320,height=180,framerate=2997/100,format=NV12 ! nvvidconv" in csi
    assert "jpegparse ! nvv4l2decoder mjpeg=1" in usb


def test_a_csi_sensor_that_cannot_do_30_fps_runs_slower():
    flags = ("--source", "csi://2", "--set", "camera.width=320", "--max-frames", 3)
    done = run_debian(*JETSON, *flags, *MOTION, env=ON_PATH)
    assert done.returncode == 0, done.stderr
    assert "no picture at 30 FPS, so it runs at 14." in done.stderr
    assert "framerate=14/1" in done.stdout.splitlines()[-1]


def test_a_camera_that_stalls_as_it_starts_is_given_up():
    flags = ("--source", "csi://1", "--set", "stream.open_timeout_s=0.5")
    refused(run_debian(*JETSON, *flags, env=ON_PATH), "no picture", "nvargus-daemon")


@pytest.mark.parametrize("how", ["hardware", "fallback", "pipeline"])
def test_rtsp_reconnects_and_keeps_its_password(tmp_path, how):
    clip, tracks = walker_clip(tmp_path), tmp_path / "tracks.jsonl"

    def more_frames():
        def lines():
            return tracks.read_text().count("\n") if tracks.exists() else 0

        wanted = lines() + 15
        until(lambda: lines() >= wanted or run.poll() is not None)

    with RtspCamera(login=("admin", PASSWORD)).start(clip) as camera:
        source = camera.url.replace("//", f"//admin:{quote(PASSWORD)}@")
        if how == "pipeline":
            source = f"rtspsrc location={source} latency=0 protocols=tcp ! decodebin"
        env = ON_PATH | ({"DECODER": "fakesink fakesrc num-buffers=0"} if how == "fallback" else {})
        limit = f"stream.open_timeout_s={3 if how == 'fallback' else 30}"
        flags = ("--tracks", tracks, "--set", limit, "--set", "stream.wait=true")
        command = debian_command(*JETSON, "--source", source, *MOTION, *flags, env=env)
        with subprocess.Popen(**command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
            try:
                more_frames()
                if how != "fallback":  # that is FFmpeg's connection, which has tests of its own
                    camera.kill()
                    camera.start(clip)
                    more_frames()
            finally:
                run.terminate()
            pipelines, said = run.communicate()
    assert run.returncode == 0, said
    assert "is back" in said or how == "fallback"
    assert "hun" not in said + tracks.read_text()
    assert ("the CPU does it" in said) == (how == "fallback")
    if how == "hardware":
        assert (
            pipelines.count("h264parse ! nvv4l2decoder ! nvvidconv ! video/x-raw,format=NV12") >= 2
        )
