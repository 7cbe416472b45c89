import csv
from dataclasses import replace

import numpy as np
import pytest

from edgetrack.outputs.tracks import TracksFile
from edgetrack.outputs.video import VideoWriter
from edgetrack.result import Result
from edgetrack.sources.base import PushedSource
from support.cli import read_jsonl
from support.media import difference, probe, read_frames, scene
from tracker import Tracker


def results(name="person"):
    tracker = Tracker("sort", frame_rate=10, min_hits=1)
    for index, boxes in enumerate([[], [[10, 20, 50, 140, 0.87, 0]]]):
        yield Result("s", index + 1, index / 10, scene(0), None, tracker.update(boxes), {0: name})


def written(path, name="person"):
    path.write_text("an earlier run\n" * 50)
    file = TracksFile(path, PushedSource("s", 10), None, ())
    for result in results(name):
        file.write(result, None)
    text = path.read_text()  # before closing: lines are written as they come
    file.close()
    return text


def test_mot(tmp_path):
    assert written(tmp_path / "t.txt") == "2,1,10.00,20.00,40.00,120.00,0.870,-1,-1,-1\n"


def test_json_lines(tmp_path):
    written(tmp_path / "t.jsonl")
    empty, line = read_jsonl(tmp_path / "t.jsonl")
    assert (empty["frame"], empty["time"], empty["tracks"]) == (1, 0, [])
    expected = {"id": 1, "box": [10, 20, 50, 140], "class": "person", "score": 0.87}
    expected |= {"velocity": [0, 0], "detection": 0, "depth": None, "position": None}
    assert line["tracks"][0].items() >= expected.items()


@pytest.mark.parametrize(
    ("name", "cell"), [("person", "person"), ('a,"b"\nc', 'a,"b" c'), ("=SUM(A1)", "'=SUM(A1)")]
)
def test_csv_keeps_class_names_as_text(tmp_path, name, cell):
    (row,) = csv.DictReader(written(tmp_path / "t.csv", name).splitlines())
    assert (row["frame"], row["id"], row["class"], row["x2"]) == ("2", "1", cell, "50.0")
    assert None not in row and None not in row.values()


@pytest.mark.parametrize("endless", [False, True])
def test_video_is_browser_h264_with_the_sources_timing_and_colours(tmp_path, endless):
    times = [5.0, 5.1, 5.2, 6.0, 6.1]
    writer = VideoWriter(tmp_path / "new folder" / "v.mp4", 10, endless)
    for index, time in enumerate(times):
        writer.add(scene(index, 97, 161), time)
    writer.close()
    stream = probe(tmp_path / "new folder" / "v.mp4")
    assert (stream["codec_name"], stream["pix_fmt"]) == ("h264", "yuv420p")
    assert float(stream["duration"]) == pytest.approx(1.2, abs=0.01)
    frames = read_frames(tmp_path / "new folder" / "v.mp4")
    assert [frame.time for frame in frames] == pytest.approx(np.subtract(times, 5), abs=1e-4)
    assert difference(frames[3].image[:97, :161], scene(3, 97, 161)) < 3


@pytest.mark.parametrize(("rate", "endless"), [(25, True), (1 / 3600, False)])
def test_video_spans_a_day_without_a_camera_and_a_time_lapse(tmp_path, rate, endless):
    times = [0, 0.04, 86_400, 86_400.04] if endless else [0, 3600, 7200]
    writer = VideoWriter(tmp_path / "v.mp4", rate, endless)
    for time in times:
        writer.add(scene(0), time)
    writer.close()
    assert [frame.time for frame in read_frames(tmp_path / "v.mp4")] == pytest.approx(times)


def test_a_run_without_frames_leaves_the_earlier_video(tmp_path, caplog):
    (tmp_path / "v.mp4").write_bytes(b"an earlier run")
    VideoWriter(tmp_path / "v.mp4", 10).close()
    assert (tmp_path / "v.mp4").read_bytes() == b"an earlier run"
    assert "No frame came" in caplog.text


def test_video_keeps_its_size_when_the_source_changes(tmp_path):
    writer = VideoWriter(tmp_path / "v.mp4", 10)
    for index, size in enumerate([(96, 160), (300, 200)]):
        writer.add(scene(0, *size), index / 10)
    writer.close()
    assert [frame.image.shape for frame in read_frames(tmp_path / "v.mp4")] == [(96, 160, 3)] * 2


@pytest.mark.parametrize("size", [(1, 1), (9, 2000), (96, 160)])
def test_drawing_leaves_the_frame_alone_at_any_size(size):
    result = replace(list(results("é <b>"))[1], image=np.zeros((*size, 3), np.uint8))
    assert result.plot().shape == result.image.shape
    assert not result.image.any()
    assert size != (96, 160) or result.plot()[60, 10].any()
