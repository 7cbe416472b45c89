"""--start and --end."""

import threading
from contextlib import closing

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.settings import load_settings
from edgetrack.sources import open_sources
from edgetrack.sources.video.file import VideoFile
from support.cli import read_jsonl
from support.media import ffmpeg, make_clip, scene

X264 = ("-c:v", "libx264", "-pix_fmt", "yuv420p", "-g", "12")
UNEVEN = ("-vf", "setpts=(N+gt(N\\,30)*7)/10/TB", "-fps_mode", "vfr")


def frames(path, **flags):
    (source,) = open_sources(load_settings(flags={"source": str(path), **flags}))
    with closing(source):
        return list(source.frames_in_span(threading.Event()))


def assert_part_of_the_whole(path, start, end):
    expected = [frame for frame in frames(path) if start <= frame.time < end]
    part = frames(path, start=start, end=end)
    assert [(f.number, f.time) for f in part] == [(f.number, f.time) for f in expected] != []
    assert all(np.array_equal(a.image, b.image) for a, b in zip(part, expected, strict=True))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", X264),
        ("open-gop.mkv", (*X264, "-x264-params", "open-gop=1:bframes=3:b-adapt=0")),
        ("refresh.mp4", (*X264, "-x264-params", "intra-refresh=1")),
        ("uneven.mp4", (*X264, *UNEVEN)),
        ("a.ts", X264),
        ("a.avi", X264),
        ("a.h264", X264),
        ("a.webm", ("-c:v", "libvpx-vp9", "-g", "12", "-deadline", "realtime")),
        ("a.gif", ("-loop", "0")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_part_has_the_frames_numbers_and_times_of_the_whole(tmp_path, name, options):
    clip = make_clip(tmp_path / name, *options, frames=90, height=80, width=64)
    for start, end in ((0.25, 1), (4.8, 5.5), (5.95, 99)):
        assert_part_of_the_whole(clip, start, end)


def test_edited_and_joined_videos(tmp_path):
    clip = make_clip(tmp_path / "a.mp4", *X264, frames=90, height=80, width=64)
    ffmpeg("-ss", 0.5, "-i", clip, "-c", "copy", tmp_path / "edited.mp4")
    assert_part_of_the_whole(tmp_path / "edited.mp4", 5, 6)
    ffmpeg("-i", clip, "-c", "copy", joined := tmp_path / "joined.ts")
    joined.write_bytes(joined.read_bytes() * 2)
    assert_part_of_the_whole(joined, 14, 15)


def test_what_comes_before_is_not_decoded(tmp_path, monkeypatch):
    clip, decoded, real = make_clip(tmp_path / "a.mp4", *X264, frames=200), [], VideoFile._decoded

    def counted(*arguments, **options):
        return (decoded.append(1) or each for each in real(*arguments, **options))

    monkeypatch.setattr(VideoFile, "_decoded", counted)
    assert [frame.number for frame in frames(clip, start="0:18", end=18.2)] == [181, 182]
    assert len(decoded) < 20


@pytest.fixture
def images(tmp_path):
    for number in range(30):
        cv2.imwrite(str(tmp_path / f"{number}.png"), scene(number))
    return tmp_path


def test_events_keep_their_time_of_day_and_a_part_is_a_run_of_its_own(images):
    def first_event(**span):
        options = {"fps": 10, "start_time": "1970-01-02T00:00Z", "events": images / "e.jsonl"}
        results = list(edgetrack.track(images, detector="motion", **options, **span))
        return read_jsonl(images / "e.jsonl")[0], [result.frame for result in results]

    (whole, _), (part, numbers) = first_event(), first_event(start=1, end=2.5)
    assert numbers == list(range(11, 26))
    assert part["utc"].startswith(f"1970-01-02T00:00:{part['time']:04.1f}")
    assert part["run"] != whole["run"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"start": 3}, r"no frame from --start 3 on\. It lasts 3 s"),
        ({"start": 1.01, "end": 1.02}, "no frame from --start 1.01 to --end 1.02"),
        ({"start": 2, "end": 2}, "--end must come after --start"),
        ({"start": -1}, "start"),
        ({"end": "soon"}, "seconds"),
    ],
)
def test_an_empty_part_is_refused(images, flags, words):
    with pytest.raises(edgetrack.InputError, match=words):
        frames(images, fps=10, **flags)


def test_frames_from_memory_take_no_span():
    with pytest.raises(edgetrack.InputError, match="start"):
        edgetrack.Pipeline(detector="motion", start=1)
