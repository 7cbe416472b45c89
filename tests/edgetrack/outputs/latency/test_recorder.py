import csv
import json
import pickle
import re
import subprocess
import sys
import threading

import numpy as np
import pytest
from rich.console import Console

from edgetrack.errors import InputError
from edgetrack.outputs.base import Timing
from edgetrack.outputs.latency.recorder import Recorder, read_profiles
from edgetrack.outputs.latency.report import comparison_rows, table


def run(recorder, stages, frames=100, period_s=0.02, source=""):
    for frame in range(1, frames + 1):
        recorder.write_timing(
            Timing(frame, stages, 10.0, 100 + frame * period_s, source, recorder.dropped)
        )
    return recorder.summary()


def test_percentiles_are_within_one_percent_of_numpy():
    times = np.random.default_rng(0).lognormal(1, 1.5, 20_000)
    recorder = Recorder("test")
    for frame, ms in enumerate(times.tolist()):
        recorder.write_timing(Timing(frame, {"track": ms}, 1.0, frame))
    summary = recorder.summary()
    steady = times[summary["warmup"]["frames"] :]
    expected = [steady.mean(), *np.percentile(steady, [50, 95, 99]), steady.max()]
    assert list(summary["stages"]["track"]) == ["mean", "p50", "p95", "p99", "max"]
    np.testing.assert_allclose(list(summary["stages"]["track"].values()), expected, rtol=0.01)


def test_warmup_covers_the_frames_that_queued_behind_the_first():
    recorder = Recorder("test")
    for frame in range(8):
        recorder.write_timing(
            Timing(frame, {"track": 2000.0 if frame == 0 else 1.0}, 2000.0, 2 + frame / 1000)
        )
    for frame in range(8, 50):
        recorder.write_timing(Timing(frame, {"track": 1.0}, 20.0, 2.007 + (frame - 7) * 0.05))
    summary = recorder.summary()
    assert (summary["frames"], summary["warmup"]["frames"]) == (50, 8)
    assert summary["fps"] == pytest.approx(20)
    assert (summary["stages"]["track"]["max"], summary["end_to_end"]["max"]) == (1, 20)
    assert summary["warmup"]["stages"]["track"]["max"] == 2000


@pytest.mark.parametrize(("lanes", "stage"), [(1, "inference"), (2, "depth")])
def test_the_bottleneck_is_the_busiest_thread(lanes, stage):
    recorder = Recorder("test")
    recorder.lanes = lanes
    summary = run(recorder, {"capture": 12.0, "inference": 30.0, "track": 8.0, "depth": 10.0})
    assert summary["bottleneck"]["stage"] == stage


def test_a_stage_that_skips_frames_weighs_less():
    recorder = Recorder("test")
    for frame in range(99):
        stages = {"output": 15.0} | ({"inference": 30.0} if frame % 3 == 0 else {})
        recorder.write_timing(Timing(frame, stages, 1.0, frame))
    summary = recorder.summary()
    assert summary["stages"]["inference"]["mean"] == 30
    assert summary["bottleneck"]["stage"] == "output"


@pytest.mark.parametrize("frames", [0, 1, 2, 4, 1000])
def test_files_for_any_length_of_run(tmp_path, frames):
    recorder = Recorder("test", tmp_path / "new")
    recorder.dropped = 7
    run(recorder, {"capture": 0.0, "inference": 5.0}, frames)
    with (tmp_path / "new/latency.csv").open() as file:  # before closing: rows are written at once
        assert [row["inference_ms"] for row in csv.DictReader(file)] == ["5.000"] * frames
    recorder.close()
    saved = json.loads((tmp_path / "new/latency.json").read_text())
    assert (saved["version"], saved["frames"], saved["dropped"]) == (1, frames, 7)
    assert (saved["fps"] > 0) == (frames > 0)
    page = (tmp_path / "new/latency.html").read_text()
    assert ("Bottleneck: inference" in page) == (frames > 0)
    assert not re.search(r"https?:|<script|<link|\bnan\b", page)
    console = Console(record=True, width=100)
    console.print(table(saved))
    assert f"{frames} frames" in console.export_text()


def test_users_text_stays_text(tmp_path):
    recorder = Recorder("<i>[/bold]", tmp_path)
    recorder.extra = {"counts": {"<script>": {"in": np.int64(3), "out": float("nan")}}}
    Console(quiet=True).print(table(run(recorder, {"track": 1.0}, source='=cmd,"a"\nb')))
    recorder.close()
    page = (tmp_path / "latency.html").read_text()
    assert "&lt;script&gt;" in page and "<script>" not in page
    with (tmp_path / "latency.csv").open() as file:
        assert {row["source"] for row in csv.DictReader(file)} == {'\'=cmd,"a" b'}
    saved = json.loads((tmp_path / "latency.json").read_text())
    assert saved["counts"] == {"<script>": {"in": 3, "out": None}}


def test_memory_does_not_grow_with_the_run():
    def size_after(frames):
        recorder = Recorder("test")
        times = np.random.default_rng(0).uniform(5, 10, frames).tolist()
        for frame, ms in enumerate(times):
            recorder.write_timing(Timing(frame, {"track": ms}, ms, frame / 30))
        return len(pickle.dumps([v for k, v in vars(recorder).items() if k != "_lock"]))

    assert size_after(51_200) < 1.05 * size_after(3200)


def test_reading_from_another_thread():
    recorder = Recorder("test")
    writer = threading.Thread(target=run, args=(recorder, {"track": 2.0}, 20_000))
    writer.start()
    counts = []
    while writer.is_alive():
        recorder.recent()
        counts.append(recorder.summary()["frames"])
    assert counts == sorted(counts)
    assert recorder.recent() == (pytest.approx(50), {"track": 2.0})


def test_each_source_has_a_frame_rate_of_its_own():
    recorder = Recorder("test")
    for tick in range(60):
        for source in ("fast", "slow")[: 1 + (tick % 4 == 0)]:
            recorder.write_timing(Timing(tick, {"track": 1.0}, 1.0, tick / 20, source))
    assert [recorder.recent(source)[0] for source in ("fast", "slow")] == pytest.approx([20, 5])


def test_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write a profile"):
        Recorder("test", tmp_path / "file")


def test_a_full_disk_leaves_whole_lines_and_nothing_heavy_is_imported(tmp_path):
    script = f"""
import resource, sys
from edgetrack.outputs.base import Timing
from edgetrack.outputs.latency.recorder import Recorder, read_profiles
assert not {{"numpy", "rich", "matplotlib"}} & set(sys.modules)
recorder = Recorder("test", {str(tmp_path)!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
for frame in range(100):
    recorder.write_timing(Timing(frame, {{"track": 1.0}}, 1.0, frame))
"""
    pytest.importorskip("resource")
    result = subprocess.run([sys.executable, "-Bc", script], capture_output=True, text=True)
    assert "latency.csv" in result.stderr.splitlines()[-1]
    lines = (tmp_path / "latency.csv").read_text().splitlines(keepends=True)
    assert len(lines) > 10
    assert {(line.count(","), line[-1]) for line in lines} == {(lines[0].count(","), "\n")}


@pytest.mark.parametrize(
    ("live", "drops", "keeps_up"),
    [
        (True, [0, 0], True),
        (True, [9, 9], True),
        (True, [0, 2], True),
        (True, [0, 20], False),
        (False, [0, 0], False),
    ],
)
def test_cameras_that_set_the_rate_blame_no_stage(tmp_path, live, drops, keeps_up):
    recorder = Recorder("test", tmp_path)
    recorder.live = live
    for frame in range(1, 60):  # What is dropped while the first frame compiles does not count.
        recorder.write_timing(
            Timing(frame, {"inference": 9.0}, 10.0, frame / 10, "", drops[frame > 40])
        )
    recorder.close()
    page = (tmp_path / "latency.html").read_text()
    assert recorder.summary()["keeps_up"] == keeps_up
    assert ("keeps up" in str(table(recorder.summary()).caption)) == keeps_up
    assert ("keeps up" in page) == keeps_up
    assert ("smaller model" in page) != keeps_up


def test_an_outage_is_shown_as_one_and_report_agrees(tmp_path):
    recorder = Recorder("test", tmp_path)
    recorder.live = True
    for frame in range(1, 101):
        finished = frame / 10 + 20 * (frame >= 50)
        recorder.write_timing(Timing(frame, {"inference": 9.0}, 10.0, finished, "", 0, frame == 50))
    recorder.close()
    (summary,) = (profiles := read_profiles([tmp_path])).values()
    assert summary["fps"] == pytest.approx(10, abs=0.2)
    assert summary["interval_ms"] == pytest.approx(100, abs=2)
    assert "Outages: 1 (20.1 s)" in str(table(summary).caption)
    assert "<title>Outage</title>" in (tmp_path / "latency.html").read_text()
    rows = dict(comparison_rows(profiles))
    assert (rows["bottleneck"], rows["outages"]) == ("keeps up", "1 (20.1 s)")


@pytest.mark.parametrize("focus", [False, True])
def test_skipping_frames_is_not_advised_where_it_would_turn_focus_off(tmp_path, focus):
    recorder = Recorder("test", tmp_path)
    if focus:
        recorder.extra["focus"] = {"share_of_frames": 0.5, "share_of_pixels": 0.2}
    run(recorder, {"inference": 9.0})
    recorder.close()
    assert ("--detect-every" in (tmp_path / "latency.html").read_text()) != focus
