"""Dahua's .dav files, in which FFmpeg puts the first frame of each second on that second."""

import struct
from datetime import datetime, timedelta
from fractions import Fraction

import av
import numpy as np
import pytest

import edgetrack
from support.media import difference, read_frames, scene

NOON = datetime(2026, 3, 2, 12)


def write_dav(path, times_s, fps, first=0):
    """`times_s` are the frames' true times, from noon."""
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt = 160, 96, "yuv420p"
    encoder.time_base = Fraction(1, 25)
    encoder.options = {"tune": "zerolatency", "preset": "ultrafast", "g": "10", "threads": "1"}
    with path.open("wb") as file:
        for number, time_s in enumerate(times_s, first):
            frame = av.VideoFrame.from_ndarray(scene(number), "bgr24").reformat(format="yuv420p")
            frame.pts = number
            (packet,) = encoder.encode(frame)
            at = NOON + timedelta(seconds=int(time_s))
            date = (at.year - 2000) << 26 | at.month << 22 | at.day << 17 | at.hour << 12
            date |= at.minute << 6 | at.second
            extra = bytes([0x80, 0, 160 // 8, 96 // 8, 0x81, 0, 8, round(fps)])
            length, millis = 24 + len(extra) + packet.size + 8, round(1000 * time_s) % 65536
            kind = 0xFD if packet.is_keyframe else 0xFC
            head = struct.pack("<BxxxIIIHBx", kind, number, length, date, millis, len(extra))
            file.write(b"DHAV" + head + extra + bytes(packet) + b"dhav" + struct.pack("<I", length))
    return path


@pytest.mark.parametrize(
    ("fps", "phase_s"), [(25, 0), (25, 0.61), (25, 0.97), (30, 0.3), (12.5, 0.7), (7.5, 0.2)]
)
def test_steady_frames_get_steady_times(tmp_path, caplog, fps, phase_s):
    true = np.arange(round(5 * fps)) / fps
    frames = read_frames(write_dav(tmp_path / "a.dav", phase_s + true, fps))
    assert [frame.time for frame in frames] == pytest.approx(true, abs=0.2 / fps)
    assert np.diff([frame.time for frame in frames]) == pytest.approx(1 / fps, rel=0.07)
    assert not caplog.records


def test_a_pause_in_the_recording_stays(tmp_path):
    true = np.r_[np.arange(50), np.arange(140, 190)] / 25
    frames = read_frames(write_dav(tmp_path / "a.dav", 0.6 + true, 25))
    assert [frame.time for frame in frames] == pytest.approx(true, abs=0.01)


@pytest.mark.parametrize("start", [0.2, 3])
def test_start_lands_on_the_right_frame(tmp_path, start):
    clip = write_dav(tmp_path / "a.dav", 0.61 + np.arange(150) / 25, 25)
    (result,) = edgetrack.track(clip, detector="motion", start=start, max_frames=1)
    assert (result.frame, result.time) == (start * 25 + 1, pytest.approx(start))
    shown = min(range(-5, 6), key=lambda off: difference(result.image, scene(result.frame + off)))
    assert shown == -1


def test_joined_exports_lose_no_frame(tmp_path):
    for piece in range(2):
        times_s = 0.61 + np.arange(55 * piece, 55 * piece + 55) / 25
        write_dav(tmp_path / f"part{piece}.dav", times_s, 25, first=55 * piece)
    frames = read_frames(tmp_path / "*.dav", join=True)
    assert [frame.time for frame in frames] == pytest.approx(np.arange(110) / 25, abs=0.002)
