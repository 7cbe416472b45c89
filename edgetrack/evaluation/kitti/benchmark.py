"""A KITTI tracking folder as `replay`, `compare` and `tune` see it."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from edgetrack.errors import InputError, input_errors
from edgetrack.evaluation.benchmark import Replayed, SearchSpace
from edgetrack.evaluation.kitti.presets import PRESETS, Running, Step, find_preset
from edgetrack.evaluation.kitti.sequence import (
    CLASSES,
    KittiFrame,
    KittiSequence,
    list_sequences,
    read_sequence,
)
from edgetrack.formats.kitti import format_row
from edgetrack.settings import Settings
from fusion.boxes3d.corners import image_boxes
from fusion.boxes3d.tracks import FusedTracks
from tracker.spatial.tracks import Tracks3D

log = logging.getLogger(__name__)


class KittiBenchmark:
    presets = PRESETS

    def __init__(self, dataset: Path) -> None:
        self._dataset, self._lengths = dataset, list_sequences(dataset)
        self.sequences = list(self._lengths)
        self._read: dict[str, KittiSequence] = {}
        self._said: set[str] = set()

    def check(self, sequences: Sequence[str], settings: Settings, video: bool = False) -> None:
        if settings.reid:
            raise InputError("The trackers of a KITTI folder use no appearance: leave out --reid.")
        if settings.conf is not None:
            raise InputError(
                "A KITTI folder has two kinds of score, so conf is ambiguous. Use "
                "--set tracker.min_score=X."
            )
        chosen = _resolved(settings)
        lacking: dict[str, list[str]] = {}
        for name in sequences:
            _start(self.sequence(name), settings)
            self._check_scores(self.sequence(name), chosen)
            for gap in self.sequence(name).gaps():
                lacking.setdefault(gap, []).append(name)
        for gap, names in lacking.items():
            self._say(f"{', '.join(names)}: {gap}; tracking with what there is.")

    def replay(self, sequence: str, settings: Settings, video: Path | None = None) -> Replayed:
        recorded = self.sequence(sequence)
        _load_kernels(recorded, settings)
        tracker, step = _start(recorded, settings)
        lines: list[str] = []
        tracking_s = 0.0
        with ExitStack() as resources:
            film = None
            if video:
                from edgetrack.evaluation.kitti.film import Film

                film = resources.enter_context(
                    closing(Film(video, recorded, settings.tracker.preset))
                )
            for frame in recorded.frames():
                start = perf_counter()
                tracks = step(frame, frame.index % settings.detect_every == 0)
                tracking_s += perf_counter() - start
                lines.extend(result_rows(frame, tracks, recorded.projection))
                if film:
                    film.add(frame, tracks, tracker.traces())
        if tracker.dropped:
            self._say(f"{sequence}: dropped {tracker.dropped} boxes with no size or a NaN.")
        return Replayed("".join(lines), recorded.length, tracking_s)

    def tracker_settings(self, settings: Settings) -> dict[str, Any]:
        return asdict(_resolved(settings))

    def search_space(self, settings: Settings) -> SearchSpace:
        with input_errors():
            return find_preset(settings.tracker.preset).search_space

    def sequence(self, name: str) -> KittiSequence:
        if name not in self._read:
            self._read[name] = read_sequence(self._dataset, name, self._lengths[name])
        return self._read[name]

    def _check_scores(self, sequence: KittiSequence, chosen: Any) -> None:
        for folder, frames, column, setting in (
            ("det_3d", sequence.boxes, 7, "lidar_scores"),
            ("det_2d", sequence.camera, 4, "camera_scores"),
        ):
            scores = np.concatenate([[], *(rows[:, column] for rows in frames.values())])
            outside = scores[np.isfinite(scores) & (np.abs(scores - 0.5) > 0.501)]
            scale = getattr(chosen, setting, None)
            if scale == "probability" and len(outside):
                raise InputError(
                    f"{self._dataset / folder / '*' / sequence.name}.txt: a score of "
                    f"{outside[0]:g} is not a probability. Use --set tracker.{setting}=logit."
                )
            if scale == "logit" and len(scores) >= 20 and not len(outside):
                self._say(
                    f"The scores in {folder} lie between 0 and 1 but are read as logits. If they "
                    f"are probabilities, use --set tracker.{setting}=probability."
                )

    def _say(self, warning: str) -> None:
        if warning not in self._said:
            self._said.add(warning)
            log.warning("%s", warning)


def result_rows(frame: KittiFrame, tracks: Tracks3D, projection: np.ndarray) -> Iterator[str]:
    """The tracks in the camera's view, which are all that the benchmark labels."""
    if isinstance(tracks, FusedTracks):
        seen = tracks.image_boxes
    else:
        seen = image_boxes(tracks.boxes, projection, frame.image_size)
    columns = (tracks.ids, tracks.classes, seen, tracks.boxes, tracks.scores)
    for track_id, label, image_box, box, score in zip(*(c.tolist() for c in columns), strict=True):
        if not math.isnan(image_box[0]):
            yield format_row(frame.index, track_id, CLASSES[label], image_box, box, score)


def _resolved(settings: Settings) -> Any:
    with input_errors():
        return find_preset(settings.tracker.preset).resolve(settings.tracker.overrides)


def _start(sequence: KittiSequence, settings: Settings) -> tuple[Running, Step]:
    with input_errors():
        return find_preset(settings.tracker.preset).start(sequence, _resolved(settings))


def _load_kernels(sequence: KittiSequence, settings: Settings) -> None:
    """A tracker's first call loads compiled code, which must not count as tracking time."""
    _, step = _start(sequence, settings)
    for frame in replace(sequence, length=2).frames():
        step(frame, True)
