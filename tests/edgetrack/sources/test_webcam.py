import threading
from itertools import islice

import cv2
import pytest

from edgetrack import InputError
from edgetrack.settings.model import CameraSettings
from edgetrack.sources.live import webcam
from support.media import scene


class FakeCamera:
    def __init__(self, frames):
        self.left, self.properties, self.released = frames, {}, False

    def isOpened(self):
        return True

    def grab(self):
        self.left -= 1
        return self.left >= 0

    def retrieve(self):
        return True, scene(0)[:, :, 0]

    def get(self, key):
        return self.properties.get(key, 0)

    def set(self, key, value):
        self.properties[key] = value

    def release(self):
        self.released = True


@pytest.fixture
def plug_in(monkeypatch):
    monkeypatch.setattr(webcam, "_PATIENCE_S", 0.01)

    def plug(frames):
        camera = FakeCamera(frames)
        monkeypatch.setattr(cv2, "VideoCapture", lambda *_: camera)
        return camera

    return plug


def test_frames_are_bgr_and_stamped_by_the_clock(plug_in):
    plug_in(10)
    source = webcam.Webcam("0", CameraSettings(width=160, height=96, fps=15))
    frames = list(islice(source.frames(threading.Event()), 3))
    assert (source.live, source.size, source.frame_rate) == (True, (96, 160), 15)
    assert [frame.image.shape for frame in frames] == [(96, 160, 3)] * 3
    assert 0 == frames[0].time < frames[1].time < frames[2].time


def test_a_busy_camera_is_refused_and_released(plug_in):
    camera = plug_in(0)
    with pytest.raises(InputError, match="busy"):
        webcam.Webcam("0", CameraSettings())
    assert camera.released


def test_an_unplugged_camera_ends_the_run_with_an_error(plug_in):
    plug_in(3)
    with pytest.raises(OSError, match="stopped giving pictures"):
        list(webcam.Webcam("0", CameraSettings()).frames(threading.Event()))
