"""Training examples from a few labelled frames: followed objects, varied crops and their cells."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np

from detectors.focus import planner
from detectors.focus.change import GreyFrame
from detectors.focus.targets import carry, longer_sides
from detectors.model.family import GREY
from detectors.picture import Picture
from engines.base import Engine

STRIDE = 8  # of the head's cells, in the network's pixels
FOLDS = 4  # runs of consecutive frames, each of which is left out once
CROP_PX = 256
_CROPS, _CELLS_A_CROP = 480, 200
_SPREAD = 0.18  # of the score's target around a centre, as a share of the box
_CLOSE_UP_SHARE = 0.35  # of the crops: these are scaled and cut as focus does it
_ZOOM = 1.3  # crops vary in scale by up to this factor


class Example(NamedTuple):
    image: np.ndarray
    boxes: np.ndarray  # x1, y1, x2, y2, class. The class -1 marks a place that is not labelled.
    complete: bool = True  # if not, only the surroundings of the boxes are known


class Lesson(NamedTuple):
    names: list[str]
    frames: dict[int, list[Example]]  # by number: a labelled frame, and those followed from it


class Cells(NamedTuple):
    """A row for each sampled cell of the network's output."""

    features: np.ndarray
    scores: np.ndarray  # 1 at an object's centre, falling to 0 towards its edge
    boxes: np.ndarray  # the nearest object's offset in cells, and the logarithm of its size
    classes: np.ndarray
    folds: np.ndarray  # that of the labelled frame which it comes from


def followed(labelled: Example, pictures: Iterable[Picture]) -> Iterator[Example]:
    """The labels, carried by optical flow through the `pictures` that follow or precede them."""
    boxes, before = labelled.boxes, GreyFrame.of(Picture(labelled.image))
    steps = np.zeros((len(boxes), 4))
    for count, image in enumerate((picture.image() for picture in pictures), 1):
        if image.shape != labelled.image.shape:
            return
        now = GreyFrame.of(Picture(image))
        moved, holds = carry(before, now, boxes[:, :4], boxes[:, :4] + steps)
        steps, before = moved - boxes[:, :4], now
        boxes = np.column_stack([moved, np.where(holds, boxes[:, 4], -1)])
        if not (boxes[:, 4] >= 0).any():
            return
        if count % 4 == 0:  # the frames between add little
            yield Example(image, boxes, complete=False)


def sample_cells(lesson: Lesson, imgsz: int, trunk: Engine, show: Callable[[float], None]) -> Cells:
    """Cells of many varied crops, at the scale of frames whose longer side is `imgsz`."""
    frames = list(lesson.frames.values())
    random = np.random.RandomState(0)  # whose numbers are the same in every numpy
    boxes = np.vstack([examples[0].boxes for examples in frames])
    # Seen from above, objects lie at any angle. From the side, most are tall or most are wide.
    turns = abs(np.mean(np.log(np.divide(*(boxes[:, 2:4] - boxes[:, :2]).T)))) < 0.3
    shares = np.sqrt([len(examples[0].boxes) + 1 for examples in frames])
    parts = []
    for done, index in enumerate(random.choice(len(frames), _CROPS, p=shares / shares.sum())):
        examples = frames[index]
        example = examples[random.randint(len(examples)) if random.rand() < 0.5 else 0]
        image, moved = _crop(example, imgsz, random.rand() < _CLOSE_UP_SHARE, turns, random)
        scores, offsets, classes, weights = _targets(moved, example.complete)
        # Weighted sampling without replacement: the smallest of exponential keys.
        keys = random.exponential(size=len(weights)) / np.maximum(weights, 1e-9)
        kept = np.argsort(keys)[: min(_CELLS_A_CROP, np.count_nonzero(weights))]
        maps = trunk.infer(cv2.dnn.blobFromImage(_relit(image, random), 1 / 255, swapRB=True))
        found = maps.reshape(-1, len(weights))[:, kept].T
        folds = np.full(len(kept), index * FOLDS // len(frames))
        parts.append((found, scores[kept], offsets[kept], classes[kept], folds))
        show(done / _CROPS)
    return Cells(*map(np.concatenate, zip(*parts, strict=True)))


def _crop(
    example: Example, imgsz: int, close_up: bool, turns: bool, random: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """A scaled, turned and flipped part, and its boxes as centres, sizes and classes."""
    boxes, size = example.boxes, np.array(example.image.shape[1::-1])
    centres, sizes = (boxes[:, :2] + boxes[:, 2:4]) / 2, boxes[:, 2:4] - boxes[:, :2]
    scale, middle, reach = imgsz / size.max(), random.rand(2) * size, np.full(2, CROP_PX)
    labelled = np.flatnonzero(boxes[:, 4] >= 0)
    if len(labelled) and (close_up or not example.complete or random.rand() < 0.6):
        chosen = random.choice(labelled)
        side = longer_sides(boxes)[chosen]
        if close_up:
            wanted = max(side * scale / planner.OBJECT_PX, 1) ** planner.LARGE_POWER
            scale = min(wanted * planner.OBJECT_PX / side, max(planner.MOST_SCALE, scale))
            reach = (sizes[chosen] / 2 + side * random.uniform(0.2, 1.5, 2)) * scale
        middle = centres[chosen] + random.uniform(-1, 1, 2) * (12 if close_up else 64) / scale
    angle = random.uniform(-1, 1) * (math.pi if turns and random.rand() < 0.6 else 0.1)
    cos, sin = math.cos(angle), math.sin(angle)
    stretch = _ZOOM ** random.uniform(-1, 1) * np.exp(random.uniform(-0.1, 0.1, 2))
    linear = np.array([[cos, -sin], [sin, cos]]) * scale * stretch * (random.choice([-1, 1]), 1)
    shift = CROP_PX / 2 - linear @ middle
    matrix = np.column_stack([linear, shift + (linear.sum(axis=1) - 1) / 2])  # of pixels' centres
    image = cv2.warpAffine(example.image, matrix, (CROP_PX, CROP_PX), borderValue=(GREY,) * 3)
    outside = np.abs(np.arange(CROP_PX) - CROP_PX / 2) > reach[:, None] + 12
    image[:, outside[0]] = image[outside[1]] = GREY
    centres = centres @ linear.T + shift
    sizes = np.sqrt(sizes**2 @ linear.T**2)  # of the ellipse within the box
    shown = (np.abs(centres - CROP_PX / 2) < reach + 12).all(axis=1)
    return image, np.column_stack([centres, sizes, np.where(shown, boxes[:, 4], -1)])


def _relit(image: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    """Other light, and often other colours or the negative: the next object may wear anything."""
    mix = np.eye(3)[random.permutation(3)] if random.rand() < 0.3 else np.eye(3)
    saturation = random.uniform(0.3, 1.4)
    mix = (saturation * mix + (1 - saturation) / 3) * np.exp(random.normal(0, 0.05, (3, 1)))
    gamma, gain = np.exp(random.uniform(-1, 1, 2) * (0.5, 0.25))
    levels = (255 * gain * np.linspace(0, 1, 256) ** gamma).clip(0, 255).astype(np.uint8)
    return cv2.LUT(cv2.transform(image, mix), 255 - levels if random.rand() < 0.15 else levels)


def _targets(boxes: np.ndarray, complete: bool) -> tuple[np.ndarray, ...]:
    """For each cell: its score, box and class, and how much it is worth sampling."""
    cells = np.indices((CROP_PX // STRIDE,) * 2)[::-1].reshape(2, -1).T + 0.5
    boxes = np.vstack([boxes, (-1e4, -1e4, 1, 1, 0)])  # so that every cell has a nearest one
    offsets, sizes = boxes[:, :2] / STRIDE - cells[:, None], boxes[:, 2:4] / STRIDE
    distances = np.hypot(*(offsets / np.maximum(sizes, 0.7 / _SPREAD)).T).T  # in box sizes
    rows, nearest = np.arange(len(cells)), distances.argmin(axis=1)
    distance, classes = distances[rows, nearest], boxes[nearest, 4].astype(int)
    scores = np.exp(-0.5 * (distance / _SPREAD) ** 2) * (classes >= 0)
    weights = 0.15 * (complete | (distance < 0.9)) + (distance < 0.6) + 2 * scores
    weights[(classes < 0) & (distance < (0.5 if complete else 1))] = 0
    regressed = np.hstack([offsets[rows, nearest], np.log(sizes[nearest])])
    return scores.astype(np.float32), regressed.astype(np.float32), classes, weights
