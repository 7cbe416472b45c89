"""When focus is in force, and what it does with the real network on real video."""

import csv
import json
import logging
import os
from types import SimpleNamespace

import numpy as np
import pytest

import edgetrack
from edgetrack.evaluation.scoring.scorer import Scorer
from edgetrack.pipeline.detector import focus_disabled_reason
from edgetrack.pipeline.image import ImageTracker
from edgetrack.settings import load_settings
from edgetrack.sources.base import PushedSource
from engines import machine
from support.cli import run_cli

FRAMES = 120


@pytest.mark.parametrize(
    ("flags", "facts", "in_auto", "in_on"),
    [
        ({}, {}, None, None),
        ({"tracker": "bytetrack"}, {}, "bytetrack", None),
        ({"tracker": "ctrv"}, {}, "ctrv", "ctrv"),
        ({"detect_every": 1}, {}, "--detect-every", None),
        ({"detect_every": 3}, {}, "--detect-every", "--detect-every"),
        ({"blur": "person"}, {}, "--blur", "--blur"),
        ({}, {"calibration": True}, "LiDAR", None),
        ({}, {"focus_on_request": "on a GPU"}, "GPU", None),
        ({}, {"focus_unsupported": "with this kind of model"}, "model", "model"),
    ],
)
def test_what_keeps_focus_off(flags, facts, in_auto, in_on):
    parts = SimpleNamespace(
        **dict.fromkeys(["calibration", "focus_on_request", "focus_unsupported"]) | facts
    )
    for choice, word in (("auto", in_auto), ("on", in_on), ("off", "asked")):
        reason = focus_disabled_reason(
            load_settings(flags={**flags, "focus": choice}), parts, parts
        )
        assert word in reason if word else reason is None


def test_yaml_may_spell_on_and_off_bare():
    texts = ["focus=on", "focus=off", "focus=' Auto'", "focus='OFF'"]
    assert [load_settings(None, [text]).focus for text in texts] == ["on", "off", "auto", "off"]
    with pytest.raises(edgetrack.InputError, match="focus"):
        load_settings(None, ["focus=sometimes"])


@pytest.fixture(scope="module")
def on_one_core(tmp_path_factory, weights, pets_video):
    folder, core = tmp_path_factory.mktemp("focus"), min(os.sched_getaffinity(0))
    done = run_cli(
        *("--source", pets_video, "--model", weights, "--classes", "person"),
        *("--max-frames", FRAMES, "--tracks", folder / "a.txt", "--profile", folder),
        preexec_fn=lambda: os.sched_setaffinity(0, {core}),
    )
    assert done.returncode == 0, done.stderr
    return folder, " ".join(done.stderr.split())


def test_the_start_up_line_and_the_report_tell_of_it(on_one_core):
    folder, log = on_one_core
    report = json.loads((folder / "latency.json").read_text())
    assert "focus on" in log
    assert f"{report['focus']['share_of_pixels']:.0%} of the pixels" in log
    assert report["focus"]["share_of_pixels"] < 0.3
    assert {"motion", "flow", "plan"} < report["stages"].keys()
    assert "share_of_pixels" in (folder / "latency.html").read_text()
    with (folder / "latency.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert float(rows[-1]["flow_ms"]) > 0
    looks = sum(bool(row["inference_ms"]) for row in rows)
    assert looks == round(report["focus"]["share_of_frames"] * FRAMES)


def test_it_is_accurate_on_pets(on_one_core, pets_video, tmp_path):
    rows = (pets_video.parent / "gt/gt.txt").read_text().split()
    (tmp_path / "gt").mkdir()
    kept = [row for row in rows if int(row.split(",")[0]) <= FRAMES]
    (tmp_path / "gt/gt.txt").write_text("\n".join(kept))
    scorer = Scorer(tmp_path)
    scored = scorer.score_text(tmp_path.name, (on_one_core[0] / "a.txt").read_text(), True)
    assert scorer.hota([scored]) > 55  # every frame whole scores 58.6 on these frames


def test_threads_cores_and_other_sources_change_no_track(
    on_one_core, weights, pets_video, tmp_path
):
    options = {"model": weights, "classes": "person", "max_frames": 60}
    sources = [f"a={pets_video}", f"b={pets_video}"]
    results = list(edgetrack.track(sources, tracks=tmp_path / "{source}.txt", **options))
    images = [result.image for result in results if result.source == "a"]
    list(edgetrack.track(images, fps=10, tracks=tmp_path / "c.txt", **options))
    lines = (on_one_core[0] / "a.txt").read_text().split()
    expected = [line for line in lines if int(line.split(",")[0]) <= 60]
    for name in "abc":
        assert (tmp_path / f"{name}.txt").read_text().split() == expected


def test_off_shows_the_network_every_frame_whole(weights, pets_video, caplog):
    with caplog.at_level(logging.INFO):
        results = list(edgetrack.track(pets_video, model=weights, max_frames=4, focus="off"))
    assert "focus off" in caplog.text
    assert all(result.regions is None and not np.any(result.carried) for result in results)


@pytest.mark.skipif(not machine.is_x86(), reason="INT8 is used on x86 alone")
@pytest.mark.parametrize(
    ("options", "precision"),
    [
        ((), "int8"),
        (("--focus=off",), "fp32"),
        (("--tracker=bytetrack", "--blur=person", "--set=precision=int8"), "int8"),
        (("--set=precision=fp32",), "fp32"),
    ],
)
def test_the_precision_without_bf16(weights, pets_video, monkeypatch, options, precision):
    monkeypatch.setenv("ONEDNN_MAX_CPU_ISA", "AVX2")
    done = run_cli(
        "--source", pets_video, "--model", weights, "--max-frames=8", "--imgsz=320", *options
    )
    assert done.returncode == 0, done.stderr
    assert f"openvino ({precision})" in done.stderr
    assert ("--set precision=int8" in done.stderr) == ("--focus=off" in options)
    assert "(person" in done.stdout + done.stderr


@pytest.mark.skipif(not machine.is_x86(), reason="INT8 is used on x86 alone")
@pytest.mark.parametrize(("backend", "precision"), [("openvino", "int8"), ("onnx", "fp32")])
def test_int8_on_request_or_a_warning(weights, pets_video, caplog, backend, precision):
    options = {"backend": backend, "precision": "int8", "focus": "off", "imgsz": 320}
    with caplog.at_level(logging.INFO):
        *_, last = edgetrack.track(pets_video, model=weights, max_frames=8, **options)
    assert f"{backend} ({precision}), focus off" in caplog.text
    assert ("int8 is not used" in caplog.text) == (precision != "int8")
    assert "person" in last.labels


@pytest.mark.parametrize(
    ("texts", "appearance", "momentum"),
    [
        ([], True, 0.7),
        (["focus=off"], True, 0.7),
        (["tracker.appearance=false"], False, 0.9),
        (["tracker.preset=bytetrack"], False, 0.9),
        (["reid=osnet.onnx"], True, 0.9),
        (["reid=osnet.onnx", "identities=true", "focus=off"], True, 0.9),
    ],
)
def test_colours_are_compared_unless_the_user_chose_otherwise(texts, appearance, momentum):
    settings = load_settings(None, ["focus=on", *texts])
    chosen = ImageTracker(PushedSource("camera", 30), {}, settings).settings
    assert (chosen.appearance, chosen.embedding_momentum) == (appearance, momentum)
