"""Fitting a detector to a lesson, and judging it against its base on frames left out."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from detectors.focus.canvas import overlaps
from detectors.focus.targets import longer_sides
from detectors.model.detector import ModelDetector
from detectors.model.families import YOLO, find_family
from detectors.taught import MAX_CLASSES
from detectors.taught.examples import FOLDS, Example, Lesson, sample_cells
from detectors.taught.head import fit
from detectors.taught.network import Network
from edgetrack.classes import class_numbers
from edgetrack.errors import InputError
from engines.base import Engine
from engines.errors import EngineError
from engines.export import load_as_onnx
from engines.selection import open_engine

_OBJECT_PX, _MIN_OBJECT_PX = 48, 14  # a typical object's longer side, as the network sees it
_SCALES, _USUAL_SIZE_BONUS = np.array([1.0, 0.85, 1.15]), 0.02
_IOUS = (0.3, 0.5, 0.7)  # precision and recall are those of the middle one
_THRESHOLDS = np.linspace(0.05, 0.8, 76)
_MIN_GAIN, _MIN_QUALITY = 0.08, 0.4


class Score(NamedTuple):
    quality: float  # F1, averaged over loose and tight overlaps, at the best threshold
    precision: float
    recall: float
    threshold: float
    errors: dict[int, float]  # missed and false boxes, by frame
    boxes: dict[int, list[list[float]]]  # that were found, by frame


class Taught(NamedTuple):
    model: bytes
    before: Score
    after: Score
    problem: str | None  # why the model is not recommended, and what to label next


def teach(
    lesson: Lesson,
    base: Path,
    keep: Sequence[str],
    imgsz: int | None,
    show: Callable[[float], None],
) -> Taught:
    """The same lesson and base give the same model. `show` is told the share that is done."""
    frames = {number: examples[0] for number, examples in lesson.frames.items()}
    if sum((frame.boxes[:, 4] >= 0).any() for frame in frames.values()) < 2:
        raise InputError("Teaching needs boxes on at least two frames, and better on eight.")
    if len(lesson.names) > MAX_CLASSES:
        raise InputError(f"{len(lesson.names)} classes are over the limit of {MAX_CLASSES}.")
    try:
        if base.suffix.lower() not in (".pt", ".onnx"):
            raise EngineError("its layers cannot be read")
        graph = load_as_onnx(base, Path.read_bytes)
        with _opened(graph, base.name) as engine:
            info, family = engine.info, find_family(engine)
            if family is not YOLO or info.task != "detect":
                raise EngineError("it is another kind of model")
            if keep and (info.end_to_end or info.input_shape[2] > 0):
                raise EngineError("--keep needs one that takes any size and leaves NMS to us")
            network, before = Network(graph), _score_base(engine, frames)
        kept = {number: info.names[number] for number in class_numbers(keep, info.names) or ()}
        # Kept classes need the base's own size.
        sizes = _sizes(frames, imgsz or (info.imgsz if keep else None), info.imgsz)
        with _opened(network.trunk(), base.name) as trunk:
            cells = sample_cells(lesson, sizes[0], trunk, lambda share: show(0.55 * share))
    except EngineError as error:
        raise InputError(f"{base} cannot be taught ({error}). Give YOLO's .pt weights.") from None
    head = fit(cells, len(lesson.names), lambda share: show(0.55 + 0.35 * share))

    found: dict[int, dict[int, np.ndarray]] = {size: {} for size in sizes}
    for index in range(FOLDS):  # each member detects on the frames that it has not seen
        left_out = {n: frames[n] for i, n in enumerate(frames) if i * FOLDS // len(frames) == index}
        with _opened(network.taught(head.member(index), lesson.names, 640, 0, {})) as engine:
            for size in sizes:
                found[size] |= _detect(engine, left_out, size)
    scores = {size: _score(rows, frames) for size, rows in found.items()}
    size = max(
        sizes, key=lambda size: scores[size].quality + _USUAL_SIZE_BONUS * (size == sizes[0])
    )
    after = scores[size]
    model = network.taught(head, lesson.names, size, after.threshold, kept)
    return Taught(model, before, after, _problem(lesson, before, after))


@contextmanager
def _opened(model: bytes, name: str = "taught") -> Iterator[Engine]:
    """On the processor in FP32, whose results are the same on every run."""
    with TemporaryDirectory(prefix="edgetrack-") as scratch:
        (path := Path(scratch, name).with_suffix(".onnx")).write_bytes(model)
        with closing(open_engine(path, device="cpu", precision="fp32", throughput=False)) as engine:
            yield engine


def _sizes(frames: Mapping[int, Example], imgsz: int | None, usual: int) -> list[int]:
    """The input sizes to try: none over the base's, unless the objects would be too small."""
    shares = [longer_sides(each.boxes) / max(each.image.shape) for each in frames.values()]
    share = np.median(np.concatenate(shares))
    limit = np.clip(_MIN_OBJECT_PX / share, usual, 2 * usual)
    wanted = [imgsz] if imgsz else np.clip(_OBJECT_PX / share * _SCALES, 192, limit)
    return list(dict.fromkeys(32 * round(size / 32) for size in wanted))


def _detect(
    engine: Engine, frames: Mapping[int, Example], imgsz: int | None
) -> dict[int, np.ndarray]:
    detector = ModelDetector(engine, family=YOLO, imgsz=imgsz, conf=0.05, max_detections=3000)
    return {number: detector.infer(frame.image) for number, frame in frames.items()}


def _score_base(engine: Engine, frames: Mapping[int, Example]) -> Score:
    """For each labelled class, the base's class that finds it most often, whatever its name."""
    found, votes = _detect(engine, frames, None), Counter[tuple[float, float]]()
    for number, (_, boxes, _) in frames.items():
        rows, columns = np.nonzero(overlaps(found[number], boxes)[0] > 0.5)
        votes.update(zip(boxes[columns, 4], found[number][rows, 5], strict=True))
    chosen = dict(pair for pair, _ in reversed(votes.most_common()) if pair[0] >= 0)
    for number, rows in found.items():
        parts = [np.insert(rows[rows[:, 5] == own, :5], 5, n, axis=1) for n, own in chosen.items()]
        found[number] = np.vstack([rows[:0], *parts])
    return _score(found, frames)


def _score(found: Mapping[int, np.ndarray], frames: Mapping[int, Example]) -> Score:
    # Each by frame, overlap and threshold.
    hits, given, labelled = np.zeros((3, len(frames), len(_IOUS), len(_THRESHOLDS)))
    for index, (number, (_, boxes, _)) in enumerate(frames.items()):
        ignored = overlaps(found[number], boxes[boxes[:, 4] < 0])[1].max(axis=1, initial=0) > 0.7
        rows = found[number][~ignored]
        ious = overlaps(rows, boxes)[0] * (rows[:, 5:] == boxes[:, 4])
        passing = rows[:, 4:5] >= _THRESHOLDS
        for level, least in enumerate(_IOUS):
            gains = (ious >= least) * rows[:, 4:5]  # a label goes to its best-scoring detection
            pairs = linear_sum_assignment(gains, maximize=True)
            hits[index, level] = passing[pairs[0][gains[pairs] > 0]].sum(axis=0)
        given[index], labelled[index] = passing.sum(axis=0), (boxes[:, 4] >= 0).sum()
    quality = (2 * hits.sum(axis=0) / (given + labelled).sum(axis=0)).mean(axis=0)
    best = np.convolve(quality, np.hanning(15), "same").argmax()  # a broad peak, not a lucky one
    hits, given, labelled = hits[:, 1, best], given[:, 1, best], labelled[:, 1, best]
    precision, recall = hits.sum() / max(given.sum(), 1), hits.sum() / labelled.sum()
    errors = dict(zip(frames, given + labelled - 2 * hits, strict=True))
    threshold = _THRESHOLDS[best]
    shown = {n: rows[rows[:, 4] >= threshold, :4].round(1).tolist() for n, rows in found.items()}
    return Score(quality[best], precision, recall, threshold, errors, shown)


def _problem(lesson: Lesson, before: Score, after: Score) -> str | None:
    classes = np.concatenate([each[0].boxes[:, 4] for each in lesson.frames.values()])
    count, rarest = min((int((classes == n).sum()), name) for n, name in enumerate(lesson.names))
    if len(lesson.frames) < FOLDS or len(classes) < 20 or count < 5:
        return (
            f"The labels are too few to judge by: {len(lesson.frames)} frames, with {count} boxes "
            f"of '{rarest}'. Label 8 frames and 30 boxes or more, with different objects in each."
        )
    if after.quality >= max(before.quality + _MIN_GAIN, _MIN_QUALITY):
        return None
    worst = sorted(after.errors, key=after.errors.__getitem__, reverse=True)[:3]
    return (
        f"The taught model is poor, or not clearly better than its base. It errs most on frames "
        f"{worst}: check that every object there has a box, and label more frames like them."
    )
