import logging
import os
import shutil
import threading
import time
from contextlib import closing
from datetime import datetime, timezone
from itertools import pairwise
from pathlib import Path

import av
import numpy as np
import pytest

import edgetrack
from edgetrack import InputError
from edgetrack.outputs.history import History, Query
from edgetrack.settings import load_settings
from edgetrack.sources import open_sources
from edgetrack.sources.joined import source as joined
from edgetrack.sources.joined.names import time_in_name
from support.media import ffmpeg, make_clip

RATE = 10
EIGHT = datetime(2026, 3, 2, 8, tzinfo=timezone.utc).timestamp()


@pytest.fixture(autouse=True)
def zone():
    def use(name):
        os.environ["TZ"] = name
        time.tzset()

    before = os.environ.get("TZ")
    use("UTC")
    yield use
    os.environ.pop("TZ")
    os.environ.update({} if before is None else {"TZ": before})
    time.tzset()


def piece(path, start_s, length_s=3, created_s=None, rate=RATE, size=32, stamp_s=0):
    """A part of a recording whose brightness tells the time. `created_s` counts from 8:00."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as file:
        if created_s is not None:
            moment = datetime.fromtimestamp(EIGHT + created_s, timezone.utc)
            file.metadata["creation_time"] = moment.isoformat()
        stream = file.add_stream("libx264", rate, {"qp": "0"}, width=size, height=size)
        for number in range(round(length_s * rate)):
            planes = np.full((size * 3 // 2, size), 128, np.uint8)
            planes[:size] = 16 + round(RATE * (start_s + number / rate)) % 220
            frame = av.VideoFrame.from_ndarray(planes, format="yuv420p")
            frame.pts = round(stamp_s * rate) + number
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def opened(*sources, join=True, **flags):
    flags |= {"source": list(map(str, sources)), "join": join}
    return open_sources(load_settings(flags=flags))


def read(*sources, **flags):
    (source,) = opened(*sources, **flags)
    with closing(source):
        return source, list(source.frames_in_span(threading.Event()))


def timing(frames):
    return [(frame.number, frame.time) for frame in frames]


def assert_plays(frames, *stretches_s):
    """Each stretch plays once, at its own time, with a break before the next."""
    ticks = [range(round(RATE * start), round(RATE * end)) for start, end in stretches_s]
    wanted = [(tick, breaks) for breaks, stretch in enumerate(ticks) for tick in stretch]
    assert [(round(RATE * frame.time), frame.breaks) for frame in frames] == wanted
    shown = [round(frame.image.mean() * 219 / 255) for frame in frames]
    assert np.abs(np.subtract(shown, [tick % 220 for tick, _ in wanted])).max() <= 1
    assert [frame.number for frame in frames] == list(range(1, len(frames) + 1))


def cut_up(folder, ending, *codec, rate="10"):
    """A clip, and its pieces: `0-part*` have timestamps that run on, and `1-part*` reset them."""
    whole = make_clip(folder / f"whole.{ending}", *codec, "-g", "23", frames=100, rate=rate)
    cut = "-c", "copy", "-f", "segment", "-segment_time", "0.1", "-segment_start_number", "8"
    outputs = [(*cut, "-reset_timestamps", n, folder / f"{n}-part%d.{ending}") for n in "01"]
    ffmpeg("-i", whole, *outputs[0], *outputs[1])
    return whole


@pytest.mark.parametrize("rate", ["10", "30000/1001"])
@pytest.mark.parametrize(
    ("ending", "b_frames"), [("mp4", 2), ("mkv", 2), ("ts", 2), ("avi", 2), ("avi", 0)]
)
def test_pieces_give_the_frames_of_the_uncut_file(tmp_path, caplog, ending, b_frames, rate):
    codec = "-c:v", "libx264", "-pix_fmt", "yuv420p", "-bf", b_frames, "-sc_threshold", "0"
    whole = cut_up(tmp_path, ending, *codec, rate=rate)
    _, wanted = read(whole, join=False)
    for reset in "01":
        source, frames = read(tmp_path / f"{reset}-part*")
        assert timing(frames) == timing(wanted), reset
        assert all(np.array_equal(a.image, b.image) for a, b in zip(frames, wanted, strict=True))
        assert (source.frame_count, frames[-1].breaks) == (100, 0)
        assert source.length_s == pytest.approx(100 / source.frame_rate, abs=2e-3)
        _, part = read(tmp_path / f"{reset}-part*", start=wanted[50].time, end=wanted[75].time)
        assert timing(part) == timing(wanted[50:75])
    assert all(record.levelno < logging.WARNING for record in caplog.records)


@pytest.mark.parametrize("ending", ["ts", "mp4"])
def test_frames_lost_to_an_open_gop_do_not_shift_the_others(tmp_path, ending):
    whole = cut_up(tmp_path, ending, "-c:v", "mpeg2video", "-bf", "2", rate="25")
    wanted = timing(read(whole, join=False)[1])
    for reset in "01":
        found = timing(read(tmp_path / f"{reset}-part*")[1])
        assert set(found) < set(wanted) and found[-1] == wanted[-1]


@pytest.mark.parametrize(
    "name",
    [
        "20260302_080000",
        "gate 2026-03-02 08.00.00",
        "2026_0302_080000_017F",
        "ch01_20260302080000_20260302081000",
        "NO20260302-080000-000123",
        "260302_080000",
        "2026-03-02T09-00-00+0100",
        "Recording 2026-03-02 at 8.00.00 AM",
        "2026-03-02/08/00.00",
        "2026-03-02_0800",
        f"cam2-{EIGHT:.0f}",
        f"{EIGHT:.0f}000",
    ],
)
def test_times_in_names(name):
    assert time_in_name(Path(f"/videos/{name}.mp4")).moment.timestamp() == EIGHT


@pytest.mark.parametrize("name", ["GH010123", "00001234", "20261345_080000", "20260302_080000/7"])
def test_other_numbers_are_no_times(name):
    assert time_in_name(Path(f"/videos/{name}.mp4")) is None


@pytest.mark.parametrize(
    ("names", "created_s", "start_s"),
    [
        (["p9", "p10", "p11"], [None] * 3, None),
        (["p9", "p10", "p11"], [0, 0, 0], 0),
        (["p9", "p10", "p11"], [901, 900, 901], 901),  # the times of a copy
        (["GOPR0007", "GP010007", "GOPR0008"], [None] * 3, None),
        (["GH010007", "GH020007", "GH010008"], [0, 0, 9], 0),
        (["zebra", "mouse", "ant"], [0, 3, 9], 0),
        (["p1", "p2", "p3"], [3, 9, 11], 0),  # the times of the ends
        (["20260302_080000", "20260302_080004", "20260302_080009"], [None] * 3, 0),
        (["20260302_080000_1", "20260302_080000_2", "20260302_080000_3"], [None] * 3, 0),
        (["20260302_080000", "20260302_080003", "20260302_080009"], [990, 960, 930], 0),
        (["20260302_0001", "20260302_0002", "20260302_0003"], [None] * 3, None),
    ],
)
def test_order_and_time_of_day(tmp_path, names, created_s, start_s):
    for name, created, part in zip(names, created_s, [(0, 3), (3, 6), (9, 2)], strict=True):
        piece(tmp_path / f"{name}.mp4", *part, created)
    source, frames = read(tmp_path)
    assert_plays(frames, (0, 11))
    assert source.created_s == (None if start_s is None else EIGHT + start_s)


@pytest.mark.parametrize("seed", range(3))
def test_rounded_times_make_no_gap_and_a_missing_piece_does(tmp_path, seed):
    random = np.random.default_rng(seed)
    cuts, phase = np.cumsum([0, *random.integers(26, 40, 5)]) / RATE, random.random()
    for number, (start, end) in enumerate(pairwise(cuts)):
        piece(tmp_path / f"{number}.mp4", start, end - start, int(start + phase))
    assert_plays(read(tmp_path)[1], (0, cuts[-1]))
    (tmp_path / "2.mp4").unlink()
    frames = read(tmp_path)[1]
    after = next(frame for frame in frames if frame.breaks)
    assert abs(after.time - cuts[3]) < 1
    assert (after.number, frames[-1].breaks) == (round(RATE * cuts[2]) + 1, 1)


@pytest.mark.parametrize("evidence", ["name", "creation", "timestamps"])
def test_a_gap_is_kept_and_an_overlap_plays_once(tmp_path, evidence):
    for number, start in enumerate([0, 4, 6, 15]):
        name = f"20260302_0800{start:02}" if evidence == "name" else number
        created, stamp = start if evidence == "creation" else None, evidence == "timestamps"
        piece(tmp_path / f"{name}.mkv", start, 4, created, stamp_s=start * stamp)
    source, frames = read(tmp_path)
    assert_plays(frames, (0, 10), (15, 19))
    assert (source.frame_count, source.length_s, source.count_in_span) == (140, 19, 140)
    assert timing(read(tmp_path, start=7, end=16)[1]) == timing(frames[70:110])


def test_a_dash_cam_repeats_a_second_at_every_cut(tmp_path):
    for start in (0, 3, 6, 9):
        piece(tmp_path / f"2026_0302_0800{start:02}.mp4", start, 4)
    assert_plays(read(tmp_path)[1], (0, 13))


def test_names_are_read_in_the_local_zone(tmp_path, zone, caplog):
    zone("CET-1CEST,M3.5.0,M10.5.0/3")
    caplog.set_level(logging.INFO)
    for folder, hour in (("changes", 3), ("stays", 2)):  # the clocks go forward at 2:00
        piece(tmp_path / folder / "20260329_015957.mp4", 0)
        piece(tmp_path / folder / f"20260329_0{hour}0000.mp4", 3)
        source, frames = read(tmp_path / folder)
        assert_plays(frames, (0, 6))
        assert source.created_s == datetime(2026, 3, 29, 0, 59, 57, 0, timezone.utc).timestamp()
    assert "time zone (CET)" in caplog.text


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"left": None, "right": None}, "ambiguous"),
        ({"left": 0, "right": 0}, "ambiguous"),
        ({"20260302_080000_F": None, "20260302_080000_R": None}, "ambiguous"),
        ({"cam1_001": None, "cam2_001": None}, "ambiguous"),
        ({"p1": 3, "p2": 0}, "by name"),
    ],
)
def test_an_unclear_order_is_refused_and_a_list_settles_it(tmp_path, files, cause):
    for start, (name, created) in zip((0, 3), files.items(), strict=True):
        piece(tmp_path / f"{name}.mp4", start, 3, created)
    with pytest.raises(InputError, match=cause) as error:
        opened(tmp_path / "*.mp4")
    assert all(name in str(error.value) for name in [*files, ".txt"])
    (tmp_path / "day.txt").write_text("\n".join(f"{name}.mp4" for name in files))
    source, frames = read(tmp_path / "day.txt")
    assert_plays(frames, (0, 6))
    assert source.name == "day"


@pytest.mark.parametrize("names", ["front_{}0 rear_{}1", "{}0_ch1 {}0_ch2 {}3_ch1 {}3_ch2"])
def test_two_cameras_are_refused_unless_each_has_a_name(tmp_path, names):
    paths = [piece(tmp_path / f"{name.format('20260302_08000')}.mp4", 0) for name in names.split()]
    with pytest.raises(InputError, match="NAME=PATTERN"):
        opened(tmp_path)
    sources = opened(*(f"{'ab'[place % 2]}={path}" for place, path in enumerate(paths)))
    assert [source.name for source in sources] == ["a", "b"]


@pytest.mark.parametrize("dated", [False, True])
def test_the_hour_that_comes_twice_needs_creation_times(tmp_path, zone, dated):
    zone("CET-1CEST,M3.5.0,M10.5.0/3")
    for name, start in (("023001", 0), ("023000", 3599)):
        piece(tmp_path / f"20261025_{name}.mp4", start, 3, start if dated else None)
    if dated:
        assert_plays(read(tmp_path)[1], (0, 3), (3599, 3602))
    else:
        with pytest.raises(InputError, match="ambiguous"):
            opened(tmp_path)


@pytest.mark.parametrize("second", [2, 3])
def test_a_skipped_number_without_times_is_only_noted(tmp_path, caplog, second):
    piece(tmp_path / "1.mp4", 0)
    piece(tmp_path / f"{second}.mp4", 3)
    assert_plays(read(tmp_path)[1], (0, 6))
    assert ("may be missing" in caplog.text) == (second == 3)


def test_plain_sources_are_sorted_if_they_can_be(tmp_path):
    paths = [piece(tmp_path / f"gate_{n}.mp4", start) for n, start in ((10, 3), (9, 0))]
    source, frames = read(*paths, paths[0])
    assert_plays(frames, (0, 6))
    assert source.name == "gate"
    assert_plays(read(piece(tmp_path / "b.mp4", 0), piece(tmp_path / "a.mp4", 3))[1], (0, 6))


@pytest.mark.parametrize("dated", [False, True])
def test_a_damaged_piece_is_a_gap(tmp_path, caplog, dated):
    paths = [piece(tmp_path / f"{n}.mp4", 3 * n, 3, 3 * n if dated else None) for n in range(3)]
    digest = read(tmp_path)[0].digest
    paths[1].write_bytes(paths[1].read_bytes()[:300])
    source, frames = read(tmp_path)
    assert_plays(frames, (0, 3), (6, 9))
    assert "1.mp4" in caplog.text
    assert read(tmp_path)[0].digest == source.digest != digest
    assert all(map(source.reads, paths)) and not source.reads(tmp_path / "out.mp4")
    for path in paths:
        path.write_bytes(b"")
    with pytest.raises(InputError, match="None of the 3 files"):
        opened(tmp_path)


def test_a_piece_that_is_cut_short_leaves_a_gap(tmp_path):
    first = piece(tmp_path / "1.mkv", 0, 12)
    piece(tmp_path / "2.mkv", 12)
    first.write_bytes(first.read_bytes()[: first.stat().st_size * 3 // 4])
    frames = read(tmp_path)[1]
    assert_plays(frames, (0, len(frames) / RATE - 3), (12, 15))


def test_pieces_of_another_size_and_rate(tmp_path):
    piece(tmp_path / "1.mp4", 0)
    piece(tmp_path / "2.mkv", 3, rate=5, size=64)
    frames = read(tmp_path)[1]
    assert {frame.image.shape for frame in frames} == {(32, 32, 3)}
    assert timing(frames[29:32]) == [(30, 2.9), (31, 3), (32, 3.2)]


def test_many_pieces_are_opened_one_at_a_time(tmp_path, monkeypatch):
    first = piece(tmp_path / "0.mp4", 0, 0.2)
    for number in range(1, 150):
        shutil.copy(first, tmp_path / f"{number}.mp4")
    with pytest.raises(InputError, match="--join"):
        opened(tmp_path / "*.mp4", join=False)
    (source,) = opened(tmp_path / "*.mp4", start=20, end=21)
    played, video_file = [], joined.VideoFile
    monkeypatch.setattr(joined, "VideoFile", lambda *a: played.append(a) or video_file(*a))
    for number, frame in enumerate(source.frames_in_span(threading.Event()), 201):
        assert (frame.number, frame.time) == (number, (number - 1) / RATE)
        files = [os.path.realpath(f"/proc/self/fd/{n}") for n in os.listdir("/proc/self/fd")]
        assert sum(str(tmp_path) in path for path in files) == 1
    assert number == 210 and len(played) <= 7


@pytest.mark.parametrize("live", ["rtsp://user:secret@127.0.0.1:9/main", "0", "-", "demo"])
def test_only_files_are_joined(tmp_path, live):
    with pytest.raises(InputError, match="--join is for recorded files") as error:
        opened(piece(tmp_path / "1.mp4", 0), live)
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(
    ("files", "suggested"),
    [
        ({"part8": None, "part9": None, "part10": None}, True),
        ({"GH010007": 0, "GH020007": 0}, True),
        ({"20260302_080000": None, "20260302_080003": None}, True),
        ({"cam1": 0, "cam2": 3}, True),
        ({"cam1": 0, "cam2": 0}, False),
        ({"cam1": None, "cam2": None}, False),
        ({"left": None, "right": None}, False),
        ({"ch1_20260302_080000": None, "ch2_20260302_080000": None}, False),
    ],
)
def test_joining_is_suggested_for_a_series(tmp_path, caplog, files, suggested):
    for name, created in files.items():
        piece(tmp_path / f"{name}.mp4", 0, 3, created)
    for source in opened(tmp_path / "*.mp4", join=False):
        source.close()
    assert caplog.text.count("--join") == suggested


def test_the_sound_stays_in_step(tmp_path):
    for start, sound in ((0, "44100"), (2, None), (7, "16000")):
        silent = piece(tmp_path / "silent.mp4", start, 2)
        tone = ("-f", "lavfi", "-i", f"sine=440:d=2:r={sound}") if sound else ()
        ffmpeg("-i", silent, *tone, "-c:v", "copy", tmp_path / f"20260302_08000{start}.mp4")
    source, _ = read(tmp_path / "2*.mp4")
    with closing(source.sound(1.0)) as sound:
        samples = np.hstack([part for n in range(11, 91) for part in sound.until(n / RATE)])
    loud = np.abs(samples.reshape(8, sound.rate)[:, 4000:-4000]).max(axis=1) > 0.05
    assert loud.tolist() == [True, False, False, False, False, False, True, True]


@pytest.mark.parametrize("gap_s", [0, 60])
def test_the_history_shows_a_gap(tmp_path, gap_s):
    piece(tmp_path / "1.mp4", 0, 3, 0)
    piece(tmp_path / "2.mp4", 3, 3, 3 + gap_s)
    options = {"history": tmp_path / "h.db", "start_time": "2026-03-02T09:00Z"}
    list(edgetrack.track(tmp_path / "*.mp4", join=True, detector="motion", **options))
    row = History(tmp_path / "h.db").counts(Query(EIGHT + 3600, EIGHT + 3606 + gap_s))[0]
    assert (row["watched_s"], row["gap_s"]) == (6, gap_s)
