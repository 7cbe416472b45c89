import shutil
from collections import Counter
from datetime import datetime

import av
import numpy as np
import pytest

import edgetrack
from edgetrack.batch.history import BatchHistory
from edgetrack.formats.writing import lock_output
from edgetrack.outputs.history import History, Query
from support.cli import read_jsonl, refused, run_here

LINE = "counting.lines=[{name: middle, points: [[80, 0], [80, 96]]}]"
NAMES = "north/gate.mp4", "south/gate.mp4", "yard_20260302_090000.mp4", "undated.mp4"


def write_video(path, seed, created=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    top = np.random.default_rng(seed).integers(10, 50)
    with av.open(str(path), "w") as file:
        file.metadata.update({"creation_time": created} if created else {})
        stream = file.add_stream("mpeg4", 10, width=160, height=96)
        for number in range(36):
            image = np.full((96, 160, 3), 60, np.uint8)
            image[top : top + 30, 4 * number : 4 * number + 20] = 230 if number else 60
            file.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="bgr24")))
        file.mux(stream.encode())


@pytest.fixture
def batch(tmp_path, monkeypatch, inline_workers):
    for seed, name in enumerate(NAMES):
        write_video(tmp_path / "videos" / name, seed, "2026-03-02T08:00:00Z" * ("/" in name))
    monkeypatch.chdir(tmp_path)
    common = "--out", "out", "--detector", "motion", "--format", "events", "--set", LINE
    return lambda *options: run_here("batch", "videos", *common, *options)


def crossings(path):
    found = History(path).events(Query(types=("line_crossed",)), limit=100)
    return Counter(each.event["source"] for each in found)


ONE_EACH = Counter([*NAMES[:2], "yard_20260302_090000", "undated"])


def test_every_video_counts_once_however_often_the_batch_runs(batch, tmp_path):
    history = tmp_path / "all.db"
    assert "4 tracked" in batch().stderr
    assert "4 tracked" in batch("--history", history).stderr
    assert crossings(history) == ONE_EACH
    stored = History(history).events(limit=100)
    assert len(stored) == sum(len(read_jsonl(f"out/{name}/events.jsonl")) for name in NAMES)
    crossed = [each for each in stored if each.event["type"] == "line_crossed"]
    assert all(History(history).picture(each.id) for each in crossed)
    nine = datetime(2026, 3, 2, 9).timestamp()
    assert History(history).counts(Query(nine, nine + 60, "yard_20260302_090000"))[0]["watched_s"]

    for options in (["--history", history], [], ["--history", "second.db"]):
        assert "4 already done" in batch(*options).stderr
    assert History(history).events(limit=100) == stored
    assert crossings(tmp_path / "second.db") == ONE_EACH
    shutil.rmtree("out")
    assert "4 tracked" in batch("--history", history).stderr
    assert crossings(history) == ONE_EACH


def test_a_batch_that_could_not_store_is_resumed(batch, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(BatchHistory, "store", full)
        assert batch("--history", "all.db").returncode == 1
    assert "4 already done" in batch("--history", "all.db").stderr
    assert crossings(tmp_path / "all.db") == ONE_EACH


@pytest.mark.parametrize(("created", "count"), [("2026-03-02", 1), ("2026-03-03", 2)])
def test_a_changed_video_replaces_only_its_own_time(batch, tmp_path, created, count):
    shutil.rmtree("videos")
    video, history = tmp_path / "videos/gate.mp4", tmp_path / "all.db"
    write_video(video, 0, "2026-03-02T08:00:00Z")
    list(edgetrack.track(video, detector="motion", history=history, end=3))
    assert batch("--history", history).returncode == 0
    assert len(History(history).events(Query(types=("track_started",)), limit=100)) == 1
    write_video(video, 1, f"{created}T08:00:00Z")
    assert "1 tracked" in batch("--history", history).stderr
    assert crossings(history) == {"gate": count}


def test_a_history_that_cannot_be_used_is_refused(batch, tmp_path):
    refused(batch("--history", "videos/undated.mp4"), "not an edgetrack history")
    refused(batch("--history", "out/undated.mp4/all.db"), "result")
    refused(batch("--history", "{source}.db"), "{source}")
    with lock_output(tmp_path / "all.db"):
        refused(batch("--history", "all.db"), "all.db")
    assert not list(tmp_path.glob("out/*.mp4"))
