"""Labels in MOT, CVAT or YOLO form, and the frames that they belong to."""

import logging
import re
import threading
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from detectors.picture import Picture
from detectors.taught import MAX_BOXES, MAX_FRAMES
from detectors.taught.examples import Example, Lesson, followed
from edgetrack.errors import InputError
from edgetrack.evaluation.scoring.labels import Truth
from edgetrack.formats.mot import read_class_list
from edgetrack.formats.table import read_table
from edgetrack.formats.text import read_text
from edgetrack.formats.yaml_file import read_yaml
from edgetrack.sources import Source

log = logging.getLogger(__name__)

_FOLLOW_S, _MAX_FOLLOWED_FRAMES = 0.35, 12  # more labelled frames than that need no help
_CLASS_LISTS = ("data.yaml", "classes.txt", "obj.names", "labels.txt")


class Label(NamedTuple):
    where: str  # its file and line
    frame: int  # from 1
    box: Sequence[float] = ()  # x1, y1, x2, y2; empty for a frame that has no objects
    name: str | None = None  # None for a box that is to be ignored
    relative: bool = False  # the box is in shares of the picture


def read_lesson(source: Source, path: Path, names: Sequence[str]) -> Lesson:
    """`names` are for the classes that the labels only number, or do not give at all."""
    images = {image.stem: n for n, image in enumerate(getattr(source, "paths", ()), 1)}
    if path.is_dir():
        labels = list(_yolo(path, names, images))
    else:
        labels = _cvat(path, images) if path.suffix.lower() == ".xml" else list(_mot(path, names))
    found = dict.fromkeys(label.name for label in labels if label.name)
    if not found:
        raise InputError(f"{path} holds no boxes. Give labels in MOT, CVAT or YOLO form.")
    by_frame = defaultdict(list)
    for label in labels:
        by_frame[label.frame].append(label)
        if len(by_frame[label.frame]) > MAX_BOXES:
            raise InputError(f"{label.where}: this frame is over the limit of {MAX_BOXES} boxes.")
    classes = [name for name in dict.fromkeys([*names, *sorted(found)]) if name in found]
    return Lesson(classes, _read_frames(source, dict(by_frame), classes))


def _read_frames(
    source: Source, labels: dict[int, list[Label]], names: list[str]
) -> dict[int, list[Example]]:
    numbers, last = sorted(labels), max(labels)
    if len(numbers) > MAX_FRAMES:
        log.info("Using %d of the %d labelled frames, evenly spaced.", MAX_FRAMES, len(numbers))
        numbers = [numbers[int(i)] for i in np.linspace(0, len(numbers) - 1, MAX_FRAMES)]
    reach = min(round(_FOLLOW_S * source.frame_rate), 15) * (len(numbers) <= _MAX_FOLLOWED_FRAMES)
    frames: dict[int, list[Example]] = {}
    nearby: deque[Picture] = deque(maxlen=reach)  # since the last labelled frame
    for frame in source.frames_in_span(threading.Event()):
        if frame.number in labels:
            boxes = _boxes(labels.pop(frame.number), frame.picture.size, names)
            if frame.number in numbers:
                example = Example(frame.image, boxes)
                frames[frame.number] = [example, *followed(example, reversed(nearby))]
            nearby.clear()
        else:
            nearby.append(frame.picture)
            if (examples := frames.get(frame.number - reach)) and len(nearby) == reach:
                examples += followed(examples[0], nearby)
        if frame.number >= last + reach:
            break
    for number, (label, *_) in labels.items():
        raise InputError(f"{label.where}: {source.name} has no frame {number}, counting from 1.")
    return frames


def _boxes(labels: list[Label], size: tuple[int, int], names: list[str]) -> np.ndarray:
    rows, limits = [], np.tile(size[::-1], 2)
    for label in (label for label in labels if len(label.box)):
        box = (np.array(label.box) * (limits if label.relative else 1)).clip(0, limits)
        if (box[2:] > box[:2]).all():
            rows.append([*box, names.index(label.name) if label.name else -1])
        elif label.name:
            raise InputError(
                f"{label.where}: this box has no size, or lies outside the picture of "
                f"{size[1]}x{size[0]}. Check that the labels belong to this source."
            )
    return np.reshape(rows, (-1, 5))


def _name(number: int, names: Sequence[str], where: str) -> str:
    if names and not 0 <= number < len(names):
        raise InputError(f"{where}: this class is beyond the names {', '.join(names)}.")
    return names[number] if names else f"class{number}"


def _mot(path: Path, names: Sequence[str]) -> Iterator[Label]:
    truth = Truth(read_table(path), None, path.parent)
    rows, first = truth.rows, 0 if 0 in truth.targets else 1
    one_class = len(truth.targets) < 2 and len(names) < 2
    for row, given in enumerate(list[Any](truth.classes or [first] * len(truth.table))):
        where, name = f"{path}, line {truth.table.lines[row]}", None
        if truth.counted[row] and isinstance(given, str):
            name = given
        elif truth.counted[row] and not (name := truth.names.get(given)):
            name = _name(0 if one_class else given - first, names or ["object"] * one_class, where)
        yield Label(where, int(rows.frames[row]), rows.boxes[row], name)


def _cvat(path: Path, images: dict[str, int]) -> list[Label]:
    """Either of CVAT's layouts: boxes by image, or by track. Its frames count from 0."""
    parser, labels, outer = expat.ParserCreate(), [], dict[str, str]()

    def start(tag: str, given: dict[str, str]) -> None:
        where = f"{path}, line {parser.CurrentLineNumber}"
        if tag in ("image", "track"):
            outer.clear()
            outer.update(given)
        elif tag in ("polygon", "mask", "ellipse") or float(given.get("rotation", 0)):
            raise InputError(f"{where}: only upright boxes can be taught. Export them as boxes.")
        elif tag == "box" and (box := outer | given).get("outside") != "1":
            image = images.get(Path(box.get("name", "")).stem)
            frame = image or int(box["frame" if "frame" in box else "id"]) + 1
            corners = [float(box[key]) for key in ("xtl", "ytl", "xbr", "ybr")]
            labels.append(Label(where, frame, corners, box["label"]))

    parser.StartElementHandler = start
    try:
        parser.Parse(read_text(path), True)
    except InputError:
        raise
    except (expat.ExpatError, KeyError, ValueError) as error:
        where = f"{path}, line {parser.CurrentLineNumber}"
        raise InputError(f"{where}: this is not CVAT's XML for boxes ({error}).") from None
    return labels


def _yolo(folder: Path, names: Sequence[str], images: dict[str, int]) -> Iterator[Label]:
    """A file for each frame. It has its image's name, or else ends in the frame's number."""
    lists = (place / name for place in (folder, *folder.parents[:2]) for name in _CLASS_LISTS)
    if listed := next((file for file in lists if file.is_file()), None):
        names = _class_names(listed)
    for path in sorted(folder.rglob("[!.]*.txt")):
        if path.name in (*_CLASS_LISTS, "train.txt", "val.txt"):
            continue
        number = None if images else re.search(r"\d+$", path.stem)
        # CVAT's `frame_000000` counts from 0, and Ultralytics' `VIDEO_1` from 1.
        frame = int(number[0]) + path.stem.startswith("frame_") if number else images.get(path.stem)
        if frame is None:
            raise InputError(f"{path} is named after no image or frame number of the source.")
        if not (table := read_table(path)):
            yield Label(str(path), frame)
            continue
        if table.width not in (5, 6):
            raise table.error(0, "a YOLO label is a class, and a box's centre, width and height.")
        kinds, boxes = table.integers(0, "class"), table.numbers(range(1, 5))
        table.require(boxes.max(axis=1) < 1.5, "give shares of the picture, not pixels.")
        for line, kind, (x, y, w, h) in zip(table.lines, kinds, boxes, strict=True):
            where, box = f"{path}, line {line}", (x - w / 2, y - h / 2, x + w / 2, y + h / 2)
            yield Label(where, frame, box, _name(kind, names, where), relative=True)


def _class_names(path: Path) -> list[str]:
    if path.suffix != ".yaml":
        return read_class_list(path)
    match read_yaml(path):
        case {"names": dict(names)} if list(names) == list(range(len(names))):
            return list(map(str, names.values()))
        case {"names": list(names)}:
            return list(map(str, names))
    raise InputError(f"{path} must list the classes in order, under `names`.")
