import json
import signal
import subprocess
from contextlib import closing

import cv2
import numpy as np
import onnx
import pytest

from edgetrack.cli.commands.export import command as export
from edgetrack.errors import InputError
from engines.errors import EngineError
from engines.export import cached_onnx
from engines.selection import open_engine
from engines.tensorrt.building import in_half_precision
from engines.tensorrt.cuda import GpuError
from support import cli
from support.standin import models
from support.standin.fixtures import standin
from support.standin.install import LIBRARIES, VERSIONS, environment
from support.standin.runtime import plan_facts, session_of


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, request):
    if "weights" not in request.fixturenames:
        monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    onnx.save(models.tiny(), "tiny.onnx")
    before = signal.getsignal(signal.SIGTERM)
    yield tmp_path
    signal.signal(signal.SIGTERM, before)


def read(path):
    """The header as Ultralytics reads it, and what the stand-in's builder was asked for."""
    content = path.read_bytes()
    end = 4 + int.from_bytes(content[:4], "little")
    return json.loads(content[4:end]), plan_facts(content[end:])


def assert_right(engine, shape):
    values = np.random.default_rng(0).integers(0, 256, shape).astype(np.float32) / 255
    np.testing.assert_allclose(engine.infer(values), models.tiny_reference(values), atol=5e-3)


@pytest.mark.parametrize(("version", "library"), list(zip(VERSIONS, LIBRARIES * 2, strict=False)))
def test_export_gives_an_fp16_engine_that_says_what_built_it(folder, version, library):
    with standin(version, library):
        export(model="tiny.onnx", imgsz="50,96")
        with closing(open_engine(folder / "tiny.engine")) as engine:
            assert (engine.precision, engine.info.input_shape) == ("fp16", (1, 3, 64, 96))
            assert_right(engine, (1, 3, 64, 96))
    header, facts = read(folder / "tiny.engine")
    assert header["names"] == {"0": "cat", "1": "café"}
    assert (header["edgetrack"]["tensorrt"], header["edgetrack"]["device"]) == (
        version,
        "Stand-in Orin",
    )
    graph = onnx.load_from_string((folder / "tiny.engine").read_bytes().partition(b"\n")[2])
    halves = any(t.data_type == onnx.TensorProto.FLOAT16 for t in graph.graph.initializer)
    assert (facts["flags"], halves) == (([], True) if version[:2] == "11" else (["FP16"], False))
    with standin("10.7.0"), pytest.raises(EngineError, match=f"built with TensorRT {version}"):
        open_engine(folder / "tiny.engine")


def test_the_real_graph_survives_conversion_to_float16(weights, pets_video):
    graph = cached_onnx(weights)
    picture = cv2.dnn.blobFromImage(
        cv2.VideoCapture(str(pets_video)).read()[1], 1 / 255, (320, 256)
    )
    full, half = (
        session_of(content).run(None, {"images": picture})[0][0]
        for content in (graph.read_bytes(), in_half_precision(graph))
    )
    found = full[4:].max(axis=0) > 0.25
    assert found.any()
    assert np.abs(full - half)[:4, found].max() < 1  # pixels
    assert 0 < np.abs(full - half)[4:].max() < 0.02


def test_timings_are_kept_and_damaged_ones_replaced(folder):
    with standin():
        export(model="tiny.onnx", precision="fp32", dynamic=True)
        facts = read(folder / "tiny.engine")[1]
        assert (facts["timings"], facts["flags"]) == (0, [])
        assert facts["profile"] == [[1, 3, 32, 32], [1, 3, 64, 64], [8, 3, 64, 64]]
        export(model="tiny.onnx")
        assert read(folder / "tiny.engine")[1]["timings"] == 1
        (timings,) = (folder / "cache").glob("*.timings")
        timings.write_bytes(b"rubbish")
        export(model="tiny.onnx")
        assert timings.read_bytes() == b"timings:+"


@pytest.mark.parametrize(
    ("version", "library"), [(VERSIONS[0], LIBRARIES[2]), (VERSIONS[1], LIBRARIES[0])]
)
def test_int8_sees_letterboxed_rgb_frames_from_the_whole_source(folder, version, library):
    (folder / "frames").mkdir()
    for index in range(20):
        cv2.imwrite(f"frames/{index:02}.png", np.full((24, 64, 3), (0, 50, 10 * index), np.uint8))
    with standin(version, library):
        export(model="tiny.onnx", precision="int8", source="frames", frames=4)
    header, facts = read(folder / "tiny.engine")
    assert (header["imgsz"], facts["flags"]) == ([32, 64], ["FP16", "INT8"])
    colours = np.array([(red, 50, 0) for red in (0, 50, 100, 150)])
    np.testing.assert_allclose(facts["calibration"], (0.75 * colours + 0.25 * 114) / 255, atol=1e-4)


@pytest.mark.parametrize("name", ["yolov8n.pt", "yolo11n.pt"])
def test_int8_leaves_the_heads_last_layers_in_floating_point(folder, weights, name):
    with standin():
        options = {"precision": "int8", "source": "demo", "frames": 1, "imgsz": "64"}
        export(model=str(weights.with_name(name)), output=folder / "m.engine", **options)
    head = "/model.22" if name == "yolov8n.pt" else "/model.23"
    ends = [f"{part}.{scale}/{part}.{scale}.2" for part in ("cv2", "cv3") for scale in range(3)]
    expected = {f"{head}/{end}/Conv": "HALF" for end in (*ends, "dfl/conv")}
    assert read(folder / "m.engine")[1]["floating"] == expected | {f"{head}/Sigmoid": "FLOAT"}


def test_auto_builds_once_for_the_first_shape_and_once_for_all_others(folder):
    shapes = [(1, 3, 64, 128), (1, 3, 96, 128), (1, 3, 128, 32), (1, 3, 32, 128)]
    built = []
    with standin(library=LIBRARIES[2]):
        for _ in range(2):
            with closing(open_engine(folder / "tiny.onnx")) as engine:
                assert (engine.backend, engine.precision) == ("tensorrt", "fp16")
                for shape in shapes:
                    assert_right(engine, shape)
            built.append({path: path.stat().st_mtime_ns for path in folder.glob("cache/*.engine")})
        assert built[0] == built[1]
        dynamic, static = sorted(built[0])
        assert read(static)[1]["profile"] == [[1, 3, 64, 128]] * 3
        assert read(dynamic)[1]["profile"][2] == [1, 3, 128, 128]

        static.write_bytes(static.read_bytes()[:-9])
        with closing(open_engine(folder / "tiny.onnx")) as engine:
            for size in (1, 4, 8):  # as a re-identification model is used
                assert_right(engine, (size, 3, 64, 128))
        assert len(list(folder.glob("cache/*.engine"))) == 3


@pytest.mark.parametrize(
    ("machine", "flags", "error", "words"),
    [
        ({"version": None}, {}, InputError, "not installed.*\n.*--format onnx"),
        ({"version": VERSIONS[3]}, {"precision": "int8"}, EngineError, "cannot calibrate"),
        ({}, {"precision": "int8"}, InputError, "--source"),
        ({}, {"precision": "fp61"}, InputError, "fp16"),
        ({}, {"kind": "onnx"}, InputError, "ONNX already"),
        ({}, {"model": "tiny.engine"}, InputError, "cannot be exported"),
        ({}, {"model": "fixed.onnx", "imgsz": "96"}, EngineError, "fixed.onnx takes only 64x64"),
        ({}, {"model": "fixed.onnx", "dynamic": True}, InputError, "fixed size"),
        ({}, {"model": "text.onnx"}, EngineError, "not a model"),
        ({"fail": ["parse"]}, {}, EngineError, "op: Mystery"),
        ({"fail": ["build"], "library": LIBRARIES[2]}, {}, EngineError, "any implementation"),
        ({"fail": ["answers"]}, {}, EngineError, "answers wrongly.*'output0'.*FP32"),
        ({}, {"model": "nms.onnx", "precision": "int8"}, EngineError, "10.3.*INT8.*NMS"),
        ({"fail": ["killed"]}, {}, GpuError, "lack of memory"),
    ],
)
def test_a_refused_export_keeps_the_old_engine(folder, machine, flags, error, words):
    onnx.save(models.tiny((1, 3, 64, 64)), "fixed.onnx")
    onnx.helper.set_model_props(model := models.tiny(), {"args": "{'nms': True}"})
    onnx.save(model, "nms.onnx")
    (folder / "text.onnx").write_text("not a model")
    (folder / "tiny.engine").write_text("old")
    with standin(**machine), pytest.raises(error, match=words):
        export(**{"model": "tiny.onnx"} | flags)
    assert (folder / "tiny.engine").read_text() == "old"
    assert not list(folder.glob("*.partial-*"))


def test_a_run_never_keeps_an_engine_that_answers_wrongly(folder, monkeypatch):
    with standin(fail=["answers"]), closing(open_engine(folder / "tiny.onnx")) as engine:
        with pytest.raises(EngineError, match="EDGETRACK_CHECK_ENGINES=0"):
            engine.infer(np.zeros((1, 3, 64, 64)))
        assert not list(folder.glob("cache/*.engine"))
        monkeypatch.setenv("EDGETRACK_CHECK_ENGINES", "0")
        assert engine.infer(np.ones((1, 3, 64, 64))).max() == 2 + 1


def test_a_crash_of_the_cpus_runtime_does_not_lose_the_engine(folder, caplog):
    with standin(fail=["cpu_runtime"]):
        export(model="tiny.onnx")
    assert "could not be compared" in caplog.text
    assert read(folder / "tiny.engine")[0]["edgetrack"]["precision"] == "fp16"


def test_a_build_shows_progress_and_stops_when_asked(folder):
    env = cli.environment(environment(fail=["slow"]))
    arguments = [*cli.MAIN, "export", "--model", "tiny.onnx"]
    with subprocess.Popen(arguments, env=env, stderr=subprocess.PIPE, text=True) as process:
        assert any("Timing layers: 1/2" in line for line in process.stderr)
        process.terminate()
        assert process.wait(30) == 1
    assert [path.name for path in folder.iterdir()] == ["tiny.onnx"]


def test_onnx_is_written_without_a_gpu(folder, weights):
    with standin(version=None):
        export(model=str(weights), kind="onnx")
    assert (folder / "yolov8n.onnx").read_bytes() == cached_onnx(weights).read_bytes()
