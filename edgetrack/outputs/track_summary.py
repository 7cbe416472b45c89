"""A summary of each track when it ends: as a row of a CSV, or with its best crop for a callback."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from detectors.focus.canvas import overlaps
from detectors.picture import Picture
from edgetrack.drawing.layers import clean_picture
from edgetrack.events import camera_track
from edgetrack.formats.writing import FileRotator, LineFile
from edgetrack.outputs.base import Output
from edgetrack.outputs.events import csv_line
from edgetrack.result import Counts, EndedTrack, Result

_COLUMNS = (
    *("id", "class", "first_frame", "last_frame", "first_time", "last_time", "duration_s"),
    *("distance_px", "mean_speed_px_s", "distance_m", "mean_speed_m_s", "first_utc"),
)
_SHARPNESS_SIZE = (96, 96)  # crops are compared at one size, so that a small one is not sharper
_CUT_OFF_WEIGHT = 0.1  # of a crop at the picture's edge, which may show only a part of its object
_STRIDE = 0.25  # of a box's size. The path is measured in such steps, so jitter adds nothing.


@dataclass
class _Journey:
    first: tuple[int, float]  # the frame, and its time
    first_at_s: float | None  # the time of day
    last: tuple[int, float]
    place: tuple[float, float]  # the box's centre
    last_step: tuple[float, float]
    labels: Counter[str] = field(default_factory=Counter)
    id: int = 0  # with identities, the latest
    stepped_px: float = 0.0
    measured_m: float = 0.0  # over the time in which its speed was known
    measured_s: float = 0.0

    def move(self, result: Result, place: tuple[float, float], size_px: float) -> None:
        self.last, self.place = (result.frame, result.time), place
        if (step_px := math.dist(place, self.last_step)) > _STRIDE * size_px:
            self.stepped_px, self.last_step = self.stepped_px + step_px, place

    def summary(self) -> dict[str, Any]:
        duration_s = self.last[1] - self.first[1]
        distance_px = self.stepped_px + math.dist(self.place, self.last_step)
        speed_px_s = distance_px / duration_s if duration_s > 0 else None
        speed_m_s = self.measured_m / self.measured_s if self.measured_s > 0 else None
        figures = [self.first[1], self.last[1], duration_s, distance_px, speed_px_s]
        figures += [None if speed_m_s is None else speed_m_s * duration_s, speed_m_s]
        values = [self.id, self.labels.most_common(1)[0][0], self.first[0], self.last[0]]
        values += [None if figure is None else round(figure, 3) for figure in figures]
        utc = None
        if self.first_at_s is not None:
            first = datetime.fromtimestamp(self.first_at_s, timezone.utc)
            utc = first.isoformat(timespec="milliseconds")
        return dict(zip(_COLUMNS, [*values, utc], strict=True))


class _Summaries(Output):
    """Follows one source's tracks, and passes them to `_end` when they end."""

    def __init__(self) -> None:
        self._journeys: dict[int, _Journey] = {}  # by the source's own track IDs

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        counts, tracks, now = result.counts, result.tracks, (result.frame, result.time)
        assert counts is not None
        self.write_counts(counts)
        columns = result.camera_tracks.tolist(), tracks.ids.tolist(), tracks.boxes.tolist()
        for track, shown, (x1, y1, x2, y2), label in zip(*columns, result.labels, strict=True):
            if not track:
                continue
            place = (x1 + x2) / 2, (y1 + y2) / 2
            if track not in self._journeys:
                self._journeys[track] = _Journey(now, counts.journal.at_s, now, place, place)
            journey = self._journeys[track]
            journey.id = shown
            if shown in counts.speeds:
                journey.measured_m += counts.speeds[shown] * (result.time - journey.last[1])
                journey.measured_s += result.time - journey.last[1]
            journey.labels[label] += 1
            journey.move(result, place, math.sqrt(abs((x2 - x1) * (y2 - y1))))

    def write_counts(self, counts: Counts) -> None:
        ended = (camera_track(event) for event in counts.events if event["type"] == "track_ended")
        self._end({track: self._journeys.pop(track) for track in ended if track in self._journeys})

    def _end(self, journeys: dict[int, _Journey]) -> None:
        raise NotImplementedError

    def close(self) -> None:
        journeys, self._journeys = self._journeys, {}
        if journeys:
            self._end(dict(sorted(journeys.items())))


class TrackSummary(_Summaries):
    def __init__(self, path: Path, rotator: FileRotator | None = None) -> None:
        super().__init__()
        self._file = LineFile(path, csv_line(_COLUMNS), rotator)

    def _end(self, journeys: dict[int, _Journey]) -> None:
        self._file.write("".join(csv_line(each.summary().values()) for each in journeys.values()))

    def close(self) -> None:
        with closing(self._file):
            super().close()


class TrackEndCallback(_Summaries):
    """Keeps one crop for each live track: the clearest so far."""

    def __init__(self, callback: Callable[[EndedTrack], object]) -> None:
        super().__init__()
        self._callback = callback
        self._best: dict[int, tuple[tuple[bool, float], EndedTrack]] = {}

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        super().write(result, picture)
        boxes, detected = _crop_boxes(result)
        weights = _crop_weights(result, boxes).tolist()
        clean = result.picture if result.blurred is None else None  # blurred only when needed
        for row, track in enumerate(result.camera_tracks.tolist()):
            box = tuple(boxes[row].tolist())
            best = self._best.get(track)
            # A box that the detector found always beats one that was predicted or carried.
            if not track or (best and best[0][0] > detected[row]):
                continue
            quality = bool(detected[row]), weights[row] * _sharpness(result.picture.region(box))
            if best is None or quality > best[0]:
                clean = clean or Picture(clean_picture(result))
                crop = clean.region(box).copy()
                self._best[track] = quality, EndedTrack(result.source, {}, crop, result.frame, box)

    def _end(self, journeys: dict[int, _Journey]) -> None:
        for track, journey in journeys.items():
            if best := self._best.pop(track, None):
                self._callback(replace(best[1], summary=journey.summary()))


def _crop_boxes(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Each track's box in whole pixels inside the picture, and whether the detector found it."""
    boxes, rows = result.tracks.boxes.copy(), result.tracks.detections
    detected = rows >= 0
    if result.detections is not None and result.carried is not None:
        boxes[detected] = result.detections[rows[detected], :4]  # the filter's box lags a little
        detected[detected] = ~result.carried[rows[detected]]
    top_left = np.floor(boxes[:, :2]).clip(0, np.subtract(result.size, 1))
    bottom_right = np.ceil(boxes[:, 2:]).clip(top_left + 1, result.size)
    return np.hstack([top_left, bottom_right]).astype(int), detected


def _crop_weights(result: Result, boxes: np.ndarray) -> np.ndarray:
    """High for a box that is large, scores well, is not covered and is wholly in the picture."""
    nearer = boxes[:, 3] > boxes[:, None, 3]
    visible = 1 - (overlaps(boxes, boxes)[1] * nearer).max(axis=1, initial=0)
    cut_off = (boxes[:, :2] <= 1).any(axis=1) | (boxes[:, 2:] + 1 >= result.size).any(axis=1)
    sides = np.sqrt((boxes[:, 2:] - boxes[:, :2]).prod(axis=1))
    scores = result.tracks.scores.clip(min=1e-3)
    return sides * scores * visible**2 * np.where(cut_off, _CUT_OFF_WEIGHT, 1)


def _sharpness(crop: np.ndarray) -> float:
    """From 1 for a plain crop upwards. Motion blur and poor focus lower it."""
    grey = cv2.cvtColor(cv2.resize(crop, _SHARPNESS_SIZE), cv2.COLOR_BGR2GRAY)
    return math.sqrt(1 + cv2.meanStdDev(cv2.Laplacian(grey, cv2.CV_16S))[1][0, 0])
