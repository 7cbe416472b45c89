"""The annotated copy's sound, checked by FFmpeg's own tool against a flash in the picture."""

import subprocess

import numpy as np
import pytest

import edgetrack
from support.media import ffmpeg, probe

H264 = ("-c:v", "libx264", "-pix_fmt", "yuv420p")
FLASH_S = 3.0
RATE = 8000


def clip(path, *options, picture=(), sound=(), beep_s=FLASH_S, length_s=4):
    """A flash and a beep, both 3 s in."""
    flash = (
        f"color=black:s=64x48:r=10:d=4,drawbox=c=white:t=fill:enable='between(t,{FLASH_S},3.15)'"
    )
    beep = f"aevalsrc='between(t,{beep_s},{beep_s + 0.2})*0.5*sin(2*PI*800*t)':d={length_s}"
    inputs = [*picture, "-f", "lavfi", "-i", flash, *sound, "-f", "lavfi", "-i", beep]
    ffmpeg(*inputs, *options, path)
    return path


def decoded(path, *options):
    return subprocess.run(
        ["ffmpeg", "-v", "error", "-i", path, *options, "-"], capture_output=True, check=False
    ).stdout


def flashes_and_beeps_s(path):
    light = decoded(
        path, "-vf", "fps=100:start_time=0,scale=2:2", "-pix_fmt", "gray", "-f", "rawvideo"
    )
    sound = decoded(path, "-af", f"aresample={RATE}:async=1:first_pts=0", "-ac", "1", "-f", "f32le")
    bright = np.flatnonzero(np.frombuffer(light, np.uint8)[::4] > 128) / 100
    loud = np.flatnonzero(np.abs(np.frombuffer(sound, np.float32)) > 0.15) / RATE
    return [times[np.diff(times, prepend=-1) > 0.5].tolist() for times in (bright, loud)]


def copied(path, **options):
    copy = path.with_name("copy.mp4")
    plain = dict.fromkeys(("status", "boxes", "labels", "traces", "forecasts"), False)
    for _ in edgetrack.track(path, detector="motion", output=copy, draw=plain, **options):
        pass
    return copy


@pytest.mark.parametrize(
    ("name", "options", "how"),
    [
        ("aac.mp4", H264, {}),
        ("surround.mkv", (*H264, "-c:a", "ac3", "-ac", "6"), {}),
        ("phone.avi", ("-c:a", "pcm_mulaw", "-ar", "8000"), {}),
        ("studio.mov", (*H264, "-c:a", "pcm_s24le", "-ar", "96000", "-ac", "2"), {}),
        ("browser.webm", ("-c:v", "libvpx", "-c:a", "libopus"), {}),
        ("late stamps.ts", (*H264, "-output_ts_offset", "500"), {}),
        ("late sound.mkv", H264, {"sound": ("-itsoffset", "1.5"), "beep_s": 1.5, "length_s": 2}),
        ("early sound.mkv", H264, {"picture": ("-itsoffset", "2"), "beep_s": 5, "length_s": 9}),
        ("gap.mkv", (*H264, "-af", "aselect='not(between(t,1,2))'", "-c:a", "pcm_s16le"), {}),
    ],
)
def test_the_copy_keeps_its_sound_in_step(tmp_path, name, options, how):
    copy = copied(clip(tmp_path / name, *options, **how))
    flashes, beeps = flashes_and_beeps_s(copy)
    assert flashes == [FLASH_S]
    assert beeps == pytest.approx(flashes, abs=0.02)
    assert len(decoded(copy, "-ar", "1000", "-ac", "1", "-f", "u8")) == pytest.approx(4000, abs=130)
    assert float(probe(copy)["duration"]) == pytest.approx(4, abs=0.01)


def test_joined_clips_stay_in_step(tmp_path):
    parts = [clip(tmp_path / f"{n}.ts", *H264, length_s=n).read_bytes() for n in (3.5, 4.3, 4)]
    (tmp_path / "joined.ts").write_bytes(b"".join(parts))
    flashes, beeps = flashes_and_beeps_s(copied(tmp_path / "joined.ts"))
    assert len(flashes) == 3
    assert beeps == pytest.approx(flashes, abs=0.03)


@pytest.mark.parametrize("name", ["seekable.mp4", "seekable.mkv", "broadcast.ts"])
def test_a_part_of_a_file_has_that_parts_sound(tmp_path, name):
    flashes, beeps = flashes_and_beeps_s(
        copied(clip(tmp_path / name, *H264, "-g", "5"), start=2.5, end=3.5)
    )
    assert flashes == [0.5]
    assert beeps == pytest.approx(flashes, abs=0.02)


def test_one_frame_and_damaged_sound_still_make_a_video(tmp_path):
    path = clip(tmp_path / "noisy.mkv", *H264, "-c:a", "aac", "-bsf:a", "noise=amount=20")
    assert probe(copied(path))["nb_read_frames"] == "40"
    assert probe(copied(path, max_frames=1))["nb_read_frames"] == "1"


def test_blur_drops_the_sound(tmp_path):
    copy = copied(clip(tmp_path / "voices.mp4", *H264), blur="object")
    assert probe(copy)["nb_read_frames"] == "40"
    assert decoded(copy, "-f", "u8") == b""
