"""Detection transformers: RT-DETR, D-FINE and RF-DETR. Each query is one object, so no NMS follows.

Their exports stop at different points. There may be one table of boxes and scores (Ultralytics'),
boxes and logits (RF-DETR's), or finished labels, boxes and scores (RT-DETR's and D-FINE's makers').
"""

import numpy as np

from detectors.base import ImageSize
from detectors.model.family import Decoded, Filters, Outputs, model_error
from detectors.shapes import Mask, Shapes
from engines.base import ModelInfo

COCO_SLOTS = 91  # RF-DETR's published weights have a slot for each of COCO's category IDs
_MAX_FRACTION = 2.0


def decode(outputs: Outputs, info: ModelInfo, canvas: ImageSize, filters: Filters) -> Decoded:
    tables = {name: output[0] for name, output in outputs.items() if output.ndim == 3}
    flat = {name: output[0] for name, output in outputs.items() if output.ndim == 2}
    # With four classes, only their names and their order tell boxes from logits.
    first, *rest = sorted(
        tables, key=lambda name: (tables[name].shape[1] != 4, "box" not in name and name != "dets")
    ) or [""]
    if not first or len({len(each) for each in (*tables.values(), *flat.values())}) != 1:
        raise model_error(info, outputs, "is unlike a detection transformer")
    table = tables[first].astype(np.float64)
    layout = table.shape[1] == 4, len(rest), len(flat)
    if layout == (True, 0, 2):
        scores, labels = sorted(flat, key=lambda n: (flat[n].dtype.kind != "f", "score" not in n))
        rows, queries = np.column_stack([table, flat[scores], flat[labels]]), None
    elif layout == (True, 1, 0):
        logits = tables[rest[0]]
        slots = logits.shape[1]
        if filters.has_background and slots not in (1, COCO_SLOTS) and slots - 1 not in info.names:
            logits = logits[:, :-1]
        exp_negative = np.exp(-np.maximum(logits, -80, dtype=np.float32))
        rows, queries = _top_detections(table, 1 / (1 + exp_negative), canvas, filters.conf)
    elif layout != (False, 0, 0) or table.shape[1] < 5:
        raise model_error(info, outputs, "is unlike a detection transformer")
    elif table.shape[1] == 6 and (table[:, 5] % 1 == 0).all():
        rows, queries = np.column_stack([_to_corners(table, canvas), table[:, 4:]]), None
    else:  # earlier releases of Ultralytics give every class's score
        rows, queries = _top_detections(table, table[:, 4:], canvas, filters.conf)

    in_fractions = table[:, :4].max(initial=0) < _MAX_FRACTION
    if len(rows) and rows[:, 4].max() > 1.05:
        raise model_error(info, outputs, "does not give scores from 0 to 1")
    if table.any() and in_fractions == bool(flat):
        raise model_error(info, outputs, "gives boxes in other units than a detection transformer")
    kept = filters.best(rows, filters.limit)
    shapes = None
    if queries is not None and "masks" in outputs and outputs["masks"].ndim == 4:
        shapes = _masks(outputs["masks"][0][queries[kept]], canvas)
    reached_limit = len(table) if (rows[:, 4] > filters.conf).sum() == len(table) else 0
    return Decoded(rows[kept], shapes, reached_limit)


def _to_corners(table: np.ndarray, canvas: ImageSize) -> np.ndarray:
    """Corners in pixels, from normalised centres and sizes."""
    centres, halves = table[:, :2], table[:, 2:4] / 2
    return np.hstack([centres - halves, centres + halves]) * (canvas[::-1] * 2)


def _top_detections(
    boxes: np.ndarray, scores: np.ndarray, canvas: ImageSize, conf: float
) -> tuple[np.ndarray, np.ndarray]:
    """The best (query, class) pairs as rows, at most as many as queries, and their queries."""
    queries, classes = np.nonzero(scores > conf)
    best = np.argsort(-scores[queries, classes], kind="stable")[: len(boxes)]
    queries, classes = queries[best], classes[best]
    rows = np.column_stack([_to_corners(boxes[queries], canvas), scores[queries, classes], classes])
    return rows, queries


def _masks(logits: np.ndarray, canvas: ImageSize) -> Shapes:
    """Each query has its own mask over the whole picture, which is not cropped to its box."""
    extent, one = np.array([0.0, 0.0, canvas[1], canvas[0]]), np.ones(1, np.float32)
    planes = logits.astype(np.float32, copy=False)
    return Shapes(masks=[Mask(plane[None], one, extent, extent, canvas) for plane in planes])
