import threading
import time
from contextlib import closing
from itertools import islice

import cv2
import pytest

from edgetrack import InputError
from edgetrack.settings import load_settings
from edgetrack.sources import open_source
from edgetrack.sources.live import capture
from support.media import scene
from support.servers import until


class FakeCamera:
    """Gives `frames` pictures, then fails, or with `hangs` waits for that event. None is absent."""

    def __init__(self, frames, hangs=None):
        self.left, self.hangs, self.properties, self.released = frames, hangs, {}, False

    def isOpened(self):
        return self.left is not None

    def grab(self):
        time.sleep(0.01)
        self.left -= 1
        if self.left < 0 and self.hangs:
            self.hangs.wait()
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
    """Each opening of the device meets the next of `cameras`."""
    monkeypatch.setattr(capture, "_WEBCAM_RETRY_S", 0.01)
    monkeypatch.setattr(capture, "CLOSING_S", 0.2)

    def plug(*cameras, **flags):
        waiting = iter(cameras)
        monkeypatch.setattr(cv2, "VideoCapture", lambda *_: next(waiting, FakeCamera(None)))
        return closing(open_source("0", load_settings(flags=flags)))

    return plug


def test_frames_are_bgr_and_stamped_by_the_clock(plug_in):
    with plug_in(FakeCamera(10**6), camera={"width": 160, "height": 96, "fps": 15}) as source:
        frames = list(islice(source.frames(threading.Event()), 3))
    assert (source.live, source.size, source.frame_rate) == (True, (96, 160), 15)
    assert [frame.image.shape for frame in frames] == [(96, 160, 3)] * 3
    assert 0 == frames[0].time < frames[1].time < frames[2].time


def test_a_busy_camera_is_refused_and_released(plug_in):
    with pytest.raises(InputError, match="busy"):
        plug_in(camera := FakeCamera(0))
    assert camera.released


@pytest.mark.parametrize("hangs", [False, True])
def test_a_camera_that_fails_or_hangs_is_opened_again_when_it_is_back(plug_in, hangs):
    freed = threading.Event()
    first, again = FakeCamera(20, freed if hangs else None), FakeCamera(10**6)
    with plug_in(first, FakeCamera(None), again, stream={"read_timeout_s": 2}) as source:
        frame = next(frame for frame in source.frames(threading.Event()) if frame.breaks)
        assert (source.connected, source.reconnections) == (True, 1)
    assert frame.time > 0.5  # two pauses, in which no frame was invented
    assert frame.number <= 20 + 10**6 - again.left
    freed.set()
    until(lambda: first.released and again.released)


@pytest.mark.parametrize("device", ["9" * 30, "/dev/v4l/by-id/absent", "/dev/videos"])
def test_what_names_no_camera_is_refused(device):
    with pytest.raises(InputError, match="no camera"):
        open_source(device, load_settings())
