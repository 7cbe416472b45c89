"""Finding and opening model files, and choosing a backend for each."""

from contextlib import closing

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from engines import machine, selection
from engines.base import ModelInfo
from engines.cache import find_weights
from engines.errors import EngineError
from engines.selection import open_engine
from support.standin import models
from support.standin.fixtures import standin

LFS_POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 6549796\n"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path / "cache"))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        *[(name, LFS_POINTER, "git lfs pull") for name in ("m.pt", "m.onnx", "m.engine")],
        ("folder/m.bin", LFS_POINTER, "git lfs pull"),
        ("m.pt", b"\n\n<!DOCTYPE html><html>", "web page"),
        ("m.onnx", b"", "empty"),
        ("m.pt", b"PK\x03\x04" + bytes(500), "truncated"),
        ("m.pt", models.tiny().SerializeToString(), "no PyTorch file"),
        ("m.onnx", models.tiny().SerializeToString()[:-60], "not a model"),
        ("m.tflite", b"TFL3", "not a model"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_model_is_named_with_its_cause(tmp_path, name, content, words):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(EngineError, match=words) as error:
        open_engine(find_weights(tmp_path / name.partition("/")[0]))
    assert str(tmp_path / name) in str(error.value)


@pytest.mark.parametrize("name", ["~nobody-has-this-name.pt", "x" * 300 + ".pt"], ids=len)
def test_an_impossible_path_does_not_exist(name):
    with pytest.raises(EngineError, match="does not exist"):
        find_weights(name)


def test_metadata_may_be_python_or_json():
    python = {"names": "{0: 'a', 1: 'é'}", "imgsz": "(256, 416)", "end2end": "True"}
    as_json = {"names": '["a", "\\u00e9"]', "imgsz": "416", "args": '{"nms": true, "x": null}'}
    for metadata in (python, as_json):
        info = ModelInfo.from_metadata((1, 3, -1, -1), metadata)
        assert (info.names, info.imgsz, info.end_to_end) == ({0: "a", 1: "é"}, 416, True)


@pytest.mark.parametrize("backend", ["onnx", "openvino"])
@pytest.mark.parametrize(
    ("key", "value"),
    [("names", "cat,dog"), ("imgsz", "[100000, 1]"), ("stride", "1e999"), ("end2end", "no")],
)
def test_damaged_metadata_names_the_file_and_the_key(tmp_path, backend, key, value):
    helper.set_model_props(model := models.tiny(), {key: value})
    onnx.save(model, tmp_path / "m.onnx")
    with pytest.raises(EngineError, match=rf"m\.onnx.*'{key}'.*edgetrack export"):
        open_engine(tmp_path / "m.onnx", backend)


@pytest.mark.parametrize("backend", ["onnx", "openvino"])
def test_what_takes_two_pictures_is_refused(tmp_path, backend):
    model = models.tiny()
    model.graph.input.append(
        helper.make_tensor_value_info("right", TensorProto.FLOAT, [1, 3, 8, 8])
    )
    model.graph.output.append(model.graph.input[-1])
    onnx.save(model, tmp_path / "m.onnx")
    with pytest.raises(EngineError, match=r"one float32 or float16 picture.*'right'"):
        open_engine(tmp_path / "m.onnx", backend)


def test_a_size_that_a_dynamic_graph_cannot_take_is_explained(tmp_path):
    model = models.tiny()
    model.graph.initializer[1].CopyFrom(onnx.numpy_helper.from_array(np.int64([1, 6, 4]), "flat"))
    onnx.save(model, tmp_path / "m.onnx")
    with closing(open_engine(tmp_path / "m.onnx", "onnx")) as engine:
        assert engine.infer(np.zeros((1, 3, 64, 64))).shape == (1, 6, 4)
        with pytest.raises(EngineError, match=r"m\.onnx cannot run on .*96.*--imgsz"):
            engine.infer(np.zeros((1, 3, 64, 96)))


@pytest.mark.parametrize(
    ("x86", "installed", "device", "expected"),
    [
        (True, "openvino onnxruntime torch ultralytics", "auto", "openvino"),
        (False, "openvino onnxruntime torch ultralytics", "auto", "onnx"),
        (False, "ncnn openvino onnxruntime torch ultralytics", "auto", "ncnn"),
        (False, "ncnn torch ultralytics", "auto", "torch"),
        (True, "ncnn onnxruntime", "auto", "onnx"),
        (True, "torch ultralytics", "auto", "torch"),
        (False, "onnxruntime torch", "cuda", "onnx"),
        (False, "onnxruntime tensorrt", "auto", "tensorrt"),
        (True, "openvino tensorrt", "0", "tensorrt"),
        (True, "openvino tensorrt", "cpu", "openvino"),
        (True, "openvino onnxruntime torch ultralytics", "cuda", "torch"),
        (False, "onnxruntime torch ultralytics", "mps", "torch"),
        (False, "onnxruntime", "intel:gpu", "openvino"),
    ],
)
def test_auto_picks_the_fastest_present(tmp_path, monkeypatch, x86, installed, device, expected):
    monkeypatch.setattr(machine, "is_x86", lambda: x86)
    monkeypatch.setattr(machine, "has_cuda_device", lambda: False)
    monkeypatch.setattr(machine, "installed", installed.split().__contains__)
    monkeypatch.setattr(selection, "_open", lambda path, backend, *_: backend)
    with standin():
        assert (
            selection._choose_and_open(
                tmp_path / "m.pt", "auto", selection._device(device), "auto", True
            )
            == expected
        )


@pytest.mark.parametrize("has_gpu", [False, True])
def test_auto_passes_over_a_broken_tensorrt(tmp_path, monkeypatch, has_gpu):
    warnings = []
    monkeypatch.setattr(machine, "has_cuda_device", lambda: has_gpu)
    monkeypatch.setattr(selection.log, "warning", lambda text, *of: warnings.append(text % of))
    onnx.save(models.tiny(), tmp_path / "m.onnx")
    with standin(library=None), closing(open_engine(tmp_path / "m.onnx")) as engine:
        assert engine.backend != "tensorrt"
    assert ["pip install" in warning for warning in warnings] == [True] * has_gpu
