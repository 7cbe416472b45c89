"""YOLO as Ultralytics exports it, from YOLOv5 on: boxes, and keypoints, masks or angles."""

import numpy as np

from detectors.model.family import Filters, Found, Outputs, refusal
from detectors.model.nms import MAX_CANDIDATES, suppress, suppress_rotated, vote
from detectors.shapes import Mask, Shapes, corners
from engines import ModelInfo
from engines.compiled import kernel

STRIDES = (8, 16, 32)


def cell_count(canvas: tuple[int, int], strides: tuple[int, ...] = STRIDES) -> int:
    return sum((canvas[0] // stride) * (canvas[1] // stride) for stride in strides)


def decode(outputs: Outputs, info: ModelInfo, canvas: tuple[int, int], filters: Filters) -> Found:
    """The layout is told by the output's shape and the metadata, never by the model's name."""
    output = next(iter(outputs.values()))
    if output.ndim != 3 or min(output.shape[1:]) < 5:
        raise refusal(info, outputs, "is unlike a YOLO detector")
    table = np.ascontiguousarray(output[0], dtype=np.float32)
    rows, columns = table.shape
    cells, own_limit = cell_count(canvas), 0
    if info.end_to_end or (columns == 6 and rows not in (cells, 3 * cells)):
        kept = filters.best(table, filters.limit)
        found, extras = table[kept, :6].astype(np.float64), table[kept, 6:]
        _check_units(found, table[:, :4], outputs, info)
        own_limit = rows if table[:, 4].min() > filters.conf else 0
    else:
        if rows == 3 * cells:  # YOLOv5: three anchors a cell, and an objectness
            table = table[table[:, 4] > filters.conf]
            table = np.ascontiguousarray(np.hstack([table[:, :4], table[:, 5:] * table[:, 4:5]]).T)
        elif rows == cells and rows not in (columns, 4 + len(info.names)):  # a row for each anchor
            table = np.ascontiguousarray(table.T)
        found, extras = _suppressed(table, outputs, info, filters)
    if info.task == "detect":
        return Found(found, None, own_limit)
    shapes = _shapes(found, extras.astype(np.float64), outputs, info, canvas)
    if shapes is not None and shapes.oriented_boxes is not None:
        points = corners(shapes.oriented_boxes)  # the tracker follows the upright box around it
        found[:, :2], found[:, 2:4] = points.min(axis=1), points.max(axis=1)
    return Found(found, shapes, own_limit)


def load_kernels() -> None:
    """Pay now for what the first `decode` would."""
    found = _candidates(np.zeros((5, 1), np.float32), 1, 0.5)
    vote(found, suppress(found, 0.5, 1))


def _suppressed(
    table: np.ndarray, outputs: Outputs, info: ModelInfo, filters: Filters
) -> tuple[np.ndarray, np.ndarray]:
    """What an end-to-end model would give: final rows, and the further values of each."""
    class_count = _class_count(table, outputs, info)
    found = _candidates(table, class_count, filters.conf)
    found = found[filters.best(found, MAX_CANDIDATES)]
    _check_units(found, table[:4], outputs, info)
    anchors = found[:, 6].astype(np.intp)
    if info.task == "obb":
        found[:, :4] = table[:4, anchors].T
        boxes = np.column_stack([found[:, :4], table[-1, anchors]])
        kept = suppress_rotated(boxes, found[:, 5], filters.nms_iou, filters.limit)
    else:
        kept = suppress(found, filters.nms_iou, filters.limit)
        if filters.voting:
            vote(found, kept)
    return found[kept, :6], table[4 + class_count :, anchors[kept]].T


def _shapes(
    found: np.ndarray,
    extras: np.ndarray,
    outputs: Outputs,
    info: ModelInfo,
    canvas: tuple[int, int],
) -> Shapes | None:
    """None for an export from which all but the boxes has been cut."""
    count, values = extras.shape
    if info.task == "obb":
        if values != 1:
            raise refusal(info, outputs, "is said to be oriented, but has no angle for each box")
        return Shapes(oriented_boxes=np.hstack([found[:, :4], extras]))
    if info.task == "pose" and values and values % info.keypoint_values == 0:
        keypoints = np.ones((count, values // info.keypoint_values, 3))
        size = info.keypoint_values
        keypoints[..., :size] = extras.reshape(count, values // size, size)
        return Shapes(keypoints=keypoints)
    for output in outputs.values():
        if info.task == "segment" and output.ndim == 4 and output.shape[1] == values:
            prototypes = np.array(output[0], np.float32)  # a copy: the next frame takes the buffer
            covered = np.array([0.0, 0.0, canvas[1], canvas[0]])
            pairs = zip(extras.astype(np.float32), found[:, :4].copy(), strict=True)
            return Shapes(masks=[Mask(prototypes, *pair, covered, canvas) for pair in pairs])
    return None


def _class_count(table: np.ndarray, outputs: Outputs, info: ModelInfo) -> int:
    """Segmentation and pose models have further rows after the scores. Only names tell where."""
    if info.names:
        return min(len(info.names), len(table) - 4)
    sample = table[4:, :: max(1, table.shape[1] // 64)]
    if sample.size and (sample.min() < -0.05 or sample.max() > 1.05):
        raise refusal(
            info,
            outputs,
            "has no class names, and its output holds more than boxes and scores",
            "Export it with them (edgetrack export --model MODEL.pt), or name another family with "
            "--model-family.",
        )
    return len(table) - 4


def _check_units(found: np.ndarray, boxes: np.ndarray, outputs: Outputs, info: ModelInfo) -> None:
    """Another layout (RT-DETR's fractions, raw logits) must not pass for YOLO's."""
    if len(found) and (found[:, 4].max() > 1.05 or (found[0, 2] < 2 and boxes.max() < 2)):
        cause = "does not give boxes in pixels with scores from 0 to 1, unlike a YOLO detector"
        raise refusal(info, outputs, cause)


@kernel
def _candidates(table: np.ndarray, class_count: int, conf: float) -> np.ndarray:
    """The anchors whose best class scores over `conf`, from rows of cx, cy, w, h and scores.

    Each becomes x1, y1, x2, y2, score, class and its number.
    """
    anchors = table.shape[1]
    best = np.zeros(anchors, np.float32)
    for row in range(4, 4 + class_count):  # along the rows, so that it vectorises
        scores = table[row]
        for anchor in range(anchors):
            best[anchor] = scores[anchor] if scores[anchor] > best[anchor] else best[anchor]
    found = np.empty((anchors, 7))
    count = 0
    for anchor in range(anchors):
        if best[anchor] > conf:
            label = 0
            while table[4 + label, anchor] != best[anchor]:
                label += 1
            for axis in range(2):
                centre, half = table[axis, anchor], table[2 + axis, anchor] / 2
                found[count, axis], found[count, 2 + axis] = centre - half, centre + half
            found[count, 4], found[count, 5], found[count, 6] = best[anchor], label, anchor
            count += 1
    return found[:count]
