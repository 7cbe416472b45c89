"""`--rotate`, for a camera that is mounted on its side."""

import threading
from contextlib import ExitStack, closing
from http.server import BaseHTTPRequestHandler

import cv2
import numpy as np
import pytest

import edgetrack
from detectors.picture import Picture
from edgetrack.settings import load_settings
from edgetrack.settings.live import StreamSettings
from edgetrack.sources import open_sources
from edgetrack.sources.live.stream import Decoded, Stream
from support.media import difference, scene
from support.servers import walker, web_server, write_clip


def first_frames(sources, **flags):
    with ExitStack() as opened:
        settings = load_settings(flags={"source": list(map(str, sources)), **flags})
        sources = [opened.enter_context(closing(each)) for each in open_sources(settings)]
        frames = [next(each.frames_in_span(threading.Event())) for each in sources]
        assert [each.size for each in sources] == [frame.picture.size for frame in frames]
        return [frame.image for frame in frames]


@pytest.fixture
def clips(tmp_path):
    return [write_clip(tmp_path / f"part{n}.mp4", [scene(0)] * 3) for n in (1, 2)]


def turned(image, degrees):
    return np.rot90(image, -degrees // 90)


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_every_kind_of_source_is_turned_clockwise(tmp_path, clips, degrees):
    class Camera(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + (tmp_path / "a.png").read_bytes())

    cv2.imwrite(str(tmp_path / "a.png"), scene(0))
    with web_server(Camera) as url:
        images = [first_frames([each], rotate=degrees)[0] for each in (url, tmp_path, clips[0])]
    images += first_frames(clips, join=True, rotate=degrees)
    assert all(difference(image, turned(scene(0), degrees)) < 4 for image in images)


def test_each_entry_has_its_own_turn_for_all_that_it_names(tmp_path, clips):
    images = first_frames([tmp_path / "*.mp4", clips[0]], rotate=[90, 0])
    assert [image.shape[:2] for image in images] == [(160, 96), (160, 96), (96, 160)]
    images = first_frames([f"a={clips[0]}", f"b={clips[1]}"], rotate=[0, 270], join=True)
    assert [image.shape[:2] for image in images] == [(96, 160), (160, 96)]


def test_what_cannot_be_right_is_refused(tmp_path, clips):
    with pytest.raises(edgetrack.InputError, match="3 values, and --source 2"):
        first_frames(clips, rotate=[90, 0, 0])
    with pytest.raises(edgetrack.InputError, match="the same for all files that are joined"):
        first_frames(clips, rotate=[90, 0], join=True)
    with pytest.raises(edgetrack.InputError, match=r"--rotate cannot turn.*calibration"):
        first_frames(clips[:1], rotate=180, lidar=str(tmp_path))
    with pytest.raises(edgetrack.InputError, match="2 values"):
        edgetrack.Pipeline(detector="motion", rotate=[90, 90])
    with pytest.raises(edgetrack.InputError, match="does not turn the detections"):
        edgetrack.Pipeline(detector="external", rotate=90)


@pytest.mark.parametrize("how", ["frames", "file", "refine"])
def test_the_detector_and_the_results_have_the_upright_picture(tmp_path, how):
    def find(image):
        x, y, width, height = cv2.boundingRect((image[:, :, 0] > 150).astype(np.uint8))
        return [[x, y, x + width, y + height, 0.9, 0]]

    source = [np.ascontiguousarray(turned(walker(number), 270)) for number in range(25)]
    source = source if how == "frames" else write_clip(tmp_path / "a.mp4", source)
    *_, last = edgetrack.track(source, detector=find, rotate=90, refine=how == "refine")
    assert last.size == (320, 240)
    assert difference(last.image, walker(24)) < 3
    assert last.tracks.boxes[0] == pytest.approx(find(walker(24))[0][:4], abs=4)


def test_a_stream_that_is_rotated_as_its_first_picture_comes_has_the_turned_size():
    measuring, rotated = threading.Event(), threading.Event()

    class Interrupted(Stream):
        def turned(self, picture):
            picture = super().turned(picture)
            measuring.set()
            rotated.wait(0.3)  # runs out if rotating has to wait for this picture
            return picture

    def connect(stream):
        yield Decoded(Picture(walker(0)), 0.0)
        stream.closed.wait()

    with closing(Interrupted("camera", StreamSettings(), connect)) as stream:
        assert measuring.wait(30)
        stream.rotate(90)
        rotated.set()
        stream.require_picture()
        assert stream.size == (320, 240)
