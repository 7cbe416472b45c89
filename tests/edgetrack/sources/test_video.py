import os
import shutil
from contextlib import closing, suppress

import av
import numpy as np
import pytest

from edgetrack import InputError, track
from edgetrack.sources.video.file import VideoFile
from support.media import difference, ffmpeg, make_clip, read_frames, scene

H264 = ("-c:v", "libx264", "-crf", "8")


def hdr(curve):
    """By zimg, with white where ITU-R BT.2408 puts it."""
    convert = f"zscale=tin=bt709:pin=bt709:t={curve}:p=bt2020:m=bt2020nc:r=tv:npl=203"
    tags = ("-color_trc", curve, "-color_primaries", "bt2020", "-colorspace", "bt2020nc")
    return (*H264, "-vf", f"format=gbrp,{convert},format=yuv420p10le", *tags)


FORMS = {
    "h264.mp4": (*H264, "-pix_fmt", "yuv420p"),
    "hevc.mov": ("-c:v", "libx265", "-x265-params", "crf=8:log-level=none", "-pix_fmt", "yuv420p"),
    "ten-bit.mkv": (*H264, "-pix_fmt", "yuv420p10le"),
    "bt709.mp4": (*H264, "-vf", "scale=out_color_matrix=bt709", "-colorspace", "bt709"),
    "full-range.mp4": (*H264, "-pix_fmt", "yuvj420p"),
    "full-range-bt709.mkv": (
        *("-c:v", "ffv1", "-vf", "scale=out_color_matrix=bt709:out_range=pc"),
        *("-pix_fmt", "yuv420p10le", "-colorspace", "bt709", "-color_range", "pc"),
    ),
    "b-frames.avi": (*H264, "-pix_fmt", "yuv420p", "-bf", "3"),
    "late-start.ts": (*H264, "-pix_fmt", "yuv420p", "-output_ts_offset", "100"),
    "screen.webm": ("-c:v", "libvpx-vp9", "-lossless", "1"),
    "alpha.mov": ("-c:v", "png", "-pix_fmt", "rgba"),
    "anamorphic.mp4": (*H264, "-vf", "scale=80:96,setsar=2"),
    "bare.h264": (*H264, "-pix_fmt", "yuv420p"),
    "interlaced.mp4": (*H264, "-pix_fmt", "yuv420p", "-flags", "+ildct"),
    "odd-colour-tag.mkv": (*H264, "-pix_fmt", "yuv420p", "-colorspace", "ycgco"),
    "longer-sound.wmv": ("-f", "lavfi", "-i", "sine=d=4", "-q:v", "2"),
    "animated.webp": ("-c:v", "libwebp_anim", "-lossless", "1"),
    "animated.png": ("-f", "apng"),
    "hlg.mov": hdr("arib-std-b67"),
    "pq.mp4": hdr("smpte2084"),
    "preview-first.mkv": (
        *("-filter_complex", "split[a][main];[a]scale=32:16[small]"),
        *("-map", "[small]", "-map", "[main]", "-disposition:v:0", "0", "-disposition:v:1", "0"),
        *H264,
    ),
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


@pytest.mark.parametrize("name", ["v.mp4", "v.mkv", "b-frames.avi"])
def test_variable_and_fractional_rates_keep_their_times_and_their_usual_rate(tmp_path, name):
    uneven = ("-vf", "select='not(between(n,5,9))'", "-fps_mode", "vfr")
    clip = make_clip(tmp_path / name, *H264, *uneven, rate="30000/1001")
    times = [frame.time for frame in read_frames(clip)]
    expected = [n * 1001 / 30000 for n in range(20) if not 5 <= n <= 9]
    assert times == pytest.approx(expected, abs=1e-3)
    with closing(VideoFile(clip)) as video:
        assert video.frame_rate == pytest.approx(29.97, abs=0.1)


def test_interlaced_motion_has_no_combs(tmp_path):
    fields = ("-vf", "interlace=lowpass=off", "-flags", "+ildct", "-pix_fmt", "yuv444p")
    frames = read_frames(make_clip(tmp_path / "tv.mkv", *H264, *fields, rate="50"))
    assert [frame.time for frame in frames] == pytest.approx(np.arange(10) / 25)
    for index, frame in enumerate(frames[1:-1], 1):
        assert np.abs(frame.image[44:68].astype(int) - scene(2 * index)[44:68]).max() < 50


def test_thermal_video_is_stretched(tmp_path):
    narrow = ("-vf", "format=gray16le,lut=c0=7000+val/100", "-c:v", "ffv1")
    image = read_frames(make_clip(tmp_path / "thermal.mkv", *narrow))[0].image
    assert (image.min(), image.max()) == (0, 255)


def test_odd_sizes(tmp_path):
    clip = make_clip(
        tmp_path / "odd.mkv", "-c:v", "ffv1", "-pix_fmt", "yuv420p", height=97, width=161
    )
    assert difference(read_frames(clip)[3].image, scene(3, 97, 161)) < 4


@pytest.mark.parametrize(
    "change",
    [(), ("-output_ts_offset", "5000"), ("-s", "320x192"), ("-vf", "scale=80:96,setsar=2")],
)
def test_time_and_size_go_on_across_joined_clips(tmp_path, change):
    parts = [make_clip(tmp_path / "part.ts", *H264, *more).read_bytes() for more in ((), change)]
    (tmp_path / "joined.ts").write_bytes(b"".join(parts))
    frames = read_frames(tmp_path / "joined.ts")
    assert [frame.time for frame in frames] == pytest.approx(np.arange(40) / 10, abs=1e-3)
    assert max(difference(frame.image, scene(i % 20)) for i, frame in enumerate(frames)) < 3.5


@pytest.mark.parametrize("name", ["a.ts", "a.avi", "a.mkv", "a.mp4", "a.gif", "a.tiff", "a.png"])
def test_random_damage_gives_frames_in_order_or_a_refusal(tmp_path, name):
    options = ("-frames:v", "1") if name.endswith(("tiff", "png")) else ("-bf", "2")
    whole = np.fromfile(make_clip(tmp_path / name, *options, frames=8), np.uint8)
    random, read = np.random.default_rng(0), 0
    for _ in range(30):
        damaged = whole.copy()
        damaged[random.integers(len(whole), size=2)] = random.integers(256, size=2)
        damaged.tofile(tmp_path / name)
        with suppress(InputError):
            times = [frame.time for frame in read_frames(tmp_path / name)]
            assert times == sorted(set(times))
            read += 1
    assert read or name == "a.png"  # which has checksums


def test_a_name_that_is_not_utf8_can_be_shown(tmp_path):
    clip = make_clip(tmp_path / os.fsdecode(b"caf\xe9.mp4"))
    assert next(track(clip, detector="motion")).source == "caf?"


@pytest.mark.parametrize("name", ["a.avi", "a.mkv", "a.mp4"])
def test_metadata_that_is_not_utf8_is_no_obstacle(tmp_path, name):
    tags = ("-metadata", "title=cafe-noir", "-metadata:s:v", "title=cafe-noir")
    clip = make_clip(tmp_path / name, *H264, *tags)
    assert b"cafe-noir" in clip.read_bytes()
    clip.write_bytes(clip.read_bytes().replace(b"cafe-noir", b"caf\xe9-\xff\xfeir"))
    assert len(read_frames(clip)) == 20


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
        ("notes.nfo", b"some words\n" * 500, "no video|cannot be decoded"),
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
