import shutil

import av
import numpy as np
import pytest

from edgetrack import InputError
from support.media import difference, ffmpeg, make_clip, read_frames, scene

H264 = ("-c:v", "libx264", "-crf", "8")
FORMS = {
    "h264.mp4": (*H264, "-pix_fmt", "yuv420p"),
    "hevc.mov": ("-c:v", "libx265", "-x265-params", "crf=8:log-level=none", "-pix_fmt", "yuv420p"),
    "ten-bit.mkv": (*H264, "-pix_fmt", "yuv420p10le"),
    "bt709.mp4": (*H264, "-vf", "scale=out_color_matrix=bt709", "-colorspace", "bt709"),
    "full-range.mp4": (*H264, "-pix_fmt", "yuvj420p"),
    "b-frames.avi": (*H264, "-pix_fmt", "yuv420p", "-bf", "3"),
    "late-start.ts": (*H264, "-pix_fmt", "yuv420p", "-output_ts_offset", "100"),
    "screen.webm": ("-c:v", "libvpx-vp9", "-lossless", "1"),
    "alpha.mov": ("-c:v", "png", "-pix_fmt", "rgba"),
    "anamorphic.mp4": (*H264, "-vf", "scale=80:96,setsar=2"),
    "café [1] 50% a:b.mp4": H264,
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_frames_at_the_same_times(tmp_path, caplog, name):
    frames = read_frames(make_clip(tmp_path / name, *FORMS[name]))
    assert [frame.number for frame in frames] == list(range(1, 21))
    assert [frame.time for frame in frames] == pytest.approx(np.arange(20) / 10, abs=1e-3)
    assert max(difference(frame.image, scene(i)) for i, frame in enumerate(frames)) < 3.5
    assert frames[0].image[56, 20].tolist() == pytest.approx([40, 40, 220], abs=6)
    assert not caplog.records


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_rotation_tags_turn_the_picture_as_ffmpeg_shows_it(tmp_path, degrees):
    tagged, shown = tmp_path / "phone.mp4", tmp_path / "shown.mkv"
    ffmpeg("-i", make_clip(tmp_path / "a.mp4"), "-c", "copy", tagged)
    turn = {90: (0, 1, -1, 0), 180: (-1, 0, 0, -1), 270: (0, -1, 1, 0)}[degrees]
    set_display_matrix(tagged, *turn)
    ffmpeg("-i", tagged, "-c:v", "ffv1", shown)
    ours, theirs = read_frames(tagged)[5].image, read_frames(shown)[5].image
    assert difference(ours, theirs) < 1
    assert difference(ours, np.rot90(scene(5), -degrees // 90)) < 3


def test_a_mirrored_clip_is_mirrored(tmp_path):
    clip = make_clip(tmp_path / "selfie.mp4")
    set_display_matrix(clip, -1, 0, 0, 1)
    assert difference(read_frames(clip)[5].image, scene(5)[:, ::-1]) < 3


def set_display_matrix(path, a, b, c, d):
    data = bytearray(path.read_bytes())
    start = data.rindex(b"tkhd") + 44
    matrix = np.array([a << 16, b << 16, 0, c << 16, d << 16, 0, 0, 0, 1 << 30], ">i4")
    data[start : start + 36] = matrix.tobytes()
    path.write_bytes(data)


def test_variable_and_fractional_rates_keep_their_times(tmp_path):
    uneven = ("-vf", "select='not(between(n,5,9))'", "-fps_mode", "vfr")
    frames = read_frames(make_clip(tmp_path / "v.mp4", *H264, *uneven, rate="30000/1001"))
    expected = [n * 1001 / 30000 for n in range(20) if not 5 <= n <= 9]
    assert [frame.time for frame in frames] == pytest.approx(expected, abs=1e-4)


def test_odd_sizes(tmp_path):
    clip = make_clip(
        tmp_path / "odd.mkv", "-c:v", "ffv1", "-pix_fmt", "yuv420p", height=97, width=161
    )
    assert difference(read_frames(clip)[3].image, scene(3, 97, 161)) < 4


def test_time_goes_on_across_joined_clips(tmp_path):
    part = make_clip(tmp_path / "part.ts").read_bytes()
    (tmp_path / "joined.ts").write_bytes(part + part)
    times = [frame.time for frame in read_frames(tmp_path / "joined.ts")]
    assert times == pytest.approx(np.arange(40) / 10, abs=1e-3)


def test_a_wrong_frame_count_loses_nothing(tmp_path):
    clip = make_clip(tmp_path / "a.avi", "-c:v", "mjpeg")
    data = bytearray(clip.read_bytes())
    start = data.index(b"strh") + 40
    data[start : start + 4] = (5).to_bytes(4, "little")
    clip.write_bytes(data)
    with av.open(clip) as container:
        assert container.streams.video[0].frames == 5
    assert len(read_frames(clip)) == 20


@pytest.mark.parametrize("name", ["cut.mp4", "cut.mkv", "cut.avi"])
def test_a_video_cut_short_gives_what_decodes_and_a_warning(tmp_path, caplog, name):
    clip = make_clip(tmp_path / name, "-c:v", "mjpeg", "-movflags", "faststart", frames=60)
    clip.write_bytes(clip.read_bytes()[: clip.stat().st_size * 6 // 10])
    assert 20 < len(read_frames(clip)) < 45
    assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("empty.mp4", b"", "is empty"),
        ("noise.mp4", bytes(range(256)) * 40, "cannot be decoded"),
        ("notes.txt", b"some words\n" * 500, "no video|cannot be decoded"),
    ],
)
def test_what_is_no_video_is_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_frames(tmp_path / name)


def test_sound_alone_is_refused(tmp_path):
    ffmpeg("-f", "lavfi", "-i", "sine=d=0.2", tmp_path / "a.m4a")
    with pytest.raises(InputError, match="holds no video"):
        read_frames(shutil.move(tmp_path / "a.m4a", tmp_path / "a.mp4"))


def test_an_enormous_frame_is_refused_before_it_is_decoded(tmp_path):
    (tmp_path / "big.y4m").write_bytes(b"YUV4MPEG2 W12000 H12000 F10:1 C420\nFRAME\n")
    with pytest.raises(InputError, match="over the limit"):
        read_frames(tmp_path / "big.y4m")
