"""From a network's output to final boxes."""

import numpy as np

from detectors.yolo.compiled import kernel
from engines import EngineError, ModelInfo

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
        raise EngineError(
            f"The model's output has the shape {output.shape}, which is no YOLO detector's. "
            "Give a detection model of YOLOv8 or later."
        )
    table = np.ascontiguousarray(output[0], dtype=np.float32)
    rows, columns = table.shape
    cells = sum((canvas[0] // stride) * (canvas[1] // stride) for stride in (8, 16, 32))
    classic = rows == 3 * cells  # YOLOv5: three anchors a cell, and an objectness
    if info.end_to_end or (columns == 6 and not classic):
        found = _wanted(table[table[:, 4] > conf, :6].astype(np.float64), classes)
        return found[np.argsort(-found[:, 4], kind="stable")[:limit]]
    if classic:
        table = table[table[:, 4] > conf]
        table = np.ascontiguousarray(np.hstack([table[:, :4], table[:, 5:] * table[:, 4:5]]).T)
    # Segmentation and pose models have further rows after the class scores.
    count = min(len(info.names) or len(table), len(table) - 4)
    found = _wanted(_candidates(table, count, conf), classes)
    found = found[np.argsort(-found[:, 4], kind="stable")[:_MAX_CANDIDATES]]
    return found[_suppress(found, nms_iou, limit)]


def load_kernels() -> None:
    """Pay now for what the first `decode` would."""
    _suppress(_candidates(np.zeros((5, 1), np.float32), 1, 0.5), 0.5, 1)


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
