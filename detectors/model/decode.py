"""From a network's output to final boxes."""

import numpy as np

from engines import EngineError, ModelInfo
from engines.compiled import kernel

# Bounds the time that NMS can take on a frame of noise at a very low --conf.
_MAX_CANDIDATES = 10_000


def decode(
    output: np.ndarray,
    info: ModelInfo,
    canvas: tuple[int, int],
    conf: float,
    nms_iou: float,
    classes: np.ndarray | None,
    limit: int,
) -> np.ndarray:
    """Rows of x1, y1, x2, y2, score, class in the canvas's pixels, best first.

    The layout is told by the output's shape and the metadata, never by the model's name.
    """
    if output.ndim != 3 or min(output.shape[1:]) < 5:
        raise _refusal(info, f"has an output of the shape {output.shape}")
    table = np.ascontiguousarray(output[0], dtype=np.float32)
    rows, columns = table.shape
    cells = sum((canvas[0] // stride) * (canvas[1] // stride) for stride in (8, 16, 32))
    if info.end_to_end or (columns == 6 and rows not in (cells, 3 * cells)):
        found = _wanted(table[table[:, 4] > conf, :6].astype(np.float64), classes)
        _check_units(found, table[:, :4], info)
        return found[np.argsort(-found[:, 4], kind="stable")[:limit]]

    if rows == 3 * cells:  # YOLOv5: three anchors a cell, and an objectness
        table = table[table[:, 4] > conf]
        table = np.ascontiguousarray(np.hstack([table[:, :4], table[:, 5:] * table[:, 4:5]]).T)
    elif rows == cells and rows not in (columns, 4 + len(info.names)):  # a row for each anchor
        table = np.ascontiguousarray(table.T)
    found = _wanted(_candidates(table, _class_count(table, info), conf), classes)
    _check_units(found, table[:4], info)
    found = found[np.argsort(-found[:, 4], kind="stable")[:_MAX_CANDIDATES]]
    return found[_suppress(found, nms_iou, limit)]


def load_kernels() -> None:
    """Pay now for what the first `decode` would."""
    _suppress(_candidates(np.zeros((5, 1), np.float32), 1, 0.5), 0.5, 1)


def _class_count(table: np.ndarray, info: ModelInfo) -> int:
    """Segmentation and pose models have further rows after the scores. Only names tell where."""
    if info.names:
        return min(len(info.names), len(table) - 4)
    sample = table[4:, :: max(1, table.shape[1] // 64)]
    if sample.size and (sample.min() < -0.05 or sample.max() > 1.05):
        raise EngineError(
            f"{info.file} has no class names, and its output holds more than boxes and scores. "
            "Export it with them: edgetrack export --model MODEL.pt"
        )
    return len(table) - 4


def _check_units(found: np.ndarray, all_boxes: np.ndarray, info: ModelInfo) -> None:
    """Another layout (RT-DETR's fractions, raw logits) must not pass for YOLO's."""
    if len(found) and (found[:, 4].max() > 1.05 or (found[0, 2] < 2 and all_boxes.max() < 2)):
        raise _refusal(info, "does not give boxes in pixels with scores from 0 to 1")


def _refusal(info: ModelInfo, cause: str) -> EngineError:
    return EngineError(
        f"{info.file} {cause}, unlike a YOLO detector. Give a detection model of YOLOv8 or later."
    )


def _wanted(found: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
    return found if classes is None else found[(found[:, 5:] == classes).any(axis=1)]


@kernel
def _candidates(table: np.ndarray, class_count: int, conf: float) -> np.ndarray:
    """The anchors whose best class scores over `conf`, from rows of cx, cy, w, h and scores."""
    anchors = table.shape[1]
    best = np.zeros(anchors, np.float32)
    for row in range(4, 4 + class_count):  # along the rows, so that it vectorises
        scores = table[row]
        for anchor in range(anchors):
            best[anchor] = scores[anchor] if scores[anchor] > best[anchor] else best[anchor]
    found = np.empty((anchors, 6))
    count = 0
    for anchor in range(anchors):
        if best[anchor] > conf:
            label = 0
            while table[4 + label, anchor] != best[anchor]:
                label += 1
            for axis in range(2):
                centre, half = table[axis, anchor], table[2 + axis, anchor] / 2
                found[count, axis], found[count, 2 + axis] = centre - half, centre + half
            found[count, 4], found[count, 5] = best[anchor], label
            count += 1
    return found[:count]


@kernel
def _suppress(found: np.ndarray, nms_iou: float, limit: int) -> np.ndarray:
    """Greedy non-maximum suppression within each class, over rows sorted by score."""
    kept = np.empty(min(limit, len(found)), np.int64)
    count = 0
    for index in range(len(found)):
        if count == limit:
            break
        a = found[index]
        for other in kept[:count]:
            b = found[other]
            width = min(a[2], b[2]) - max(a[0], b[0])
            height = min(a[3], b[3]) - max(a[1], b[1])
            if a[5] == b[5] and width > 0 and height > 0:
                areas = (a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1])
                if width * height > nms_iou * (areas - width * height):
                    break
        else:
            kept[count] = index
            count += 1
    return kept[:count]
