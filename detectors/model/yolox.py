"""YOLOX: for each cell a box, an objectness and the classes' scores."""

from functools import lru_cache

import numpy as np

from detectors.model.family import Decoded, Filters, Outputs, model_error
from detectors.model.yolo import MAX_CANDIDATES, STRIDES, cell_count, nms
from engines import ModelInfo

_MAX_OFFSET = 24  # in cells, or as the logarithm of a size; trained weights stay under 5


def fits(output: np.ndarray, canvas: tuple[int, int]) -> bool:
    return output.ndim == 3 and output.shape[1] == cell_count(canvas) and output.shape[2] > 5


def is_raw(table: np.ndarray) -> bool:
    """Whether boxes are offsets from their cells. Some exports convert them to pixels."""
    return bool(table[:, :2].max() < _MAX_OFFSET)


def decode(outputs: Outputs, info: ModelInfo, canvas: tuple[int, int], filters: Filters) -> Decoded:
    output = next(iter(outputs.values()))
    if not fits(output, canvas):
        raise model_error(info, outputs, "is unlike a YOLOX detector")
    cells = np.flatnonzero(output[0, :, 4] > filters.conf)
    table = output[0, cells].astype(np.float64)
    centres, sizes = table[:, :2], table[:, 2:4]
    if is_raw(output[0]):
        grid = _grid(canvas)[cells]
        centres = (centres + grid[:, :2]) * grid[:, 2:]
        sizes = np.exp(np.minimum(sizes, _MAX_OFFSET)) * grid[:, 2:]
    scores, classes = table[:, 4] * table[:, 5:].max(axis=1), table[:, 5:].argmax(axis=1)
    if len(scores) and scores.max() > 1.05:
        raise model_error(
            info, outputs, "does not give scores from 0 to 1, unlike a YOLOX detector"
        )
    found = np.column_stack([centres - sizes / 2, centres + sizes / 2, scores, classes])
    found = np.ascontiguousarray(found[filters.best(found, MAX_CANDIDATES)])
    return Decoded(found[nms(found, filters)])


@lru_cache(maxsize=8)
def _grid(canvas: tuple[int, int]) -> np.ndarray:
    """Each cell's column, row and stride."""
    levels = []
    for stride in STRIDES:
        rows, columns = np.indices((canvas[0] // stride, canvas[1] // stride)).reshape(2, -1)
        levels.append(np.column_stack([columns, rows, np.full_like(rows, stride)]))
    return np.concatenate(levels)
