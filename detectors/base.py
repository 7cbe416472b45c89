"""The interface of detectors: frames and plans go in, detections come out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from detectors.picture import ImageSize, Picture

if TYPE_CHECKING:
    from detectors.focus.canvas import Layout

Timer = Callable[[str], AbstractContextManager[object]]


def untimed(stage: str) -> AbstractContextManager[object]:
    return nullcontext()


class Frame(Protocol):
    """What a detector reads of a frame."""

    source: str
    number: int
    picture: Picture
    stages: dict[str, float]  # milliseconds

    def timer(self, stage: str) -> AbstractContextManager[object]: ...


@dataclass
class Plan:
    """What the detector is to see of a frame: the whole picture, regions, both, or nothing."""

    whole: bool = False
    layout: "Layout | None" = None  # the regions, packed on one canvas
    box_voting: bool = False  # give the mean of an object's boxes, which is steadier than the best
    any_class: bool = False  # give the classes that --classes leaves out too


@dataclass
class Detections:
    """All that is measured on a frame before it is tracked.

    The detector fills in the first three fields, and the frame's camera adds the others.
    """

    rows: np.ndarray | None  # x1, y1, x2, y2, score, class; None if the detector did not run
    plan: Plan | None = None
    cut_off: np.ndarray | None = None  # further rows, which reach the edge of their region
    regions: np.ndarray | None = None  # the parts that the detector saw; None for the whole frame
    # For each row that optical flow carried here, its track's row in `Tracker.expected()`, else -1.
    carried_for: np.ndarray | None = None
    warp: np.ndarray | None = None  # the camera's motion since the previous frame, as a 2x3 affine
    scene_cut: bool = False
    embed: Callable[[np.ndarray], np.ndarray] | None = None  # from row numbers to their appearance

    @property
    def carried(self) -> np.ndarray | None:
        return None if self.carried_for is None else self.carried_for >= 0


class Look(NamedTuple):
    """One picture for the detector: the frame's own, or the canvas of `plan.layout`."""

    picture: Picture
    frame: Frame
    plan: Plan


class Detector(ABC):
    """One detector serves all cameras."""

    backend: str
    names: Mapping[int, str]
    lanes = 1  # how many threads may call `detect` at once; with 1, frames come in order
    batch_size = 1  # how many cameras' frames are worth passing in one call
    # Why focus cannot be used, and why it is used only on request. Each follows "focus off".
    focus_unsupported: str | None = "because no network runs"
    focus_on_request: str | None = None

    def detect(self, frames: Sequence[Frame], plans: Sequence[Plan]) -> list[Detections]:
        """Carry out each frame's plan. Boxes are in the frame's pixels."""
        found, looks = [Detections(None, plan) for plan in plans], []
        for frame, plan in zip(frames, plans, strict=True):
            if plan.whole:
                looks.append(Look(frame.picture, frame, replace(plan, layout=None)))
            if plan.layout:
                with frame.timer("preprocess"):
                    looks.append(Look(Picture(plan.layout.draw(frame.picture)), frame, plan))
        answers = iter(self.find_all(looks))
        for frame, plan, each in zip(frames, plans, found, strict=True):
            if plan.whole:
                each.rows = next(answers)
            if plan.layout:
                with frame.timer("postprocess"):
                    each.rows, each.cut_off = plan.layout.read(
                        next(answers), frame.picture.size, each.rows
                    )
        return found

    def find_all(self, looks: Sequence[Look]) -> list[np.ndarray]:
        """The rows of each picture, in its own pixels. A detector may run them as batches."""
        return [self.find(picture.image(), frame, plan) for picture, frame, plan in looks]

    @abstractmethod
    def find(self, image: np.ndarray, frame: Frame, plan: Plan) -> np.ndarray:
        """The rows of one BGR image: the frame's own, or the canvas of `plan.layout`."""

    def names_for(self, source: str) -> Mapping[int, str]:
        return self.names

    def prepare(self, height: int, width: int) -> None:  # noqa: B027 - optional
        """Get ready for frames of this size, or refuse it, before the first one comes."""

    def forget(self, source: str) -> None:  # noqa: B027 - optional
        """Drop whatever was learned about a source, which has gone or starts again."""


class ImageDetector(Detector):
    """A detector that keeps no state between images, so that focus can show it any part of one."""

    focus_unsupported: str | None = None
    stride = 32  # the sides of a canvas are multiples of this
    one_input_size = False  # whether every canvas must have the size of `input_size`

    @abstractmethod
    def input_size(self, height: int, width: int) -> ImageSize:
        """The size at which it sees a whole frame of this size."""

    def prepare_canvas(self, size: ImageSize) -> None:
        """Get ready for canvases of this size."""


def filtered(rows: np.ndarray, conf: float | None, classes: Sequence[int] | None) -> np.ndarray:
    """The rows that `--conf` and `--classes` leave."""
    if conf is not None:
        rows = rows[rows[:, 4] >= conf]
    return rows if classes is None else rows[np.isin(rows[:, 5], classes)]
