"""Our letterbox, decoding and NMS on every engine, against Ultralytics' own."""

import shutil

import cv2
import numpy as np
import pytest

from detectors.model import yolo
from detectors.model.detector import ModelDetector
from detectors.model.family import Filters, Letterbox
from engines.base import ModelInfo
from engines.errors import EngineError
from engines.selection import open_engine

# The lowest IoU and the largest change of score, for each box that scores 0.35 or more on either
# side. 16-bit types can tip NMS towards a neighbouring anchor, which overlaps by NMS's 0.7 or more.
TOLERANCES = {"fp32": (0.995, 0.002), "bf16": (0.7, 0.1), "fp16": (0.7, 0.1)}


@pytest.fixture(scope="module")
def images(shared, pets_video):
    video = cv2.VideoCapture(str(pets_video))
    pets = [
        image for index in range(601) if (image := video.read()[1]) is not None and index % 300 == 0
    ]
    kitti = sorted(shared.glob("data/kitti-raw/*/*/image_02/data/*"))[::70]
    return [*pets, *(cv2.imread(str(path)) for path in kitti), pets[0][:, 250:551].copy()]


def ultralytics_boxes(model, images):
    from ultralytics import YOLO

    peer = YOLO(model, task="detect")
    return [peer(image, conf=0.2, verbose=False)[0].boxes.data.numpy() for image in images]


@pytest.fixture(scope="module")
def reference(weights, images):
    return ultralytics_boxes(weights, images)


def assert_agrees(engine, images, expected):
    detector, (least_iou, score_margin) = (
        ModelDetector(engine, conf=0.2),
        TOLERANCES[engine.precision],
    )
    overlaps = []
    for image, theirs in zip(images, expected, strict=True):
        ours = detector.infer(image)
        for one, other in ((ours, theirs), (theirs, ours)):
            for box in one[one[:, 4] >= 0.35]:
                kin = other[other[:, 5] == box[5]]
                sides = np.minimum(kin[:, 2:4], box[2:4]) - np.maximum(kin[:, :2], box[:2])
                common = sides.clip(0).prod(axis=1)
                areas = (kin[:, 2:4] - kin[:, :2]).prod(axis=1) + (box[2:4] - box[:2]).prod()
                iou = common / (areas - common)
                assert iou.max() >= least_iou
                assert kin[iou.argmax(), 4] == pytest.approx(box[4], abs=score_margin)
                overlaps.append(iou.max())
    assert len(overlaps) > 20
    assert np.percentile(overlaps, 10) > 0.98


@pytest.mark.parametrize(
    ("backend", "precision"),
    [("torch", "fp32"), ("onnx", "fp32"), ("openvino", "fp32"), ("openvino", "auto")],
)
def test_engines_agree_with_ultralytics(weights, images, reference, backend, precision):
    assert_agrees(open_engine(weights, backend, precision=precision), images, reference)


def test_a_canvas_is_seen_at_its_own_size(weights, images):
    engine, canvas = open_engine(weights, "onnx"), images[0][96:352, 200:584]
    detector = ModelDetector(engine)
    assert (detector.one_input_size, detector.stride, detector.focus_unsupported) == (
        False,
        32,
        None,
    )
    assert detector.input_size(720, 1280) == (384, 640)
    found = detector.infer(canvas, resize=False)
    assert len(found) >= 2
    np.testing.assert_array_equal(found, ModelDetector(engine, imgsz=384).infer(canvas))


def test_yolo11_agrees_too(weights, images):
    model = weights.with_name("yolo11n.pt")
    assert_agrees(open_engine(model), images, ultralytics_boxes(model, images))


@pytest.mark.parametrize(
    "options",
    [{"format": "onnx", "nms": True, "simplify": False, "conf": 0.2}, {"format": "openvino"}],
)
def test_users_own_static_exports_agree(tmp_path, weights, images, options):
    from ultralytics import YOLO

    model = YOLO(shutil.copyfile(weights, tmp_path / "m.pt"))
    export = tmp_path / model.export(**options, imgsz=416)
    engine = open_engine(export)
    assert engine.info.names[0] == "person"
    assert_agrees(engine, images, ultralytics_boxes(export, images))
    with pytest.raises(EngineError, match="only 416x416"):
        ModelDetector(engine, imgsz=640)


@pytest.mark.parametrize(
    ("frame", "stride", "resized", "top", "height"),
    [
        ((375, 1242), None, (193, 640), 223, 640),
        ((375, 1242), 32, (193, 640), 15, 224),
        ((720, 1280), 32, (360, 640), 12, 384),
    ],
)
def test_letterbox_geometry(frame, stride, resized, top, height):
    box = Letterbox.fit(frame, (640, 640), stride)
    assert (box.resized, box.top, box.canvas) == (resized, top, (height, 640))


@pytest.mark.parametrize("frame", [(50, 91), (91, 50), (64, 64), (1, 700)])
def test_every_input_type_holds_the_same_picture(frame):
    image = np.random.default_rng(0).integers(0, 256, (*frame, 3), np.uint8)
    box = Letterbox.fit(frame, (64, 64))
    height, width = box.resized
    expected = np.full((64, 64, 3), 114, np.uint8)
    resized = cv2.resize(image, (width, height))[:, :, ::-1]
    expected[box.top : box.top + height, box.left : box.left + width] = resized
    pixels = np.zeros((64, 64, 3), np.uint8)
    box.fill(image, pixels)
    assert (pixels == expected).all()
    for dtype in (np.float32, np.float16):
        planes = np.zeros((3, 64, 64), dtype)
        box.fill(image, planes)
        np.testing.assert_allclose(planes, expected.transpose(2, 0, 1) / 255, atol=5e-4)


def decode(output, info, canvas, *filters):
    return yolo.decode({"output0": output}, info, canvas, Filters(*filters)).rows


def test_nms_agrees_with_torchvision():
    import torch
    from torchvision.ops import batched_nms

    random = np.random.default_rng(3)
    parts = (
        random.uniform(0, 100, (2, 800)),
        random.uniform(20, 50, (2, 800)),
        random.random((2, 800)),
    )
    table = np.vstack(parts).astype(np.float32)
    ours = decode(table[None], ModelInfo((1, 3, 640, 640)), (640, 640), 0, 0.5, None, 1000)
    boxes = torch.tensor(np.vstack([table[:2] - table[2:4] / 2, table[:2] + table[2:4] / 2]).T)
    scores, classes = torch.tensor(table[4:]).max(0)
    np.testing.assert_allclose(
        ours[:, :4], boxes[batched_nms(boxes, scores, classes, 0.5)], atol=1e-4
    )


def test_classic_output_multiplies_objectness_in():
    table = np.zeros((1, 3 * 84, 6), np.float32)
    table[0, 7] = [30, 30, 20, 10, 0.8, 0.5]
    found = decode(table, ModelInfo((1, 3, 64, 64)), (64, 64), 0.25, 0.7, None, 300)
    np.testing.assert_allclose(found, [[20, 25, 40, 35, 0.4, 0]], atol=1e-6)


def test_a_classifiers_output_is_refused():
    with pytest.raises(EngineError, match="unlike a YOLO detector"):
        decode(np.zeros((1, 1000)), ModelInfo((1, 3, 64, 64)), (64, 64), 0.25, 0.7, None, 300)


def made_up_output(rows, cells=84 * 4):
    table = np.zeros((1, rows, cells), np.float32)
    table[0, :6, 7] = 50, 60, 20, 40, 0.1, 0.9
    return table


def test_an_output_with_a_row_for_each_anchor_reads_the_same():
    info, table = ModelInfo((1, 3, 128, 128), {0: "a", 1: "b"}), made_up_output(6)
    for output in (table, table.transpose(0, 2, 1)):
        found = decode(output, info, (128, 128), 0.25, 0.7, None, 300)
        np.testing.assert_allclose(found, [[40, 40, 60, 80, 0.9, 1]])


@pytest.mark.parametrize(
    ("names", "rows", "factor", "cause"),
    [
        ({}, slice(4, None), -5, "no class names"),  # masks or joints would pass for scores
        ({0: "a", 1: "b"}, slice(4), 1 / 128, "boxes in pixels"),
        ({0: "a", 1: "b"}, slice(4, None), 9, "scores from 0 to 1"),
    ],
)
def test_another_kind_of_output_is_refused(names, rows, factor, cause):
    table = made_up_output(6)
    table[0, 4:, 0] = 0.1
    table[0, rows] *= factor
    with pytest.raises(EngineError, match=cause):
        decode(table, ModelInfo((1, 3, 128, 128), names), (128, 128), 0.25, 0.7, None, 300)


def test_voting_moves_a_kept_box_to_the_mean_of_its_class_s_near_boxes():
    rows = [  # cx, cy, w, h and two classes' scores
        (100, 100, 50, 100, 0.8, 0),
        (104, 100, 50, 100, 0.4, 0),
        (102, 100, 50, 100, 0, 0.6),
        (130, 100, 50, 100, 0.5, 0),
    ]
    output = np.zeros((1, 6, 84), np.float32)
    output[0, :, :4] = np.transpose(rows)
    info = ModelInfo((1, 3, 64, 64), {0: "a", 1: "b"})
    for voting, first in ((False, 75), (True, 75 + 4 * 0.16 / 0.8)):
        found = yolo.decode({"": output}, info, (64, 64), Filters(0.1, 0.7, None, 9, voting)).rows
        np.testing.assert_allclose(
            found[:, [0, 4]], [(first, 0.8), (77, 0.6), (105, 0.5)], atol=1e-4
        )
