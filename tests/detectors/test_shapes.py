"""Keypoints, masks, angles, RT-DETR's boxes and grey pictures, against Ultralytics' own."""

from functools import cache, partial

import cv2
import numpy as np
import pytest

from detectors.model.detector import ModelDetector
from detectors.model.yolo import suppress_rotated
from detectors.shapes import Mask, corners
from support.families import GRAPH_BACKENDS, SIDE, exported, opened, seeded_checkpoint

EVERY_BACKEND = (*GRAPH_BACKENDS, "torch")
BOXES = 8  # the most that are compared: untrained weights have many near ties further down


def cases(task):
    """YOLOv8 needs NMS, and YOLO26 gives finished rows. Only masks need a second output."""
    backends = EVERY_BACKEND if task == "seg" else ("onnx",)
    return [*((f"yolov8n-{task}", name) for name in backends), (f"yolo26n-{task}", "torch")]


@pytest.fixture(scope="module")
def picture(pets_video):
    """It is scaled by 0.6, and padded above and below."""
    return cv2.VideoCapture(str(pets_video)).read()[1][130:330, 430:750].copy()


@pytest.fixture(scope="module")
def both(tmp_path_factory, weights, picture):
    """Our rows, and Ultralytics' result from the same checkpoint."""
    from ultralytics import YOLO

    @cache
    def made(name):
        graft = weights if name.startswith("yolov8n") and "rtdetr" not in name else None
        folder, channels = tmp_path_factory.mktemp("model"), 1 if name == "yolov8n" else 3
        checkpoint = seeded_checkpoint(folder, f"{name}.yaml", picture, graft, channels)
        given = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)[..., None] if channels == 1 else picture
        head = {"nms": False} if name.startswith("yolo26") else {}
        peer = partial(YOLO(checkpoint), given, retina_masks=True, verbose=False, **head)
        theirs = peer(conf=1e-4, max_det=BOXES + 1)[0]
        conf = (theirs.obb or theirs.boxes).conf[-2:].mean().item()
        graph = None if head else exported(checkpoint)
        return checkpoint, graph, conf, peer(conf=conf, max_det=300)[0]

    def run(name, backend):
        checkpoint, graph, conf, theirs = made(name)
        with opened(checkpoint if backend == "torch" else graph, backend) as engine:
            detector = ModelDetector(engine, conf=conf)
            assert (not detector.focus_unsupported) == (name == "yolov8n")
            ours = detector.infer(picture)
            detector.infer(picture[::-1].copy())  # takes over the engine's buffers
        return ours, theirs

    return run


def matching(ours, theirs):
    """For each of our rows, the one of theirs that equals it. Near ties may swap places."""
    theirs = theirs.boxes.data.numpy()
    theirs[:, :4] = theirs[:, :4].clip(0, [320, 200] * 2)
    rows = np.abs(ours[:, None] - theirs).sum(axis=2).argmin(axis=1)
    in_frame = np.flatnonzero((theirs[:, 2:4] > theirs[:, :2]).all(axis=1))
    assert len(ours) >= 2 and set(in_frame) <= set(rows)
    np.testing.assert_allclose(ours[:, :4], theirs[rows, :4], atol=0.05)
    np.testing.assert_allclose(ours[:, 4:], theirs[rows, 4:], atol=1e-3)
    return rows


@pytest.mark.parametrize(("name", "backend"), cases("pose"))
def test_keypoints(both, name, backend):
    ours, theirs = both(name, backend)
    expected = theirs.keypoints.data.numpy()[matching(ours, theirs)]
    assert expected[0].std(axis=0).min() > 0.01
    np.testing.assert_allclose(ours.shapes.keypoints[..., :2], expected[..., :2], atol=0.05)
    np.testing.assert_allclose(ours.shapes.keypoints[..., 2], expected[..., 2], atol=1e-3)


@pytest.mark.parametrize(("name", "backend"), cases("seg"))
def test_masks(both, name, backend):
    ours, theirs = both(name, backend)
    assert not any("patch" in vars(mask) for mask in ours.shapes.masks)
    masks = np.array([np.asarray(mask) for mask in ours.shapes.masks])
    filled = masks.any(axis=(1, 2))  # Ultralytics drops the others
    expected = theirs.masks.data.numpy()[matching(ours[filled], theirs)] > 0
    masks, areas = masks[filled], (ours[:, 2:4] - ours[:, :2]).prod(axis=1)
    assert 0.1 < masks.sum() / areas.sum() < 0.9
    assert (masks & expected).sum() / (masks | expected).sum() > 0.98


@pytest.mark.parametrize(("name", "backend"), cases("obb"))
def test_oriented_boxes(both, name, backend):
    ours, theirs = both(name, backend)
    boxes, expected = ours.shapes.oriented_boxes, theirs.obb.data.numpy()
    around = theirs.obb.xyxy.numpy().clip(0, [320, 200] * 2)
    rows = np.abs(boxes[:, None] - expected[:, :5]).sum(axis=2).argmin(axis=1)
    assert sorted(rows) == np.flatnonzero((around[:, 2:] > around[:, :2]).all(axis=1)).tolist()
    assert len(rows) >= 2 and boxes[:, 4].std() > 0.01
    np.testing.assert_allclose(boxes[:, :4], expected[rows, :4], atol=0.05)
    np.testing.assert_allclose(np.c_[boxes[:, 4], ours[:, 4:]], expected[rows, 4:], atol=1e-3)
    np.testing.assert_allclose(ours[:, :4], around[rows], atol=0.05)


@pytest.mark.parametrize("backend", EVERY_BACKEND)
@pytest.mark.parametrize("name", ["yolov8n-rtdetr", "yolov8n"], ids=["rt-detr", "grey"])
def test_boxes(both, name, backend):
    ours, theirs = both(name, backend)
    assert type(ours) is np.ndarray
    matching(ours, theirs)


@pytest.mark.parametrize("nms_iou", [0.1, 0.45, 0.7, 1.0])
def test_rotated_nms_agrees_with_ultralytics(nms_iou):
    import torch
    from ultralytics.utils.metrics import batch_probiou

    random = np.random.default_rng(1)
    boxes = random.uniform([0, 0, 20, 4, -1], [SIDE, SIDE, 90, 30, 3], (400, 5))
    classes = random.integers(0, 2, 400)
    overlaps = batch_probiou(torch.tensor(boxes), torch.tensor(boxes)).numpy()
    beaten = np.triu((overlaps > nms_iou) & (classes[:, None] == classes), 1).any(axis=0)
    assert beaten.any() == (nms_iou < 1)
    kept = suppress_rotated(boxes, classes, nms_iou, 1000)
    np.testing.assert_array_equal(kept, np.flatnonzero(~beaten))


def test_corners_agree_with_opencv():
    theirs = cv2.boxPoints(((50, 40), (30, 10), 25))
    ours = corners(np.array([[50, 40, 30, 10, np.radians(25)]]))[0]
    np.testing.assert_allclose(sorted(ours.tolist()), sorted(theirs.tolist()), atol=1e-4)


@pytest.mark.parametrize(
    ("box", "outline"),
    [
        ([10, 20, 30, 25], [[10, 20], [10, 24], [29, 24], [29, 20]]),
        ([-9, -9, 99, 99], [[0, 0], [0, 39], [59, 39], [59, 0]]),
        ([70, 20, 90, 25], None),
        ([10.2, 20, 10.7, 25], None),
    ],
)
def test_a_mask_ends_with_its_box_and_the_frame(box, outline):
    ones = np.ones((2, 8, 8), np.float32)
    mask = Mask(ones, ones[:, 0, 0], np.array(box), np.array([0, -10, 60, 50]), (40, 60))
    assert [polygon.tolist() for polygon in mask.outlines()] == ([outline] if outline else [])
    assert (np.asarray(mask).shape, np.asarray(mask).any()) == ((40, 60), bool(outline))
