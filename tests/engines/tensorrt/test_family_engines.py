"""Engines of other families than plain YOLO: how they are built, and what they then find."""

import signal
from contextlib import closing

import cv2
import numpy as np
import onnx
import pytest

import edgetrack
from edgetrack.cli.commands.export import command as export
from edgetrack.errors import InputError
from engines.selection import open_engine
from engines.tensorrt.plan import read_plan
from support.families import constant_model, makers_rt_detr, rf_detr
from support.standin.fixtures import standin
from support.standin.runtime import plan_facts

COLOUR = np.array([40, 120, 220])  # blue, green, red
FRAME = np.full((32, 64, 3), COLOUR, np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "frames").mkdir()
    cv2.imwrite("frames/1.png", FRAME)
    with standin():
        yield tmp_path


def yolox(path):
    return constant_model(path, {"output": np.zeros((1, 84, 8), np.float32)})


def grey(path):
    model = onnx.load(constant_model(path, {"output": np.zeros((1, 5, 84), np.float32)}))
    model.graph.input[0].type.tensor_type.shape.dim[1].dim_value = 1
    onnx.save(model, path)


@pytest.mark.parametrize(
    ("make", "means"),
    [
        (yolox, (COLOUR + 114) / 2),
        (rf_detr, (COLOUR[::-1] / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)),
        (grey, [(round(COLOUR @ (0.114, 0.587, 0.299)) + 114) / 510]),
    ],
)
def test_int8_is_calibrated_on_the_familys_own_pixels(folder, make, means):
    make(folder / "m.onnx")
    export(model="m.onnx", precision="int8", source="frames")
    facts = plan_facts(read_plan(folder / "m.engine").data)
    np.testing.assert_allclose(facts["calibration"], [means], atol=1e-3)


def test_several_inputs_are_not_calibrated(folder):
    makers_rt_detr(folder / "m.onnx")
    with pytest.raises(InputError, match="several inputs"):
        export(model="m.onnx", precision="int8", source="frames")


def test_an_engine_remembers_the_family_that_it_was_given(folder):
    rf_detr(folder / "m.onnx", ("x", "b", "a"))
    with pytest.raises(InputError, match="unlike a YOLOX"):
        export(model="m.onnx", model_family="yolox")
    export(model="m.onnx", model_family="rf-detr")
    with edgetrack.Pipeline(engine="m.engine", classes="person", min_hits=1) as pipeline:
        assert pipeline.process(FRAME).labels == ["person"]


@pytest.mark.parametrize(
    ("make", "precision", "built"),
    [(yolox, None, "fp16"), (makers_rt_detr, None, "fp32"), (makers_rt_detr, "fp16", "fp16")],
)
def test_a_transformer_is_built_in_32_bits_unless_asked(folder, make, precision, built):
    make(folder / "m.onnx")
    export(model="m.onnx", precision=precision)
    with closing(open_engine(folder / "m.engine")) as engine:
        assert engine.precision == built


def test_a_run_builds_a_transformer_only_in_32_bits(folder):
    makers_rt_detr(folder / "m.onnx")
    with edgetrack.Pipeline(model="m.onnx", model_family="d-fine", backend="tensorrt") as pipeline:
        assert len(pipeline.process(FRAME).detections) == 3
    (built,) = folder.glob("cache/*.engine")
    assert read_plan(built).precision == "fp32"
