"""What users stored with an earlier release still opens, whole. Never edit `stored/`."""

import csv
import json
from pathlib import Path

import pytest

import edgetrack
from edgetrack.batch.store import Store
from edgetrack.formats.detections import read_detections
from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.settings import load_settings
from engines.tensorrt.plan import read_plan
from support.cli import read_jsonl, run_cli

V1 = Path(__file__).parent / "stored/v1"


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


def keys(value, above=""):
    if isinstance(value, list):
        return {key for item in value for key in keys(item, above)}
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in keys(item, f"{above}/{name}")}
    return {above}


def test_todays_files_have_every_key_and_column_of_the_stored_ones(tmp_path):
    outputs = {"counts": tmp_path / "counts.json", "events": tmp_path / "events.jsonl"}
    outputs |= {"tracks": [tmp_path / "tracks.csv", tmp_path / "tracks.jsonl"], "profile": tmp_path}
    assert len(list(edgetrack.track(config=V1 / "settings.yaml", **outputs))) == 6
    list(edgetrack.track(config=V1 / "settings.yaml", counts=tmp_path / "counts.csv"))
    for name in ("tracks.jsonl", "events.jsonl"):
        assert keys(read_jsonl(V1 / name)) <= keys(read_jsonl(tmp_path / name))
    for name in ("counts.json", "latency.json"):
        then, now = (json.loads((folder / name).read_text()) for folder in (V1, tmp_path))
        assert keys(then) <= keys(now)
    for name in ("tracks.csv", "latency.csv", "counts.csv"):
        then, now = (next(csv.reader((f / name).read_text().splitlines())) for f in (V1, tmp_path))
        assert now[: len(then)] == then
