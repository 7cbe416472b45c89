"""YOLO's box head, computed only for the cells whose class score passes the threshold.

The network computes a box for each of its thousands of cells, which takes a fifth of its time. All
but about a hundred are then discarded for their low scores. Applying the same layers to the
remaining cells alone gives the same boxes.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engines.compiled import kernel, summing_kernel

# The name of a scale's last layer in ONNX exports of YOLOv8, 9, 11 and 12.
BRANCH_END = re.compile(r"(/model\.\d+)/cv2\.(\d)/cv2\.\2\.2/Conv")
BINS = 16  # each side of a box is a distribution over this many distances
_MIN_COLUMNS = 8  # a narrower table could be taken for another kind of output


class Layer(NamedTuple):
    weights: np.ndarray  # outputs by inputs; a 3x3 layer's inputs run by row, column and channel
    biases: np.ndarray


class Branch(NamedTuple):
    """The box head of one scale."""

    first: Layer  # 3x3, SiLU
    second: Layer  # 3x3, SiLU
    last: Layer  # 1x1


def scoring_cells(
    branches: Sequence[Branch], maps: Sequence[np.ndarray], height_px: int, floor: float
) -> np.ndarray:
    """The network's usual output, without the cells in which no class scores over `floor`.

    `maps` holds each scale's features and then its class logits, both with the channels last.
    """
    floor = min(max(floor, 1e-30), 1 - 1e-7)
    cutoff = np.float32(math.log(floor / (1 - floor)) - 1e-3)
    rows = [
        _decode_scale(branch, features[0], logits[0], height_px / logits.shape[1], cutoff)
        for branch, features, logits in zip(branches, maps[::2], maps[1::2], strict=True)
    ]
    rows.append(np.zeros((_MIN_COLUMNS, rows[0].shape[1]), np.float32))
    return np.concatenate(rows).T[None]


def _decode_scale(
    branch: Branch, features: np.ndarray, logits: np.ndarray, stride: float, cutoff: np.float32
) -> np.ndarray:
    """Rows of cx, cy, w, h and each class's score."""
    scoring, near = np.zeros((2, *logits.shape[:2]), np.bool_)
    _mark_cells(logits, cutoff, scoring, near)
    ys, xs = np.nonzero(scoring)
    rows = np.empty((len(ys), 4 + logits.shape[2]), np.float32)
    if len(rows):
        around = np.nonzero(near)  # the second layer reads these
        hidden = np.empty((*near.shape, len(branch.first.biases)), np.float32)
        hidden[around] = _silu(_linear(branch.first, _patches(features, *around)))
        sides = _linear(branch.last, _silu(_linear(branch.second, _patches(hidden, ys, xs))))
        rows[:, :4] = stride * _boxes(sides, ys, xs)
        rows[:, 4:] = _sigmoid(logits[ys, xs])
    return rows


def _boxes(sides: np.ndarray, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """Centres and sizes, in cells. Each side lies at the mean of its distribution."""
    logits = sides.reshape(-1, 4, BINS)
    weights = np.exp(logits - logits.max(axis=2, keepdims=True))
    left, top, right, bottom = ((weights * np.arange(BINS)).sum(axis=2) / weights.sum(axis=2)).T
    centres = xs + 0.5 + (right - left) / 2, ys + 0.5 + (bottom - top) / 2
    return np.column_stack((*centres, left + right, top + bottom))


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(np.minimum(-values, 80)))  # float32 overflows at 89


def _silu(values: np.ndarray) -> np.ndarray:
    return values * _sigmoid(values)


@kernel
def _mark_cells(
    logits: np.ndarray, cutoff: np.float32, scoring: np.ndarray, near: np.ndarray
) -> None:
    """Mark the cells above the threshold in `scoring`, and them and their neighbours in `near`."""
    height, width, classes = logits.shape
    for y in range(height):
        for x in range(width):
            over = False
            for label in range(classes):
                over |= logits[y, x, label] > cutoff
            if over:
                scoring[y, x] = True
                for row in range(max(y - 1, 0), min(y + 2, height)):
                    for column in range(max(x - 1, 0), min(x + 2, width)):
                        near[row, column] = True


@kernel
def _patches(features: np.ndarray, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """A row for each cell: the 3x3 features around it, with zeros beyond the border."""
    height, width, channels = features.shape
    patches = np.empty((len(ys), 9 * channels), np.float32)
    for index in range(len(ys)):
        for tap in range(9):
            y, x = ys[index] + tap // 3 - 1, xs[index] + tap % 3 - 1
            inside = 0 <= y < height and 0 <= x < width
            patch = patches[index, tap * channels :]
            for channel in range(channels):
                patch[channel] = features[y, x, channel] if inside else np.float32(0)
    return patches


@summing_kernel
def _linear(layer: Layer, rows: np.ndarray) -> np.ndarray:
    """rows @ weights.T + biases. BLAS would wake threads that take cores from the network.

    It works in blocks of four rows by four outputs, so each loaded value is used four times.
    """
    weights, biases = layer
    sums, last = np.empty((len(rows) + 3, len(weights)), np.float32), len(rows) - 1
    for i in range(0, len(rows), 4):
        a, b, c, d = rows[i], rows[min(i + 1, last)], rows[min(i + 2, last)], rows[min(i + 3, last)]
        for j in range(0, len(weights), 4):
            p = q = r = s = (biases[j], biases[j + 1], biases[j + 2], biases[j + 3])
            for k in range(weights.shape[1]):
                four = (weights[j, k], weights[j + 1, k], weights[j + 2, k], weights[j + 3, k])
                p, q = _multiply_add(p, a[k], four), _multiply_add(q, b[k], four)
                r, s = _multiply_add(r, c[k], four), _multiply_add(s, d[k], four)
            for k in range(4):
                sums[i, j + k], sums[i + 1, j + k] = p[k], q[k]
                sums[i + 2, j + k], sums[i + 3, j + k] = r[k], s[k]
    return sums[: len(rows)]


@summing_kernel
def _multiply_add(sums: tuple, x: float, four: tuple) -> tuple:
    return (
        sums[0] + x * four[0],
        sums[1] + x * four[1],
        sums[2] + x * four[2],
        sums[3] + x * four[3],
    )
