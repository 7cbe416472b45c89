"""The table of model families, and detecting which one a model belongs to."""

from dataclasses import replace

import numpy as np

from detectors.base import ImageSize
from detectors.model import detr, yolo
from detectors.model.family import (
    GREY,
    Family,
    Filters,
    Letterbox,
    Outputs,
    Preprocessing,
    input_size,
    model_error,
)
from engines.base import Engine, ModelInfo
from engines.errors import EngineError

_COCO_CLASSES = (
    "person, bicycle, car, motorcycle, airplane, bus, train, truck, boat, traffic light, "
    "fire hydrant, stop sign, parking meter, bench, bird, cat, dog, horse, sheep, cow, elephant, "
    "bear, zebra, giraffe, backpack, umbrella, handbag, tie, suitcase, frisbee, skis, snowboard, "
    "sports ball, kite, baseball bat, baseball glove, skateboard, surfboard, tennis racket, "
    "bottle, wine glass, cup, fork, knife, spoon, bowl, banana, apple, sandwich, orange, "
    "broccoli, carrot, hot dog, pizza, donut, cake, chair, couch, potted plant, bed, "
    "dining table, toilet, tv, laptop, mouse, remote, keyboard, cell phone, microwave, oven, "
    "toaster, sink, refrigerator, book, clock, vase, scissors, teddy bear, hair drier, toothbrush"
)
_UNUSED_COCO_IDS = (12, 26, 29, 30, 45, 66, 68, 69, 71, 83)

COCO_NAMES = dict(enumerate(_COCO_CLASSES.split(", ")))
# COCO's original category IDs: from 1 to 90, with gaps.
COCO_NAMES_BY_ID = dict(
    zip((n for n in range(1, 91) if n not in _UNUSED_COCO_IDS), COCO_NAMES.values(), strict=True)
)

_RAW_BGR = Preprocessing("corner", bgr=True, spread=(1, 1, 1))
_STRETCHED = Preprocessing("stretch")
_IMAGENET = Preprocessing("stretch", mean=(123.675, 116.28, 103.53), spread=(58.395, 57.12, 57.375))
YOLO = Family("yolo", Preprocessing(), yolo.decode)
YOLOX = Family("yolox", _RAW_BGR, yolo.decode_yolox, (5 + 80, COCO_NAMES))
RT_DETR = Family(
    "rt-detr", _STRETCHED, detr.decode, (80, COCO_NAMES), needs_fp32=True, takes_size=True
)
D_FINE = replace(RT_DETR, name="d-fine")
RF_DETR = Family(
    "rf-detr",
    _IMAGENET,
    detr.decode,
    (detr.COCO_SLOTS, COCO_NAMES_BY_ID),
    needs_fp32=True,
    has_background=True,
)
FAMILIES = {family.name: family for family in (YOLO, YOLOX, RT_DETR, D_FINE, RF_DETR)}

_TASKS = ("detect", "segment", "pose", "obb")
_STRIDES = (4, 8, 16, 32, 64)
_BACKGROUND_SCORE = 0.02
_NO_THRESHOLD = Filters(conf=0.0, nms_iou=0.7, classes=None, limit=10)


def find_family(
    engine: Engine,
    name: str | None = None,
    imgsz: int | ImageSize | None = None,
    frame: ImageSize | None = None,
) -> Family:
    """The family given by `name` or by the file, or else inferred from a trial run.

    The trial uses the real run's `imgsz` and `frame` size, so that it compiles no extra shape.
    """
    info = engine.info
    stated = stated_family(info)
    named = named_family(info, name)
    if stated and (named is None or replace(named, name=stated.name) == stated):
        return named or stated
    pixels = (named or YOLO).pixels
    limit, stride = input_size(info, imgsz)
    canvas = Letterbox.fit(frame or limit, limit, stride, pixels.fit).canvas
    blank = np.full(info.shape_for(canvas), GREY / 255)
    outputs = engine.outputs_for(blank, pixels=pixels.plain and bool(named or info.names))
    inferred = stated or _infer_family(outputs, info, canvas)
    if not (family := named or inferred):
        fix = f"If it is a detector, give --model-family with one of {', '.join(FAMILIES)}."
        raise model_error(info, outputs, "is of no model family that its file shows", fix)
    if inferred and inferred.decode is not family.decode:
        fix = f"Give --model-family {inferred.name}, or leave the flag out."
        raise model_error(info, outputs, f"is no {family.name} model", fix)
    sizes = [tensor.shape[-1:] for tensor in info.inputs[1:]]
    if sizes not in ([], [(2,)] * family.takes_size):
        raise model_error(info, outputs, f"has inputs that a {family.name} model has not")
    family.decode(outputs, info, canvas, _NO_THRESHOLD)  # raises now if decoding would fail later
    return family


def named_family(info: ModelInfo, name: str | None) -> Family | None:
    """The family called `name`, or else the one named in the file's metadata."""
    if (name := name or info.family) and name not in FAMILIES:
        raise EngineError(f"Unknown model family '{name}'. Use one of {', '.join(FAMILIES)}.")
    return FAMILIES.get(name)


def stated_family(info: ModelInfo) -> Family | None:
    """The family that the file's metadata or tensor names identify, or None if ambiguous."""
    if info.task not in _TASKS:
        raise EngineError(f"The task of {info.file} is '{info.task}'. Give a detection model.")
    if len(info.input_shape) != 4 or info.input_shape[1] not in (1, 3, -1):
        cause = "does not take pictures as batch, 1 or 3 channels, height and width"
        raise model_error(info, None, cause, "Every --model-family does. Export it that way.")
    shapes = {output.name: output.shape for output in info.outputs}
    if others := [tensor.name for tensor in info.inputs[1:]]:
        postprocessed = {"labels", "boxes", "scores"} == set(shapes)
        return RT_DETR if postprocessed and others == ["orig_target_sizes"] else None
    if len(shapes.get("labels", ())) == len(shapes.get("dets", ())) == 3:
        return RF_DETR
    if "RTDETR" in info.head:
        return RT_DETR
    by_ultralytics = info.head or info.end_to_end or info.task != "detect"
    classes_first = info.names and next(iter(shapes.values()), ())[1:2] == (4 + len(info.names),)
    return YOLO if by_ultralytics or classes_first or not shapes else None


def _infer_family(outputs: Outputs, info: ModelInfo, canvas: ImageSize) -> Family | None:
    """Infer the family from the first output's shape and the units of its boxes."""
    output = next(iter(outputs.values()))
    if len(info.inputs) > 1 or output.ndim != 3 or min(output.shape[1:]) < 5:
        return None
    table, classes = output[0], len(info.names)
    (rows, columns), cells = table.shape, yolo.cell_count(canvas)
    grids = {yolo.cell_count(canvas, _STRIDES[i:j]) for j in range(1, 6) for i in range(j)}
    if classes and rows == 4 + classes:
        return None if _is_normalised(table.T) else YOLO
    if columns in grids and rows not in (cells, 3 * cells):
        return (
            YOLO if _in_pixels(table.T, canvas) and (classes or _is_background(table.T)) else None
        )
    if rows == cells:  # a row for each cell
        if yolo.has_cell_offsets(table):
            alone = len(outputs) == 1 and yolo.fits_yolox(output, canvas)
            return YOLOX if alone and not _is_normalised(table) else None
        if classes:
            return YOLO if columns == 4 + classes else None
        return YOLO if _is_background(table) else None
    if _is_normalised(table):
        return RT_DETR if classes and columns in (6, 4 + classes) else None
    if rows == 3 * cells:
        return YOLO if _in_pixels(table, canvas) else None
    return YOLO if columns == 6 and _ends_in_score_and_class(table) else None


def _in_pixels(table: np.ndarray, canvas: ImageSize) -> bool:
    """Whether box centres span the picture, as pixels do and per-cell offsets do not."""
    return bool(np.median(np.abs(table[:, 2])) == 0 or table[:, :2].max() > min(canvas) / 4)


def _is_background(table: np.ndarray) -> bool:
    """Whether most cells score near 0. Class scores without their objectness do not."""
    return bool(np.median(table[:, 4:].max(axis=1)) < _BACKGROUND_SCORE)


def _is_normalised(table: np.ndarray) -> bool:
    """Whether most rows have a box, and all of them as fractions of the picture."""
    boxes = table[:, :4]
    return bool(np.median(boxes[:, 2]) > 0 and -0.1 < boxes.min() <= boxes.max() < 1.5)


def _ends_in_score_and_class(table: np.ndarray) -> bool:
    """Whether the rows end in a score and a class."""
    return bool(table[:, 4].max() <= 1.05 and (table[:, 5] % 1 == 0).all())
