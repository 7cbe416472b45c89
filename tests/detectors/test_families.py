"""Telling a model's family, and running the families that Ultralytics does not make."""

import logging

import cv2
import numpy as np
import onnx
import pytest

from detectors.model import families
from detectors.model.detector import ModelDetector
from detectors.model.families import find_family
from engines.errors import EngineError
from support.families import (
    GRAPH_BACKENDS,
    QUERIES,
    constant_model,
    makers_rt_detr,
    opened,
    rf_detr,
)

CELLS = 84  # of a 64x64 input
BLUE, GREEN, RED = 51, 153, 204
PLAIN = np.full((90, 200, 3), (BLUE, GREEN, RED), np.uint8)


def corners_in(frame):
    centres, halves = QUERIES[0, :, :2], QUERIES[0, :, 2:] / 2
    return np.hstack([centres - halves, centres + halves]) * (frame.shape[1::-1] * 2)


@pytest.fixture(scope="module")
def yolox(shared):
    return shared / "models/yolox_nano.onnx"


@pytest.fixture(scope="module")
def yolox_reference(yolox, pets_video):
    """A frame, and its rows by the makers' description, with OpenCV's NMS."""
    import onnxruntime

    image = cv2.VideoCapture(str(pets_video)).read()[1]
    canvas, scale = np.full((416, 416, 3), 114, np.float32), 416 / 768
    canvas[:312] = cv2.resize(image, (416, 312))
    session = onnxruntime.InferenceSession(yolox)
    raw = session.run(None, {"images": canvas.transpose(2, 0, 1)[None]})[0][0]
    cells = [(x, y, s) for s in (8, 16, 32) for y in range(416 // s) for x in range(416 // s)]
    places, strides = np.hsplit(np.array(cells), [2])
    sizes = np.exp(raw[:, 2:4]) * strides / scale
    boxes = np.hstack([(raw[:, :2] + places) * strides / scale - sizes / 2, sizes])
    scores, classes = raw[:, 4] * raw[:, 5:].max(axis=1), raw[:, 5:].argmax(axis=1)
    kept = cv2.dnn.NMSBoxes(boxes + np.outer(classes, [1000, 0, 0, 0]), scores, 0.25, 0.7)
    boxes[:, 2:] += boxes[:, :2]
    return image, np.column_stack([boxes, scores, classes])[kept]


@pytest.mark.parametrize("backend", GRAPH_BACKENDS)
def test_yolox_with_its_trained_weights(yolox, yolox_reference, backend):
    image, expected = yolox_reference
    with opened(yolox, backend) as engine:
        detector = ModelDetector(engine)
        found = detector.infer(image)
        on_canvas = detector.infer(image[100:516, 300:716], resize=False)
    assert (detector.family.name, detector.names[0]) == ("yolox", "person")
    assert detector.one_input_size and detector.input_size(720, 1280) == (416, 416)
    assert not detector.focus_unsupported
    assert (expected[:, 5] == 0).sum() >= 3
    np.testing.assert_allclose(found, expected, atol=0.02)
    person = found[found[:, 5] == 0][0, :4] - (300, 100) * 2
    assert np.abs(on_canvas[:, :4] - person).max(axis=1).min() < 6


def test_cocos_names_are_those_of_ultralytics_weights(weights):
    with opened(weights, "onnx") as engine:
        assert engine.info.names == families.COCO_NAMES
    assert [families.COCO_NAMES_BY_ID[n] for n in (1, 13, 37, 90)] == [
        *("person", "stop sign", "sports ball", "toothbrush")
    ]


@pytest.mark.parametrize("backend", GRAPH_BACKENDS)
@pytest.mark.parametrize("name", [None, "d-fine"])
def test_rt_detr_and_d_fine_as_their_makers_export(tmp_path, backend, name):
    with opened(makers_rt_detr(tmp_path / "m.onnx"), backend) as engine:
        detector = ModelDetector(engine, family=find_family(engine, name), conf=0.1)
        found = detector.infer(PLAIN)
        only = ModelDetector(engine, classes=[3, 6]).infer(PLAIN)
    scores = np.array([RED, GREEN, BLUE]) / 255
    np.testing.assert_allclose(found, np.c_[corners_in(PLAIN), scores, [1, 3, 6]], atol=1e-3)
    np.testing.assert_array_equal(only, found[1:2])
    assert detector.focus_unsupported


@pytest.mark.parametrize("backend", GRAPH_BACKENDS)
@pytest.mark.parametrize(
    ("tensors", "name"), [(("input", "dets", "labels"), None), (("x", "b", "a"), "rf-detr")]
)
def test_rf_detr(tmp_path, backend, tensors, name):
    with opened(rf_detr(tmp_path / "m.onnx", tensors), backend) as engine:
        detector = ModelDetector(engine, family=find_family(engine, name), conf=0.1)
        found = detector.infer(PLAIN)
    logits = (np.array([RED, GREEN, BLUE]) / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)
    expected = np.c_[corners_in(PLAIN), 1 / (1 + np.exp(-logits)), [1, 3, 6]]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert [detector.names[n] for n in (1, 3, 6)] == ["person", "car", "bus"]


@pytest.mark.parametrize(
    ("slots", "names", "classes"), [(3, "", [0]), (91, "", [90, 0]), (2, "['a', 'b']", [1, 0])]
)
def test_rf_detrs_last_slot_is_the_background_unless_it_has_a_name(tmp_path, slots, names, classes):
    logits = np.full((1, 3, slots), -9, np.float32)
    logits[0, 0, 0], logits[0, 1, -1] = 1, 3
    outputs, metadata = {"dets": QUERIES, "labels": logits}, {"names": names} if names else None
    with opened(constant_model(tmp_path / "m.onnx", outputs, metadata=metadata), "onnx") as engine:
        assert ModelDetector(engine).infer(PLAIN)[:, 5].tolist() == classes


def test_rf_detrs_masks_follow_their_queries(tmp_path):
    logits = np.full((1, 3, 3), -9, np.float32)
    logits[0, 2, 1], logits[0, 0, 0] = 3, 1
    masks = np.full((1, 3, 10, 10), -1, np.float32)
    masks[0, 0, :, :5], masks[0, 2, 5:] = 1, 1
    outputs = {"dets": QUERIES, "labels": logits, "masks": masks}
    with opened(constant_model(tmp_path / "m.onnx", outputs), "onnx") as engine:
        found = ModelDetector(engine).infer(PLAIN)
    rows, columns = np.indices(PLAIN.shape[:2])
    np.testing.assert_allclose(found[:, :4], corners_in(PLAIN)[[2, 0]], atol=1e-3)
    np.testing.assert_array_equal(np.array(found.shapes.masks), [rows >= 45, columns < 100])


def table(rows, columns, box, rest=0.001):
    whole = np.full((1, rows, columns), rest, np.float32)
    whole[0, :, :4] = box
    return whole


def nameless(kind):
    """One object, 20 by 10 pixels at (32, 24), of class 1 and with a score of 0.9."""
    if kind == "yolox":
        output = table(CELLS, 8, 0)
        output[0, 3 * 8 + 4] = 0, 0, np.log(20 / 8), np.log(10 / 8), 1, 0, 0.9, 0
    elif kind == "yolox in pixels":
        output = table(CELLS, 8, 30, rest=0.3) * np.float32([1, 1, 1, 1, 0, 1, 1, 1])
        output[0, 5] = 32, 24, 20, 10, 1, 0, 0.9, 0
    elif kind == "yolov5":
        output = table(3 * CELLS, 8, 30)
        output[0, 5] = 32, 24, 20, 10, 1, 0, 0.9, 0
    elif kind == "finished rows":
        output = table(30, 6, 0, rest=0)
        output[0, 0] = 22, 19, 42, 29, 0.9, 1
    elif kind == "fractions":
        output = table(30, 7, 0.5)
        output[0, 5] = 32 / 64, 24 / 64, 20 / 64, 10 / 64, 0, 0.9, 0
    else:
        output = table(CELLS, 7, 30)
        output[0, 5] = 32, 24, 20, 10, 0, 0.9, 0
    return output.transpose(0, 2, 1) if kind == "yolov8" else output


@pytest.mark.parametrize(
    ("kind", "name", "shows"),
    [
        *((kind, "yolo", True) for kind in ("yolov8", "a row a cell", "yolov5", "finished rows")),
        ("yolox", "yolox", True),
        ("yolox in pixels", "yolox", False),
        ("fractions", "rt-detr", False),
    ],
)
def test_a_file_without_metadata(tmp_path, kind, name, shows):
    with opened(constant_model(tmp_path / "m.onnx", {"out": nameless(kind)}), "onnx") as engine:
        if shows:
            assert find_family(engine).name == name
        else:
            with pytest.raises(EngineError, match=r"'images' .* 'out' .*--model-family"):
                find_family(engine)
        detector = ModelDetector(engine, family=find_family(engine, name))
        found = detector.infer(np.zeros((64, 64, 3), np.uint8))
    np.testing.assert_allclose(found, [[22, 19, 42, 29, 0.9, 1]], atol=1e-4)


STRANGERS = {
    "a classifier": {"logits": (1, 1000)},
    "a map of depths": {"depth": (1, 1, 64, 64)},
    "raw feature maps": {f"p{stride}": (1, 255, 64 // stride, 64 // stride) for stride in (8, 16)},
    "boxes beside scores": {"boxes": (1, CELLS, 4), "scores": (1, CELLS, 80)},
    "distributions of distances": {"output": (1, 85, 112)},
    "offsets, with a column a cell": {"output": (1, 85, CELLS)},
    "offsets, with three anchors a cell": {"output": (1, 3 * CELLS, 85)},
    "tokens": {"tokens": (1, 17, 384)},
}


@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        *((kind, "onnx") for kind in STRANGERS),
        *(("boxes beside scores", b) for b in GRAPH_BACKENDS[1:]),
    ],
)
def test_a_stranger_is_refused_with_its_tensors(tmp_path, kind, backend):
    shapes = STRANGERS[kind]
    outputs = {name: np.full(shape, 0.01, np.float32) for name, shape in shapes.items()}
    with (
        opened(constant_model(tmp_path / "m.onnx", outputs), backend) as engine,
        pytest.raises(EngineError, match=r"m\.onnx.*'images'.*--model-family") as refusal,
    ):
        ModelDetector(engine)
    for name, shape in shapes.items():
        assert f"'{name}' float32 {shape}" in str(refusal.value)


@pytest.mark.parametrize(
    ("kind", "name", "words"),
    [
        ("yolox", "yolo", "--model-family yolox"),
        ("yolov8", "rf-detr", "--model-family yolo,"),
        ("fractions", "yolox", "unlike a YOLOX"),
        ("fractions", "yolo", "unlike a YOLO detector"),
        ("yolox in pixels", "rt-detr", "other units"),
        ("yolov8", "ssd", "Unknown model family 'ssd'.*rf-detr"),
    ],
)
def test_the_wrong_family_is_refused(tmp_path, kind, name, words):
    with (
        opened(constant_model(tmp_path / "m.onnx", {"out": nameless(kind)}), "onnx") as engine,
        pytest.raises(EngineError, match=words),
    ):
        find_family(engine, name)


def test_a_file_may_name_its_family_and_classes(tmp_path):
    model = onnx.load(rf_detr(tmp_path / "m.onnx", ("x", "b", "a")))
    onnx.helper.set_model_props(model, {"model_family": "rf-detr", "names": '["a", "b"]'})
    onnx.save(model, tmp_path / "m.onnx")
    with opened(tmp_path / "m.onnx", "onnx") as engine:
        detector = ModelDetector(engine)
    assert (detector.family.name, detector.names) == ("rf-detr", {0: "a", 1: "b"})


@pytest.mark.parametrize(
    ("layout", "objects", "limit", "words"),
    [
        ("cells", 20, 20, None),
        ("cells", 21, 20, "--set max_detections=1000"),
        ("finished", 29, 300, None),
        ("finished", 30, 20, "--set max_detections=1000"),
        ("finished", 30, 300, "all 30 boxes"),
    ],
)
def test_lost_boxes_are_reported_once(tmp_path, caplog, layout, objects, limit, words):
    x, y = 5 + 9 * np.indices((5, 6)).reshape(2, -1)[:, :objects]
    scores = np.linspace(0.9, 0.5, objects)
    if layout == "cells":
        output = np.zeros((1, 5, CELLS), np.float32)
        output[0, :, :objects] = x, y, *np.full((2, objects), 4), scores
    else:
        output = np.zeros((1, 30, 6), np.float32)
        output[0, :objects, :5] = np.column_stack([x, y, x + 4, y + 4, scores])
    with opened(constant_model(tmp_path / "m.onnx", {"out": output}), "onnx") as engine:
        detector = ModelDetector(engine, max_detections=limit)
        for _ in range(3):
            found = detector.infer(np.zeros((64, 64, 3), np.uint8))
    np.testing.assert_allclose(found[:, 4], scores[:limit], atol=1e-6)
    warnings = [record.message for record in caplog.records if record.levelno == logging.WARNING]
    assert [words in warning for warning in warnings] == [True] * bool(words)


def test_other_classes_do_not_crowd_out_the_wanted_one(tmp_path, caplog):
    output = np.zeros((1, 6, CELLS), np.float32)
    output[0, :4, :6] = 5 + 9 * np.arange(6), np.full(6, 9), *np.full((2, 6), 4)
    output[0, 4, 0], output[0, 5, 1:6] = 0.5, 0.9
    with opened(constant_model(tmp_path / "m.onnx", {"out": output}), "onnx") as engine:
        for limit, classes in ((6, [1] * 5 + [0]), (3, [0])):
            detector = ModelDetector(engine, classes=[0], max_detections=limit)
            found = detector.infer(np.zeros((64, 64, 3), np.uint8), any_class=True)
            assert found[:, 5].tolist() == classes
    assert "max_detections" not in caplog.text
