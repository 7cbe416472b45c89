"""The whole program, with the real YOLO graph behind the stand-in."""

import json
import os

import onnx
import pytest

from engines.export import cached_onnx
from support.cli import refused, run_cli, run_here
from support.standin import models
from support.standin.install import JETPACK_6, LIBRARIES, environment

# Set these for a longer or larger run.
FRAMES = int(os.environ.get("EDGETRACK_TEST_FRAMES", 6))
SIDE = int(os.environ.get("EDGETRACK_TEST_IMGSZ", 320))
SQUARE = (1, 3, SIDE, SIDE)
PROFILE = [(1, 3, 32, 32), SQUARE, (1, 3, 2 * SIDE, 2 * SIDE)]
WHOLE_ON_ONNX = ("--backend", "onnx", "--focus", "off")
# Kind: its graph, how its file is written, and the TensorRT that runs it.
KINDS = {
    "static": (lambda m: models.fixed(m, SQUARE), {}, JETPACK_6),
    "float16-no-header": (
        lambda m: models.half_ends(models.fixed(m, SQUARE)),
        {"header": False},
        "10.16.1.11",
    ),
    "dynamic": (lambda m: m, {"profile": PROFILE}, "8.6.1"),
    "end-to-end": (lambda m: models.end_to_end(models.fixed(m, SQUARE)), {}, "11.4.0.106"),
}


def tracks(video, folder, *flags, env=None):
    path = folder / "tracks.txt"
    common = ("--source", video, "--max-frames", FRAMES, "--classes", 0, "--imgsz", SIDE)
    arguments = *common, "--tracks", path, *flags
    done = run_cli(*arguments, env=env) if env else run_here(*arguments)
    assert done.returncode == 0, done.stderr
    return path.read_text()


@pytest.fixture(scope="module", params=KINDS)
def kind(request, tmp_path_factory, weights, pets_video):
    change, facts, version = KINDS[request.param]
    folder = tmp_path_factory.mktemp("kind")
    model = change(onnx.load(cached_onnx(weights)))
    onnx.save(model, folder / "a.onnx")
    expected = tracks(pets_video, folder, "--model", folder / "a.onnx", *WHOLE_ON_ONNX)
    assert len(expected.splitlines()) > FRAMES
    return models.write_engine(folder / "a.engine", model, version, **facts), version, expected


@pytest.mark.parametrize("library", [LIBRARIES[0], LIBRARIES[2]])
def test_same_tracks_as_the_onnx_backend(kind, library, pets_video, tmp_path):
    engine, version, expected = kind
    env = environment(version, library, report=tmp_path / "calls")
    assert tracks(pets_video, tmp_path, "--engine", engine, env=env) == expected
    calls = json.loads((tmp_path / "calls").read_text())
    assert calls["synchronise"] >= FRAMES
    assert not calls["torch"]


def test_focus_uses_one_shape_and_so_builds_nothing_in_mid_run(weights, pets_video, tmp_path):
    model = onnx.load(cached_onnx(weights))
    engine = models.write_engine(tmp_path / "a.engine", model, JETPACK_6, profile=PROFILE)
    common = ("--source", pets_video, "--max-frames", 20, "--classes", 0, "--imgsz", SIDE)
    reports = []
    for name, flags in (("auto", ["--max-frames", 1]), ("on", [])):
        env = environment(JETPACK_6, report=tmp_path / name)
        outputs = ("--tracks", tmp_path / "t.txt", "--profile", tmp_path)
        done = run_cli(*common, "--engine", engine, "--focus", name, *outputs, *flags, env=env)
        assert ("focus on" if name == "on" else "focus off on a GPU that takes one") in done.stderr
        calls = json.loads((tmp_path / name).read_text())
        reports.append([calls[key] for key in ("deserialize", "create_context", "alloc")])
    assert reports[0] == reports[1]  # no more than the first frame needs
    shares = json.loads((tmp_path / "latency.json").read_text())["focus"]
    assert shares["share_of_frames"] == shares["share_of_pixels"] < 0.7
    assert {line.split(",")[0] for line in (tmp_path / "t.txt").read_text().split()} >= {"10", "20"}


def test_bad_input_has_status_2_and_writes_nothing(tmp_path):
    static = models.write_engine(tmp_path / "a.engine", models.tiny((1, 3, 64, 64)), JETPACK_6)
    dynamic = models.write_engine(tmp_path / "b.engine", models.tiny(), JETPACK_6, profile=PROFILE)
    for engine, flags, env, words in (
        (static, [], environment(version=None), "TensorRT is not installed"),
        (static, [], environment(fail=["driver"]), "no usable CUDA driver"),
        (static, [], environment("8.6.1"), "edgetrack export"),
        (static, ["--imgsz", 96], environment(), "only 64x64"),
        (dynamic, ["--imgsz", 4096], environment(library=LIBRARIES[2]), "at most"),
    ):
        done = run_cli("--engine", engine, "--tracks", tmp_path / "t.txt", *flags, env=env)
        refused(done, words)
        assert not (tmp_path / "t.txt").exists()
