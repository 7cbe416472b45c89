import os
import shutil
import subprocess
import time
from contextlib import ExitStack

import cv2
import numpy as np
import pytest

from edgetrack.outputs import window as screens
from support.cli import MAIN, PATIENCE_S, environment, read_jsonl, wait_until
from support.needs import need


@pytest.fixture
def display(tmp_path):
    """A desktop. With no window manager, PyPI's OpenCV now and then never paints its window."""
    programs = ["Xvfb", "openbox", "xdotool", "import"]
    need(all(map(shutil.which, programs)), "needs Xvfb, Openbox, xdotool and ImageMagick")
    reading, writing = os.pipe()
    command = ["Xvfb", "-displayfd", str(writing), "-nolisten", "tcp", "-noreset"]
    with ExitStack() as started:

        def start(*command, **options):
            started.callback(started.enter_context(subprocess.Popen(command, **options)).terminate)

        start(*command, "-screen", "0", "1000x600x24", pass_fds=[writing])
        os.close(writing)
        with os.fdopen(reading) as number:
            env = environment({"DISPLAY": f":{number.readline().strip()}"})
        home = {"HOME": str(tmp_path)}
        start("openbox", "--sm-disable", "--startup", "touch managed", cwd=tmp_path, env=env | home)
        wait_until((tmp_path / "managed").exists)
        yield env


def test_what_would_make_qt_abort_is_found_first(display, monkeypatch, tmp_path):
    monkeypatch.setenv("DISPLAY", display["DISPLAY"])
    monkeypatch.delenv("QT_QPA_PLATFORM", raising=False)
    assert screens.why_no_window() is None
    monkeypatch.setattr(screens, "_QT_PLUGIN", tmp_path / "libqxcb.so")
    (tmp_path / "libqxcb.so").touch()
    assert "a library is missing" in screens.why_no_window()
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    assert "offscreen" in screens.why_no_window()


def test_the_window_shows_tracks_pauses_and_quits(tmp_path, display):
    tracks = tmp_path / "t.jsonl"
    command = [*MAIN, "--source", "demo", "--detector", "motion", "--tracks", tracks]

    def frames():
        return tracks.read_text().count("\n") if tracks.exists() else 0

    def press(key):
        subprocess.run(["xdotool", "mousemove", "300", "300", "key", key], env=display, check=True)

    def stands_still():
        before = frames()
        time.sleep(1)
        return frames() == before

    process = subprocess.Popen(command, env=display | {"QT_QPA_PLATFORM": "wayland"})
    try:
        wait_until(lambda: frames() > 45)
        press("space")
        wait_until(stands_still)
        paused_at = frames()
        png = subprocess.check_output(["import", "-window", "root", "png:-"], env=display)
        screen = cv2.cvtColor(cv2.imdecode(np.frombuffer(png, np.uint8), 1), cv2.COLOR_BGR2HSV)
        # Only the tracks' colours are both saturated and fully bright.
        assert ((screen[..., 1] > 150) & (screen[..., 2] > 250)).sum() > 1000
        press("space")
        wait_until(lambda: frames() > paused_at + 5)
        press("q")
        assert process.wait(PATIENCE_S) == 0
    finally:
        process.kill()
    assert paused_at < len(read_jsonl(tracks)) < 450
