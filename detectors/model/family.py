"""A model family: data, and two functions. One puts pixels in, and one reads the outputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from detectors.model.letterbox import Letterbox, Pixels
from detectors.shapes import Shapes
from engines import EngineError, Lane, ModelInfo
from engines.base import Tensor, listed

Outputs = Mapping[str, np.ndarray]


class Filters(NamedTuple):
    conf: float
    nms_iou: float
    classes: np.ndarray | None
    limit: int
    voting: bool = False  # whether a kept box becomes the mean of those like it

    def best(self, rows: np.ndarray, most: int) -> np.ndarray:
        """The indices of the rows that pass for their score and class, best first."""
        passing = rows[:, 4] > self.conf
        if self.classes is not None:
            passing &= (rows[:, 5:6] == self.classes).any(axis=1)
        chosen = np.flatnonzero(passing)
        return chosen[np.argsort(-rows[chosen, 4], kind="stable")[:most]]


class Found(NamedTuple):
    rows: np.ndarray  # x1, y1, x2, y2, score, class in the canvas's pixels, best first
    shapes: Shapes | None = None
    own_limit: int = 0  # the most boxes that the model can give, if it had none to spare


def feed_picture(lane: Lane, image: np.ndarray, box: Letterbox, pixels: Pixels) -> None:
    box.fill(image, lane.input[0], pixels)


@dataclass(frozen=True)
class Family:
    name: str
    pixels: Pixels
    decode: Callable[[Outputs, ModelInfo, tuple[int, int], Filters], Found]
    feed: Callable[[Lane, np.ndarray, Letterbox, Pixels], None] = feed_picture
    # The classes of its published weights, by the last size of the output that scores them.
    published_names: tuple[int, Mapping[int, str]] | None = None
    needs_fp32: bool = False  # 16-bit arithmetic is known to cost it accuracy

    def class_names(self, info: ModelInfo) -> Mapping[int, str]:
        if info.names or not self.published_names:
            return info.names
        size, names = self.published_names
        return names if any(output.shape[2:] == (size,) for output in info.outputs) else {}


def refusal(info: ModelInfo, outputs: Outputs | None, cause: str, cure: str = "") -> EngineError:
    """Says what the model takes and gives, since that is how a user finds out what it is."""
    takes = info.inputs or [Tensor("images", info.input_shape)]
    gives = [Tensor(name, a.shape, a.dtype.name) for name, a in (outputs or {}).items()]
    cure = cure or "If it is of another family, name that with --model-family."
    return EngineError(
        f"{info.file} {cause}. It takes {listed(takes)} and gives "
        f"{listed(gives or info.outputs)}. {cure}"
    )
