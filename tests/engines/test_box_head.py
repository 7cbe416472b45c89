"""The sparse box head gives the same boxes as the whole graph on ONNX Runtime."""

import cv2
import numpy as np
import onnx
import pytest

from detectors.model.detector import ModelDetector
from engines.export import cached_onnx
from engines.selection import open_engine

SHAPE = (1, 3, 160, 224)


@pytest.fixture(scope="module")
def picture(pets_video):
    """People up to the border, where the layers' padding matters."""
    return cv2.VideoCapture(str(pets_video)).read()[1][150:310, 490:714, ::-1]


def outputs(model, picture, floor):
    whole = open_engine(model, "onnx").infer(np.float32(picture.transpose(2, 0, 1)[None] / 255))
    with open_engine(model, "openvino", precision="fp32").lane(SHAPE, pixels=True) as lane:
        lane.input[0] = picture
        return whole[0], np.array(lane.run_above(floor)[0]), np.array(lane.run()[0])


@pytest.mark.parametrize("name", ["yolov8n.pt", "yolo11n.pt"])
def test_it_gives_the_whole_graph_s_boxes_and_leaves_out_only_the_weak(weights, picture, name):
    whole, strong, every = outputs(weights.with_name(name), picture, 0.1)
    expected = whole[:, whole[4:].max(axis=0) > 0.1]
    assert 5 < expected.shape[1] < strong.shape[1] < whole.shape[1] / 4
    for ours, theirs in ((strong[:, strong[2] > 0], expected), (every[:, every[2] > 0], whole)):
        np.testing.assert_allclose(ours[:4], theirs[:4], atol=0.01)
        np.testing.assert_allclose(ours[4:], theirs[4:], atol=1e-4)


@pytest.mark.parametrize(("conf", "found"), [(0.0, True), (0.5, False), (1.0, False)])
def test_a_blank_picture_at_any_threshold(weights, conf, found):
    detector = ModelDetector(open_engine(weights, "openvino"), imgsz=320, conf=conf)
    boxes = detector.infer(np.zeros((240, 320, 3), np.uint8))
    assert (boxes.shape[1], len(boxes) > 0) == (6, found)


def test_a_head_that_is_built_another_way_runs_whole(tmp_path, weights, picture):
    model = onnx.load(cached_onnx(weights))
    gate = next(node for node in model.graph.node if "cv2.1/cv2.1.0/act/Sigmoid" in node.name)
    gate.op_type = "HardSigmoid"
    onnx.save(model, tmp_path / "other.onnx")
    whole, strong, _ = outputs(tmp_path / "other.onnx", picture, 0.1)
    np.testing.assert_allclose(strong, whole, atol=0.01)
