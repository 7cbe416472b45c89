"""What defines a model family: its preprocessing, and a function that decodes its outputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from detectors.model.letterbox import Letterbox, Preprocessing
from detectors.shapes import Shapes
from engines import EngineError, Lane, ModelInfo
from engines.base import Tensor, listed

Outputs = Mapping[str, np.ndarray]


class Filters(NamedTuple):
    conf: float
    nms_iou: float
    classes: np.ndarray | None
    limit: int
    voting: bool = False  # whether to average each kept box with those that overlap it

    def best(self, rows: np.ndarray, most: int) -> np.ndarray:
        """The indices of the rows that pass for their score and class, best first."""
        passing = rows[:, 4] > self.conf
        if self.classes is not None:
            passing &= (rows[:, 5:6] == self.classes).any(axis=1)
        chosen = np.flatnonzero(passing)
        return chosen[np.argsort(-rows[chosen, 4], kind="stable")[:most]]


class Decoded(NamedTuple):
    """The decoded detections of one picture."""

    rows: np.ndarray  # x1, y1, x2, y2, score, class in the canvas's pixels, best first
    shapes: Shapes | None = None
    reached_limit: int = 0  # the model's own limit on boxes if this frame reached it, or else 0


def feed_picture(lane: Lane, image: np.ndarray, box: Letterbox, pixels: Preprocessing) -> None:
    box.fill(image, lane.input[0], pixels)


@dataclass(frozen=True)
class Family:
    name: str
    pixels: Preprocessing
    decode: Callable[[Outputs, ModelInfo, tuple[int, int], Filters], Decoded]
    feed: Callable[[Lane, np.ndarray, Letterbox, Preprocessing], None] = feed_picture
    # The class names of the published weights, with the output width that identifies them.
    published_names: tuple[int, Mapping[int, str]] | None = None
    needs_fp32: bool = False  # 16-bit arithmetic is known to cost it accuracy

    def class_names(self, info: ModelInfo) -> Mapping[int, str]:
        if info.names or not self.published_names:
            return info.names
        size, names = self.published_names
        return names if any(output.shape[2:] == (size,) for output in info.outputs) else {}


def model_error(info: ModelInfo, outputs: Outputs | None, cause: str, fix: str = "") -> EngineError:
    """An error that lists the model's inputs and outputs, to help the user identify it."""
    takes = info.inputs or [Tensor("images", info.input_shape)]
    gives = [Tensor(name, a.shape, a.dtype.name) for name, a in (outputs or {}).items()]
    fix = fix or "If it is of another family, name that with --model-family."
    return EngineError(
        f"{info.file} {cause}. It takes {listed(takes)} and gives "
        f"{listed(gives or info.outputs)}. {fix}"
    )
