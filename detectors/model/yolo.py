"""YOLO as Ultralytics exports it (boxes, keypoints, masks, angles), YOLOX, and their NMS."""

import math
from functools import lru_cache

import numpy as np

from detectors.base import ImageSize
from detectors.model.family import Decoded, Filters, Outputs, model_error
from detectors.shapes import Mask, Shapes, corners
from engines.base import ModelInfo
from engines.compiled import kernel

STRIDES = (8, 16, 32)

# Bounds the time of NMS on a noisy frame at a very low --conf.
MAX_CANDIDATES = 10_000
_VOTING_IOU = 0.7

_MAX_YOLOX_OFFSET = 24  # in cells, or as the logarithm of a size; trained weights stay under 5


def cell_count(canvas: ImageSize, strides: tuple[int, ...] = STRIDES) -> int:
    return sum((canvas[0] // stride) * (canvas[1] // stride) for stride in strides)


def decode(outputs: Outputs, info: ModelInfo, canvas: ImageSize, filters: Filters) -> Decoded:
    """The layout is detected from the output's shape and the metadata, never the model's name."""
    output = next(iter(outputs.values()))
    if output.ndim != 3 or min(output.shape[1:]) < 5:
        raise model_error(info, outputs, "is unlike a YOLO detector")
    table = np.ascontiguousarray(output[0], dtype=np.float32)
    rows, columns = table.shape
    cells, reached_limit = cell_count(canvas), 0
    if info.end_to_end or (columns == 6 and rows not in (cells, 3 * cells)):
        kept = filters.best(table, filters.limit)
        found, extras = table[kept, :6].astype(np.float64), table[kept, 6:]
        _check_units(found, table[:, :4], outputs, info)
        reached_limit = rows if table[:, 4].min() > filters.conf else 0
    else:
        if rows == 3 * cells:  # YOLOv5: three anchors a cell, and an objectness
            table = table[table[:, 4] > filters.conf]
            table = np.ascontiguousarray(np.hstack([table[:, :4], table[:, 5:] * table[:, 4:5]]).T)
        elif rows == cells and rows not in (columns, 4 + len(info.names)):  # a row for each anchor
            table = np.ascontiguousarray(table.T)
        found, extras = _decode_with_nms(table, outputs, info, filters)
    if info.task == "detect":
        return Decoded(found, None, reached_limit)
    shapes = _shapes(found, extras.astype(np.float64), outputs, info, canvas)
    if shapes is not None and shapes.oriented_boxes is not None:
        points = corners(shapes.oriented_boxes)  # the tracker follows the upright box around it
        found[:, :2], found[:, 2:4] = points.min(axis=1), points.max(axis=1)
    return Decoded(found, shapes, reached_limit)


def load_kernels() -> None:
    """Load the numba kernels now, so that the first `decode` is not slow."""
    found = _candidates(np.zeros((5, 1), np.float32), 1, 0.5)
    vote(found, suppress(found, 0.5, 1))


def _decode_with_nms(
    table: np.ndarray, outputs: Outputs, info: ModelInfo, filters: Filters
) -> tuple[np.ndarray, np.ndarray]:
    """The final rows, and each row's extra values: keypoints, mask weights or an angle."""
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
        kept = nms(found, filters)
    return found[kept, :6], table[4 + class_count :, anchors[kept]].T


def _shapes(
    found: np.ndarray, extras: np.ndarray, outputs: Outputs, info: ModelInfo, canvas: ImageSize
) -> Shapes | None:
    """None for an export from which all but the boxes has been cut."""
    count, values = extras.shape
    if info.task == "obb":
        if values != 1:
            cause = "is said to be oriented, but has no angle for each box"
            raise model_error(info, outputs, cause)
        return Shapes(oriented_boxes=np.hstack([found[:, :4], extras]))
    if info.task == "pose" and values and values % info.keypoint_values == 0:
        keypoints = np.ones((count, values // info.keypoint_values, 3))
        size = info.keypoint_values
        keypoints[..., :size] = extras.reshape(count, values // size, size)
        return Shapes(keypoints=keypoints)
    for output in outputs.values():
        if info.task == "segment" and output.ndim == 4 and output.shape[1] == values:
            # A copy, as the next frame reuses the buffer.
            prototypes = np.array(output[0], np.float32)
            covered = np.array([0.0, 0.0, canvas[1], canvas[0]])
            pairs = zip(extras.astype(np.float32), found[:, :4].copy(), strict=True)
            return Shapes(masks=[Mask(prototypes, *pair, covered, canvas) for pair in pairs])
    return None


def _class_count(table: np.ndarray, outputs: Outputs, info: ModelInfo) -> int:
    """Only the class names tell where scores end and mask weights or keypoints begin."""
    if info.names:
        return min(len(info.names), len(table) - 4)
    sample = table[4:, :: max(1, table.shape[1] // 64)]
    if sample.size and (sample.min() < -0.05 or sample.max() > 1.05):
        raise model_error(
            info,
            outputs,
            "has no class names, and its output holds more than boxes and scores",
            "Export it with them (edgetrack export --model MODEL.pt), or name another family with "
            "--model-family.",
        )
    return len(table) - 4


def _check_units(found: np.ndarray, boxes: np.ndarray, outputs: Outputs, info: ModelInfo) -> None:
    """Refuse other layouts, such as RT-DETR's normalised boxes or raw logits."""
    if len(found) and (found[:, 4].max() > 1.05 or (found[0, 2] < 2 and boxes.max() < 2)):
        cause = "does not give boxes in pixels with scores from 0 to 1, unlike a YOLO detector"
        raise model_error(info, outputs, cause)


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


def nms(found: np.ndarray, filters: Filters) -> np.ndarray:
    """The indices of the rows that survive NMS. With voting, their boxes change in place."""
    kept = suppress(found, filters.nms_iou, filters.limit)
    if filters.voting:
        vote(found, kept)
    return kept


@kernel
def _overlap_exceeds(a: np.ndarray, b: np.ndarray, iou: float) -> bool:
    width = min(a[2], b[2]) - max(a[0], b[0])
    height = min(a[3], b[3]) - max(a[1], b[1])
    if a[5] != b[5] or width <= 0 or height <= 0:
        return False
    areas = (a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1])
    return width * height > iou * (areas - width * height)


@kernel
def suppress(found: np.ndarray, nms_iou: float, limit: int) -> np.ndarray:
    """Per-class NMS on rows of x1, y1, x2, y2, score, class, best first. Returns indices."""
    kept = np.empty(min(limit, len(found)), np.int64)
    count = 0
    for index in range(len(found)):
        if count == limit:
            break
        a = found[index]
        for other in kept[:count]:
            if _overlap_exceeds(a, found[other], nms_iou):
                break
        else:
            kept[count] = index
            count += 1
    return kept[:count]


@kernel
def vote(found: np.ndarray, kept: np.ndarray) -> None:
    """Box voting: replace each kept box by the weighted mean of its overlaps, to reduce jitter."""
    boxes = np.zeros((len(kept), 4))
    for place in range(len(kept)):
        a, total = found[kept[place]], 0.0
        for index in range(len(found)):
            b = found[index]
            if index == kept[place] or _overlap_exceeds(a, b, _VOTING_IOU):
                weight = b[4] ** 2 + 1e-12
                total += weight
                for side in range(4):
                    boxes[place, side] += weight * b[side]
        for side in range(4):
            boxes[place, side] /= total
    for place in range(len(kept)):
        for side in range(4):
            found[kept[place], side] = boxes[place, side]


def suppress_rotated(
    boxes: np.ndarray, classes: np.ndarray, nms_iou: float, limit: int
) -> np.ndarray:
    """NMS for rows of cx, cy, w, h, angle, by the rule that oriented YOLO is validated with.

    A box is taken as a Gaussian, and overlap is one minus the Hellinger distance of two (ProbIoU,
    Murrugarra-Llerena et al., 2021). Any better box suppresses, whether it was kept or not.
    """
    x, y, width, height, angle = boxes.T
    along, across = np.maximum(width, 1e-3) ** 2 / 12, np.maximum(height, 1e-3) ** 2 / 12
    cos, sin = np.cos(angle), np.sin(angle)
    xx, yy = along * cos**2 + across * sin**2, along * sin**2 + across * cos**2
    gaussians = [x, y, xx, yy, (along - across) * cos * sin, np.sqrt(along * across), classes]
    # The Bhattacharyya distance at which the overlap is `nms_iou`.
    cutoff = -math.log(max(1 - (1 - nms_iou) ** 2, 1e-12))
    return _suppress_gaussians(np.ascontiguousarray(np.column_stack(gaussians)), cutoff, limit)


@kernel
def _suppress_gaussians(gaussians: np.ndarray, cutoff: float, limit: int) -> np.ndarray:
    kept = np.empty(min(limit, len(gaussians)), np.int64)
    count = 0
    for index in range(len(gaussians)):
        if count == limit:
            break
        a = gaussians[index]
        for other in range(index):
            b = gaussians[other]
            if a[6] != b[6]:
                continue
            dx, dy = a[0] - b[0], a[1] - b[1]
            xx, yy, xy = (a[2] + b[2]) / 2, (a[3] + b[3]) / 2, (a[4] + b[4]) / 2
            determinant = max(xx * yy - xy * xy, 1e-30)
            offset = (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / (8 * determinant)
            if offset < cutoff and offset + math.log(determinant / (a[5] * b[5])) / 2 < cutoff:
                break
        else:
            kept[count] = index
            count += 1
    return kept[:count]


def fits_yolox(output: np.ndarray, canvas: ImageSize) -> bool:
    return output.ndim == 3 and output.shape[1] == cell_count(canvas) and output.shape[2] > 5


def has_cell_offsets(table: np.ndarray) -> bool:
    """Whether boxes are offsets from their cells. Some exports convert them to pixels."""
    return bool(table[:, :2].max() < _MAX_YOLOX_OFFSET)


def decode_yolox(outputs: Outputs, info: ModelInfo, canvas: ImageSize, filters: Filters) -> Decoded:
    """YOLOX gives for each cell a box, an objectness and the classes' scores."""
    output = next(iter(outputs.values()))
    if not fits_yolox(output, canvas):
        raise model_error(info, outputs, "is unlike a YOLOX detector")
    cells = np.flatnonzero(output[0, :, 4] > filters.conf)
    table = output[0, cells].astype(np.float64)
    centres, sizes = table[:, :2], table[:, 2:4]
    if has_cell_offsets(output[0]):
        grid = _grid(canvas)[cells]
        centres = (centres + grid[:, :2]) * grid[:, 2:]
        sizes = np.exp(np.minimum(sizes, _MAX_YOLOX_OFFSET)) * grid[:, 2:]
    scores, classes = table[:, 4] * table[:, 5:].max(axis=1), table[:, 5:].argmax(axis=1)
    if len(scores) and scores.max() > 1.05:
        cause = "does not give scores from 0 to 1, unlike a YOLOX detector"
        raise model_error(info, outputs, cause)
    found = np.column_stack([centres - sizes / 2, centres + sizes / 2, scores, classes])
    found = np.ascontiguousarray(found[filters.best(found, MAX_CANDIDATES)])
    return Decoded(found[nms(found, filters)])


@lru_cache(maxsize=8)
def _grid(canvas: ImageSize) -> np.ndarray:
    """Each cell's column, row and stride."""
    levels = []
    for stride in STRIDES:
        rows, columns = np.indices((canvas[0] // stride, canvas[1] // stride)).reshape(2, -1)
        levels.append(np.column_stack([columns, rows, np.full_like(rows, stride)]))
    return np.concatenate(levels)
