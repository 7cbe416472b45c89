"""OpenVINO's INT8 for focus, against the unchanged graph on ONNX Runtime."""

import cv2
import numpy as np
import onnx
import pytest
from onnx import numpy_helper

from detectors.focus.canvas import overlaps
from detectors.model.detector import ModelDetector
from engines import machine
from engines.export import cached_onnx
from engines.selection import open_engine

pytestmark = pytest.mark.skipif(not machine.is_x86(), reason="INT8 is used on x86 alone")


@pytest.fixture(scope="module")
def images(shared, pets_video):
    """People and cars, by day and dimmed. The ranges were measured on none of them."""
    people = cv2.VideoCapture(str(pets_video)).read()[1][120:376, 220:732]
    paths = sorted(shared.glob("data/kitti-raw/*/*/image_02/data/*"))[::40]
    streets = [cv2.imread(str(path))[100:356, 350:862] for path in paths]
    return [people, *streets, people // 3, streets[0] // 3]


def changed(weights, folder, change):
    """`change` gets each convolution's number and weights."""
    model = onnx.load(cached_onnx(weights))
    tensors = {tensor.name: tensor for tensor in model.graph.initializer}
    layers = [
        node for node in model.graph.node if node.op_type == "Conv" and "dfl" not in node.name
    ]
    for number, tensor in enumerate(tensors[layer.input[1]] for layer in layers):
        values = np.float32(change(number, numpy_helper.to_array(tensor)))
        tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    onnx.save(model, folder / "changed.onnx")
    return folder / "changed.onnx"


def quantised(model):
    engine = open_engine(model, "openvino", precision="fp32", throughput=False)
    engine.use_int8()
    return engine


@pytest.mark.parametrize("name", ["yolov8n.pt", "yolo11n.pt"])
def test_it_finds_what_floating_point_finds(weights, images, tmp_path, name):
    def off_the_grid(number, values):
        """The test's weights came from an INT8 export, so rounding would cost them nothing."""
        steps = np.abs(values).max(axis=(1, 2, 3), keepdims=True) / 127
        return values + steps * np.random.default_rng(number).uniform(-0.5, 0.5, values.shape)

    model = changed(weights.with_name(name), tmp_path, off_the_grid)
    engine = quantised(model)
    assert engine.precision == "int8"
    ours, exact = (
        ModelDetector(engine, conf=0.1),
        ModelDetector(open_engine(model, "onnx"), conf=0.4),
    )
    ious, changes = [], []
    for image in images:
        found, expected = ours.infer(image, resize=False), exact.infer(image, resize=False)
        table = overlaps(expected, found)[0] * (expected[:, 5:] == found[:, 5])
        ious += table.max(axis=1).tolist()
        changes += (found[table.argmax(axis=1), 4] - expected[:, 4]).tolist()
    assert len(ious) > 15
    assert min(ious) > 0.5  # NMS may tip towards another box of the object
    assert np.mean(ious) > 0.95
    assert 0.001 < np.abs(changes).mean() < 0.04
    assert abs(np.mean(changes)) < 0.02


def test_a_model_that_rounding_would_spoil_stays_in_floating_point(weights, tmp_path):
    def faint_first_layer(number, values):
        return values * {0: 1e-3, 1: 1e3}.get(number, 1)

    assert quantised(changed(weights, tmp_path, faint_first_layer)).precision == "fp32"


def test_another_family_stays_in_floating_point(weights):
    assert quantised(weights.with_name("yolox_nano.onnx")).precision == "fp32"


def test_a_second_start_neither_calibrates_nor_compiles(weights, images, tmp_path, monkeypatch):
    import openvino

    graph = cached_onnx(weights)
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path))

    def boxes():
        engine = open_engine(graph, "openvino", throughput=False)
        engine.use_int8()
        assert engine.precision == "int8"
        return ModelDetector(engine, imgsz=320).infer(images[0])

    first = boxes()
    with monkeypatch.context() as patch:
        patch.setattr(openvino.Core, "compile_model", None)
        np.testing.assert_array_equal(boxes(), first)
    (blob,) = tmp_path.glob("openvino/*.blob")
    blob.write_bytes(blob.read_bytes()[:-1000])
    np.testing.assert_array_equal(boxes(), first)
    assert len(first)
