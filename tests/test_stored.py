"""What users stored with an earlier release still opens, whole. Never edit `stored/`."""

import csv
import hashlib
import json
import shutil
from datetime import timezone
from pathlib import Path

import pytest

import edgetrack
from edgetrack.batch.store import Store
from edgetrack.formats.cameras import cameras_file, load_cameras
from edgetrack.formats.detections import read_detections
from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.formats.writing import FileRotator
from edgetrack.outputs.history import History
from edgetrack.outputs.history.drawn import Drawn
from edgetrack.settings import load_settings
from edgetrack.settings.live import ShapesInForce
from engines.export import cached_onnx
from engines.tensorrt.plan import read_plan
from support.cli import read_jsonl, run_cli
from support.servers import walker, write_clip
from support.surface import key_paths

V1 = Path(__file__).parent / "stored/v1"


def test_the_samples_are_the_released_bytes():
    lists = [path.read_text() for path in V1.parent.glob("v*.sha256")]
    listed = (line.split() for text in lists for line in text.splitlines())
    found = {
        path.relative_to(V1.parent).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in V1.parent.glob("*/**/*")
        if path.is_file()
    }
    assert found == {name: digest for digest, name in listed}


def test_an_export_in_the_cache_is_found_under_its_released_name(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path))
    (tmp_path / "best.pt").write_bytes(b"weights")
    (tmp_path / "best-aae7c9f71d235e3a.onnx").write_bytes(b"export")
    assert cached_onnx(tmp_path / "best.pt").read_bytes() == b"export"


def test_files_that_were_set_aside_still_count_as_ours(tmp_path):
    shutil.copytree(V1.with_name("rolled-over-1"), tmp_path, dirs_exist_ok=True)
    names = sorted(path.name for path in tmp_path.iterdir())
    assert [read_jsonl(tmp_path / name)[0]["version"] for name in names] == [1, 1]
    rotator = FileRotator(max_gb=1e-9)
    rotator.rotate(tmp_path / "events.jsonl")
    rotator.period()
    assert not list(tmp_path.iterdir())


def test_a_history_with_visitors(tmp_path):
    sample = V1.with_name("identities-1")
    path = shutil.copyfile(sample / "h.db", tmp_path / "h.db")
    now = csv.DictReader(History(path).csv(every="5s", zone=timezone.utc).splitlines())
    then = list(csv.DictReader((sample / "history.csv").read_text().splitlines()))
    assert [row["visitors"] for row in then if row["kind"] == "site"] == ["3", "0"]
    for old, new in zip(then, now, strict=True):
        assert old.items() <= new.items()
    assert read_detections(sample / "t-c0.csv").frames[5].shape == (3, 6)


def test_a_history_with_renames_corrections_alerts_and_cameras(tmp_path):
    shutil.copytree(V1.with_name("history-3"), tmp_path, dirs_exist_ok=True)
    history = History(path := tmp_path / "h.db")
    now = csv.DictReader(history.csv(every="1m", zone=timezone.utc).splitlines())
    then = csv.DictReader((tmp_path / "counts.csv").read_text().splitlines())
    assert all(old.items() <= new.items() for old, new in zip(then, now, strict=True))
    assert "".join(history.event_lines()) == (tmp_path / "events.jsonl").read_text()
    assert load_cameras(cameras_file(path))["usb"] == "/dev/video0"

    kept = Drawn(path, ShapesInForce(), ["frames"]).at_start
    assert (kept.lines[0].key, kept.classes, len(kept.ground)) == (
        "5f0c",
        {"frames": ["object"]},
        1,
    )
    assert [rule.name for rule in kept.alerts] == ["way", "waiting", "lost"]
    path.unlink()
    History(path, create=True)
    assert Drawn(path, ShapesInForce(), ["frames"]).at_start == kept  # from the copy


def test_settings():
    settings = load_settings(V1 / "settings.yaml")
    assert (settings.conf, settings.imgsz, settings.camera.width) == (0.2, (384, 640), 1280)
    assert (settings.stream.read_timeout_s, settings.depth.method) == (3, "median")
    assert settings.tracker.overrides == {"max_age": 20, "min_hits": 1}
    assert settings.counting.lines[0].points == [(300, 0), (300, 540)]


def test_calibration():
    rig = read_calibration(V1 / "rig.yaml")
    assert rig.project(rig.to_camera([[10.27, -1, -0.08]]))[0] == pytest.approx([710, 360])


@pytest.mark.parametrize("name", ["tracks.txt", "tracks.csv"])
def test_tracks_read_back_as_detections(name):
    boxes = [track["box"] for track in read_jsonl(V1 / "tracks.jsonl")[5]["tracks"]]
    assert read_detections(V1 / name).frames[6][:, :4].tolist() == boxes


def test_profile():
    done = run_cli("report", V1)
    assert done.returncode == 0
    assert "motion" in done.stdout


def test_engine_header():
    plan = read_plan(V1 / "engine-header.bin")
    assert (plan.data, plan.precision) == (b"ftrt, in place of a plan", "fp16")
    assert plan.metadata["names"] == {"0": "person"}


def test_batch_result():
    assert Store(V1 / "batch", {}).record(Path("clip.avi"))["frames"] == 3


def test_a_batch_renews_a_stored_result_and_keeps_its_keys(tmp_path):
    (tmp_path / "videos").mkdir()
    write_clip(tmp_path / "clip.mp4", map(walker, range(20))).rename(tmp_path / "videos/clip.avi")
    shutil.copytree(V1 / "batch", tmp_path / "out")
    done = run_cli("batch", tmp_path / "videos", "--out", tmp_path / "out", "--detector", "motion")
    assert done.returncode == 0, done.stderr
    folders = (V1 / "batch/clip.avi", tmp_path / "out/clip.avi")
    then, now = (json.loads((folder / "result.json").read_text()) for folder in folders)
    assert now["frames"] == 20
    assert key_paths(then) <= key_paths(now)
    then, now = (read_jsonl(folder / "tracks.jsonl") for folder in folders)
    assert key_paths(then) <= key_paths(now)


def test_todays_files_have_every_key_and_column_of_the_stored_ones(tmp_path):
    outputs = {"counts": tmp_path / "counts.json", "events": tmp_path / "events.jsonl"}
    outputs |= {"tracks": [tmp_path / "tracks.csv", tmp_path / "tracks.jsonl"], "profile": tmp_path}
    assert len(list(edgetrack.track(config=V1 / "settings.yaml", **outputs))) == 6
    list(edgetrack.track(config=V1 / "settings.yaml", counts=tmp_path / "counts.csv"))
    for name in ("tracks.jsonl", "events.jsonl"):
        assert key_paths(read_jsonl(V1 / name)) <= key_paths(read_jsonl(tmp_path / name))
    for name in ("counts.json", "latency.json"):
        then, now = (json.loads((folder / name).read_text()) for folder in (V1, tmp_path))
        assert key_paths(then) <= key_paths(now)
    for name in ("tracks.csv", "latency.csv", "counts.csv"):
        then, now = (next(csv.reader((f / name).read_text().splitlines())) for f in (V1, tmp_path))
        assert now[: len(then)] == then
