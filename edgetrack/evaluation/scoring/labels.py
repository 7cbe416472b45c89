"""Ground truth and results as checked arrays, so that a bad row is refused with its line."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from edgetrack.classes import PEOPLE, normalise_name
from edgetrack.errors import InputError
from edgetrack.formats import kitti
from edgetrack.formats.mot import CLASS_NUMBERS, MotRows, parse_rows, read_class_list
from edgetrack.formats.table import NUMBER, Table

log = logging.getLogger(__name__)
# The benchmarks' own class numbers.
MOT_CLASSES = {
    "pedestrian": 1,
    "person_on_vehicle": 2,
    "non_mot_vehicle": 6,
    "static_person": 7,
    "distractor": 8,
    "reflection": 12,
}
KITTI_CLASSES = {"car": 1, "van": 2, "pedestrian": 4, "person": 5, "person_sitting": 5}
_ID_TWICE = "this ID appears twice in one frame. Was the file appended to by a second run?"
_KITTI_UNSCORED = {"truck", "cyclist", "tram", "misc", "dontcare"}
_DISTRACTORS = {MOT_CLASSES[name] for name in ("static_person", "distractor", "reflection")}


@dataclass(frozen=True)
class Labels:
    frames: np.ndarray  # from 1 in either format
    ids: np.ndarray
    boxes: np.ndarray  # x1, y1, x2, y2
    classes: np.ndarray
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    ignored: "Labels | None" = None  # KITTI's DontCare regions

    def only(self, rows: np.ndarray) -> "Labels":
        columns = (self.frames, self.ids, self.boxes, self.classes)
        frames, ids, boxes, classes = (column[rows] for column in columns)
        return Labels(frames, ids, boxes, classes, {k: v[rows] for k, v in self.extras.items()})

    def rows_of(self, frames: np.ndarray) -> list[np.ndarray]:
        """For each of these frames, the indices of its rows."""
        order = np.argsort(self.frames, kind="stable")
        starts, ends = np.searchsorted(self.frames[order], [frames, frames + 1])
        return [order[start:end] for start, end in zip(starts, ends, strict=True)]


def concatenate(parts: Sequence[Labels], starts: Sequence[int]) -> Labels:
    """Concatenate sequences, offsetting each one's frames by its entry of `starts`."""
    return Labels(
        np.concatenate([part.frames + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.ids for part in parts]),
        np.concatenate([part.boxes for part in parts]),
        np.concatenate([part.classes for part in parts]),
        {key: np.concatenate([part.extras[key] for part in parts]) for key in parts[0].extras},
    )


def mot_labels(table: Table, length: int | None, is_truth: bool) -> Labels:
    rows = parse_rows(table, length)
    _require_tracks(table, rows)
    if not is_truth:
        _require_one_class(table, rows)
    classes = _true_classes(table, rows) if is_truth else np.ones(len(table), int)
    table.require_unique([rows.frames, rows.ids], _ID_TWICE)
    return Labels(rows.frames, rows.ids, rows.boxes, classes, {"zero_marked": rows.scores})


def _require_tracks(table: Table, rows: MotRows) -> None:
    table.require(rows.ids >= 0, "the ID is missing or negative. These look like detections.")
    _require_bounded(table, rows.boxes)


def _true_classes(table: Table, rows: MotRows) -> np.ndarray:
    """Since MOT16 the eighth column is a class; before, it was -1 or a position in the world."""
    pedestrians = np.ones(len(table), int)
    if rows.class_column is None and (table.width < 8 or not rows.standard):
        return pedestrians
    column = 7 if rows.class_column is None else rows.class_column
    values = table.numbers([column])[:, 0]
    known = np.isin(values, CLASS_NUMBERS)
    if known.all():
        return values.astype(int)
    if (table.width < 10 or rows.class_column is not None) and (values != values[0]).any():
        cause = f"column {column + 1} must be a MOTChallenge class, 1 (pedestrian) to 13."
        table.require(known, cause)
    return pedestrians


def _require_one_class(table: Table, rows: MotRows) -> None:
    fix = "but only pedestrians are scored. Keep their rows alone"
    if rows.class_column is not None:
        names = np.array(table.class_names(rows.class_column), dtype=object)
        table.require(names == names[0], f"this is a second class, {fix}.")
    elif table.width >= 8 and table.header is None:
        eighth = table.numbers([7])[:, 0]
        if (eighth == np.round(eighth)).all():  # otherwise it is a position in the world
            table.require(eighth <= 1, f"column 8 holds a class, {fix}, ending in -1,-1,-1.")


def kitti_labels(table: Table, length: int | None) -> Labels:
    table, frames = kitti.parse_labels(table, length)
    frames, ids = frames + 1, table.integers(1, "ID")
    types = np.array([name.lower() for name in table.class_names(kitti.LABEL_TYPE)], dtype=object)
    if unknown := sorted(set(types) - set(KITTI_CLASSES) - _KITTI_UNSCORED):
        message = "%s: KITTI has no type %.40r, so its rows do not count."
        log.warning(message, table.path, unknown[0])
    classes = np.array([KITTI_CLASSES.get(name, 0) for name in types], int)
    numbers = table.numbers(range(3, table.width or 17))  # from truncation and occlusion on
    boxes = numbers[:, 3:7]
    _require_bounded(table, boxes)
    scored, ignored = classes > 0, types == "dontcare"
    table.require(~scored | (ids >= 0), "the ID is negative. These look like detections.")
    table.require_unique([frames, np.where(scored, ids, ~np.arange(len(ids))), classes], _ID_TWICE)
    truncation, occlusion = np.trunc(numbers[scored, :2]).T
    extras = {"truncation": truncation, "occlusion": occlusion}
    labels = Labels(frames, ids, boxes, classes)
    return replace(labels.only(scored), extras=extras, ignored=labels.only(ignored))


def _require_bounded(table: Table, boxes: np.ndarray) -> None:
    """Areas that overflow would make every score NaN."""
    table.require(np.abs(boxes).max(axis=1, initial=0) < 1e12, "this box is absurdly large.")


class Rows:
    """A file's rows and their classes."""

    def __init__(self, table: Table, length: int | None) -> None:
        self.table, self.rows = table, parse_rows(table, length)

    @cached_property
    def classes(self) -> list[int] | list[str] | None:
        """Each row's class. None if the eighth column holds -1 or a world coordinate instead."""
        table, column = self.table, self.rows.class_column
        if column is None:
            if table.width < 8 or not self.rows.standard or table.find("x") == 7:
                return None
            column = 7
        if not all(map(NUMBER.fullmatch, set(table.strings(column)))):
            return table.class_names(column)
        values = table.numbers([column])[:, 0]
        if (values == -1).all():
            return None
        if self.rows.class_column is None and table.width == 10:
            moving = len(np.unique([self.rows.ids, values], axis=1).T) > 2 * len(set(self.rows.ids))
            if moving or (values != values.round()).any() or (values < -1).any():
                return None
        return table.integers(column, "class").tolist()

    def named(self, names: Mapping[int, str]) -> list[str]:
        return [c if isinstance(c, str) else names.get(c, str(c)) for c in self.classes or ()]

    def checked(self, classes: np.ndarray) -> Labels:
        """Validated labels. IDs need be unique only within a class, as some tools number them."""
        rows = self.rows
        _require_tracks(self.table, rows)
        self.table.require_unique([rows.frames, rows.ids, classes], _ID_TWICE)
        return Labels(rows.frames, rows.ids, rows.boxes, classes, {"zero_marked": rows.scores})


class Truth(Rows):
    def __init__(self, table: Table, length: int | None, dataset: Path) -> None:
        super().__init__(table, length)
        self.counted = self.rows.scores != 0
        self.targets = {c for c, on in zip(self.classes or (), self.counted, strict=False) if on}
        places = (table.path.parent, table.path.parent.parent, dataset)
        self._list = next((p / "labels.txt" for p in places if (p / "labels.txt").is_file()), None)

    @cached_property
    def names(self) -> dict[int, str]:
        """By number, from labels.txt. It counts from 1, unless a target has the class 0."""
        if self._list is None:
            return {}
        names = dict(enumerate(read_class_list(self._list), 0 if 0 in self.targets else 1))
        known = np.array([isinstance(c, str) or c in names for c in self.classes or ()], bool)
        self.table.require(
            known | ~self.counted[: len(known)],
            f"this class has no name in {self._list}, which has those from {min(names)} to "
            f"{max(names)}. Write one name on each line.",
        )
        return names

    def has_own_classes(self) -> bool:
        """In MOTChallenge's own files, only pedestrians are targets."""
        if not self.targets or any(isinstance(target, str) for target in self.targets):
            return bool(self.targets)
        if self.names:
            official = normalise_name(self.names.get(2, "")) == "person on vehicle"
            only_people = self.targets == {1} and normalise_name(self.names[1]) in PEOPLE
            return not (official or only_people)
        if 1 in self.targets and self.targets - {1} <= _DISTRACTORS:
            if len(self.targets) > 1:
                message = "%s: classes 7, 8 and 12 are taken for MOTChallenge's distractors. %s"
                log.warning(message, self.table.path, "To score them, name them in labels.txt.")
            return False
        return len(self.targets) > 1 or self.targets <= set(CLASS_NUMBERS)


class OwnClasses:
    """Scores each class as if its targets were MOTChallenge's pedestrians."""

    def __init__(self, truths: Mapping[str, Truth]) -> None:
        self._numbers: dict[str, int] = {}  # by plain name, for the classes that have targets
        self.names: list[str] = []
        self._lists = {sequence: truth.names for sequence, truth in truths.items()}
        self._from_zero = any(0 in truth.targets for truth in truths.values())
        self._warned: set[str] = set()
        named = {s: t.named(t.names) or [PEOPLE[0]] * len(t.table) for s, t in truths.items()}
        for sequence, truth in truths.items():
            targets = set(np.array(named[sequence], object)[truth.counted])
            for name in sorted(targets, key=lambda n: n.zfill(9) if n.isdecimal() else n):
                if (plain := normalise_name(name)) not in self._numbers:
                    self._numbers[plain] = len(self.names)
                    self.names.append(name)
        self.truth = {s: truth.checked(self._numbered(named[s])) for s, truth in truths.items()}

    def _numbered(self, names: Sequence[str]) -> np.ndarray:
        """Class numbers for names. Each class without ground truth gets a distinct negative one."""
        known = self._numbers
        people = {word: known[other] for word in PEOPLE for other in PEOPLE if other in known}
        numbers = people | known
        found = {name: numbers.get(normalise_name(name), ~n) for n, name in enumerate(set(names))}
        return np.array([found[name] for name in names], int)

    def results(self, sequence: str, table: Table, length: int | None) -> Labels:
        rows = Rows(table, length)
        if not rows.classes or not (self._from_zero or any(rows.classes)):  # or filled with zeros
            found = rows.checked(np.zeros(len(table), int))
            return replace(found, classes=_by_overlap(found, self.truth[sequence]))
        table.require(
            np.array([self._from_zero or given != 0 for given in rows.classes]),
            "this class is 0, but the ground truth's count from 1. Use its numbers, or names.",
        )
        names = rows.named(self._lists[sequence])
        classes = self._numbered(names)
        others = sorted({name for name, number in zip(names, classes, strict=True) if number < 0})
        if (classes < 0).all() and not set(others) <= set(self._lists[sequence].values()):
            raise InputError(
                f"{table.path} has the classes {', '.join(others)}, and the ground truth has "
                f"{', '.join(self.names)}. Name them alike; gt/labels.txt names the numbers."
            )
        if others := [name for name in others if name not in self._warned]:
            self._warned.update(others)
            log.warning("Not scored, as the ground truth has none: %s", ", ".join(others))
        return rows.checked(classes)

    def split(self, truth: Labels, results: Labels) -> Iterator[tuple[str, Labels, Labels]]:
        """Split by class. Ignored rows become distractors, so tracks on them are not scored."""
        counted = truth.extras["zero_marked"] != 0
        ids = np.where(counted, truth.ids, -1 - np.arange(len(counted)))
        kinds = np.where(counted, MOT_CLASSES["pedestrian"], MOT_CLASSES["distractor"])
        every_truth = replace(truth, ids=ids, classes=kinds)
        every_result = replace(results, classes=np.ones_like(results.classes))
        for number, name in enumerate(self.names):
            own = every_truth.only((truth.classes == number) | (truth.classes < 0))
            yield name, own, every_result.only(results.classes == number)


def _by_overlap(results: Labels, truth: Labels) -> np.ndarray:
    """Each track gets the class that it overlaps most; one that overlaps none, the commonest."""
    from trackeval.datasets import MotChallenge2DBox

    votes: defaultdict[int, defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))
    frames = np.intersect1d(results.frames, truth.frames)
    for ours, theirs in zip(results.rows_of(frames), truth.rows_of(frames), strict=True):
        ious = MotChallenge2DBox._calculate_box_ious(
            results.boxes[ours], truth.boxes[theirs], box_format="x0y0x1y1"
        )
        best = truth.classes[theirs[ious.argmax(axis=1)]].tolist()
        ids = results.ids[ours].tolist()
        for track, number, iou in zip(ids, best, ious.max(axis=1), strict=True):
            if iou and number >= 0:
                votes[track][number] += iou
    common = Counter(truth.classes[truth.classes >= 0].tolist() or [0]).most_common(1)[0][0]
    chosen = {track: max(sums, key=sums.__getitem__) for track, sums in votes.items()}
    return np.array([chosen.get(track, common) for track in results.ids.tolist()], int)
