"""A CSV with a row for each track, written when the track ends."""

import math
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from edgetrack.events import camera_track
from edgetrack.formats.rotation import FileRotator
from edgetrack.formats.writing import LineFile, csv_cell
from edgetrack.outputs.base import Output
from edgetrack.result import Counts, Result

_HEADER = (
    "id,class,first_frame,last_frame,first_time,last_time,duration_s,"
    "distance_px,mean_speed_px_s,distance_m,mean_speed_m_s,first_utc\n"
)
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

    def row(self) -> str:
        duration_s = self.last[1] - self.first[1]
        distance_px = self.stepped_px + math.dist(self.place, self.last_step)
        speed_m_s = self.measured_m / self.measured_s if self.measured_s > 0 else None
        figures = [self.first[1], self.last[1], duration_s]
        figures += [distance_px, distance_px / duration_s if duration_s > 0 else math.nan]
        figures += [math.nan] * 2 if speed_m_s is None else [speed_m_s * duration_s, speed_m_s]
        cells = [self.id, csv_cell(self.labels.most_common(1)[0][0]), self.first[0], self.last[0]]
        cells += ["" if math.isnan(figure) else round(figure, 3) for figure in figures]
        utc = (
            None
            if self.first_at_s is None
            else datetime.fromtimestamp(self.first_at_s, timezone.utc)
        )
        cells.append(utc.isoformat(timespec="milliseconds") if utc else "")
        return ",".join(map(str, cells)) + "\n"


class TrackSummary(Output):
    def __init__(self, path: Path, rotator: FileRotator | None = None) -> None:
        self._file = LineFile(path, _HEADER, rotator)
        self._journeys: dict[int, _Journey] = {}

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        counts, tracks, now = result.counts, result.tracks, (result.frame, result.time)
        assert counts is not None
        self.count(counts)
        columns = result.camera_tracks.tolist(), tracks.ids.tolist(), result.labels
        for track, shown, label, (x1, y1, x2, y2) in zip(
            *columns, tracks.boxes.tolist(), strict=True
        ):
            if not track:
                continue
            place = (x1 + x2) / 2, (y1 + y2) / 2
            if (journey := self._journeys.get(track)) is None:
                journey = self._journeys[track] = _Journey(
                    now, counts.journal.at_s, now, place, place
                )
            journey.id = shown
            if shown in counts.speeds:
                journey.measured_m += counts.speeds[shown] * (result.time - journey.last[1])
                journey.measured_s += result.time - journey.last[1]
            journey.labels[label] += 1
            journey.move(result, place, math.sqrt(abs((x2 - x1) * (y2 - y1))))

    def count(self, counts: Counts) -> None:
        self._end(
            [camera_track(event) for event in counts.events if event["type"] == "track_ended"]
        )

    def _end(self, tracks: list[int]) -> None:
        ended = [track for track in tracks if track in self._journeys]
        self._file.write("".join(self._journeys.pop(track).row() for track in ended))

    def close(self) -> None:
        try:
            if self._journeys:
                self._end(sorted(self._journeys))
        finally:
            self._file.close()
