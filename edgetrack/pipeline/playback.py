"""Sending tracks that are already known through counting and the outputs, with no detector.

`edgetrack count` plays saved tracks in this way, and `--refine` plays the refined ones.
"""

import logging
import pickle
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from detectors.base import Detections, Plan
from detectors.recorded import RecordedBoxes, RecordedDetector
from edgetrack.counting.shapes import shapes_of
from edgetrack.errors import InputError
from edgetrack.events import Origin, SiteState
from edgetrack.formats import saved_tracks as saved
from edgetrack.formats.mot import MAX_FRAMES, read_sequence_info
from edgetrack.pipeline.camera import Camera
from edgetrack.pipeline.run import Run
from edgetrack.pipeline.site import VisitCounter
from edgetrack.pipeline.trackers import CameraTracker
from edgetrack.result import Ground, Result
from edgetrack.settings import Settings
from edgetrack.settings.model import TrackingSettings
from edgetrack.sources.base import DEFAULT_FPS, NO_IMAGE, Frame, Source
from tracker.tracks import Tracks

log = logging.getLogger(__name__)

_ENDS_AFTER_S = 1.0  # without a note of a track's end, it ends this long after its last row
_TRACE_LENGTH = 30


class Spool:
    """A list on the disk, which is written once and then read in order."""

    def __init__(self) -> None:
        self._file = TemporaryFile(prefix="edgetrack-")  # noqa: SIM115 - `close` closes it
        self.count = 0

    def append(self, item: Any) -> None:
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        self.count += 1

    def __iter__(self) -> Iterator[Any]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self.count))

    def close(self) -> None:
        self._file.close()


@dataclass
class TrackedFrame(Frame):
    tracks: Tracks = field(kw_only=True)
    fields: dict[str, Any] = field(kw_only=True)  # further attributes of its Result


class TrackedSource(Source):
    """A source of `TrackedFrame`s."""

    names: Mapping[int, str]
    known_origin: Origin | None = None  # of the run that made the tracks


class _NoTracker(CameraTracker):
    """Gives the tracks that a frame brings."""

    @classmethod
    def resolve(cls, settings: TrackingSettings, **defaults: Any) -> Any:
        return settings.tracker.overrides

    def summary(self) -> dict[str, Any]:
        return {}

    def track(self, frame: Frame, found: Detections) -> Result:
        assert isinstance(frame, TrackedFrame)
        result = self._result(frame, found, frame.tracks)
        vars(result).update(frame.fields)
        return result


class _PlaybackCamera(Camera):
    """Counts as any camera does, but its frames bring their tracks."""

    _traces: Mapping[int, np.ndarray] = {}

    def plan(self, frame: Frame) -> Plan:
        return Plan()

    def track(self, frame: Frame, found: Detections) -> Result:
        result = self.tracker.track(frame, found)
        result.layers, tracks = self._layers, result.tracks
        if frame.picture:
            result.predicted = frozenset(tracks.ids[tracks.detections < 0].tolist())
            result.traces = self._traces = self._extended_traces(result)
        return result

    def _extended_traces(self, result: Result) -> dict[int, np.ndarray]:
        traces, boxes, warp = {}, result.tracks.boxes, result.warp
        length = self.tracker.settings.get("trace_length", _TRACE_LENGTH)
        centres = (boxes[:, :2] + boxes[:, 2:]) / 2
        for track, centre in zip(result.tracks.ids.tolist(), centres, strict=True):
            before = self._traces.get(track, np.empty((0, 2)))
            before = before if warp is None else before @ warp[:, :2].T + warp[:, 2]
            traces[track] = np.vstack([before, centre])[-length:]
        return traces


class Playback(Run):
    """`ground` is the state of the site that found the identities, for the map."""

    def __init__(
        self,
        settings: Settings,
        sources: Sequence[TrackedSource],
        ground: SiteState | None = None,
        **options: Any,
    ) -> None:
        self._ground = ground
        # No plan asks for detections, so the detector only tells the sources' classes.
        detector = RecordedDetector({each.name: RecordedBoxes({}, each.names) for each in sources})
        detector.backend = "saved tracks"
        super().__init__(settings, sources, detector, **options)

    def results(self) -> Iterator[Result]:
        if len(self.sources) > 1 or self.sources[0].has_pictures:
            yield from super().results()
            return
        # With nothing to decode or draw, threads would only take turns, and halve the rate.
        for frame in self.sources[0].frames_in_span(threading.Event()):
            if self.controls.stopped:
                return
            yield from self.process([frame])

    def _open_cameras(self) -> None:
        settings = self.settings.model_copy(update={"focus": "off"})
        controls, counts = self.controls, self.outputs.need_counts
        for source in self.sources:
            self.cameras[source.name] = _PlaybackCamera(
                source, self.detector, settings, _NoTracker, self.shared_embedder, controls, counts
            )
        if self.settings.identities:
            self.site = VisitCounter(self.settings.site.visit_gap_s, self._ground)

    def _set_origins(self) -> None:
        super()._set_origins()
        for source in self.sources:
            if isinstance(source, TrackedSource) and source.known_origin:
                source.origin = source.known_origin


class TracksFileSource(TrackedSource):
    """A file of tracks. It is read whole first, so that a bad line is refused before any output."""

    has_pictures = False

    def __init__(self, path: Path, name: str | None, settings: Settings) -> None:
        self.path, self.files = path, [path]
        sequence = read_sequence_info(_sequence_folder(path))
        self.frame_rate = settings.fps or sequence.frame_rate or DEFAULT_FPS
        try:
            self._read(path, sort=False)
        except saved.UnsortedError:
            self._read(path, sort=True)
        if not self._spool.count:
            raise InputError(f"{path} holds no tracks, so there is nothing to count.")

        about = self._first.note.get("source", {})
        self.name, self.names = name or about.get("name") or path.stem, self._classes.names
        self.frame_count, self.created_s = self._last.number, about.get("start_s")
        elapsed_s = self._last.time_s - self._first.time_s
        if elapsed_s > 0:
            self.frame_rate = (
                about.get("fps") or (self._last.number - self._first.number) / elapsed_s
            )
        if path.suffix.lower() == ".txt" and not (settings.fps or sequence.frame_rate):
            log.warning("%s has no times, so %g FPS is assumed. Give --fps.", path, DEFAULT_FPS)
        if about and not (settings.start_time or (name and name != about.get("name"))):
            run, site_run = about.get("run", ""), about.get("site_run", "")
            self.known_origin = Origin(False, run, self.created_s, site_run)
        self.size = self._picture_size(settings, sequence.size)[::-1]
        for shape in shapes_of(settings.counting, self.name):
            self._add_classes(shape.classes)
        for rule in settings.alerts:
            self._add_classes(rule.classes)

    def _read(self, path: Path, sort: bool) -> None:
        self._spool, self._classes = Spool(), saved.ClassNumbers()
        self._known = np.zeros(saved.WIDTH, bool)  # the columns that have a value in some row
        self._reach = np.ones(2)  # how far the boxes go, to the right and down
        self._last_rows: dict[float, float] | None = {}  # each track's last time, if no note says
        frames = _with_empty(saved.read_frames(path, self._classes, self.frame_rate, sort))
        while chunk := list(islice(frames, saved.CHUNK_FRAMES)):
            if not self._spool.count:
                self._first = chunk[0]
                self._last_rows = None if "size" in self._first.note else {}
            self._last, rows = chunk[-1], np.concatenate([frame.rows for frame in chunk])
            self._spool.append((rows, [(f.number, f.time_s, len(f.rows), f.note) for f in chunk]))
            self._known |= np.isfinite(rows).any(axis=0)
            if self._last_rows is not None and len(rows):
                self._reach = np.maximum(self._reach, rows[:, saved.BOX][:, 2:].max(axis=0))
                for frame in chunk:
                    self._last_rows |= dict.fromkeys(_own_ids(frame.rows).tolist(), frame.time_s)

    @property
    def has_identities(self) -> bool:
        return bool(self._known[saved.CAMERA_TRACK])

    def _picture_size(self, settings: Settings, stated: tuple[int, int] | None) -> tuple[int, int]:
        """Its width and height."""
        camera, shapes = settings.camera, shapes_of(settings.counting, self.name)
        given = (camera.width, camera.height) if camera.width and camera.height else None
        drawn_on = next((shape.size for shape in shapes if shape.size), None)
        if size := self._first.note.get("size") or given or stated or drawn_on:
            return size[0], size[1]
        width, height = np.ceil(self._reach).astype(int).tolist()
        log.warning(
            "%s does not say how large its pictures were, so the boxes' extent, %dx%d, is taken. "
            "Give the size with --set camera.width=W --set camera.height=H.",
            *(self.path, width, height),
        )
        return width, height

    def _add_classes(self, words: Sequence[str]) -> None:
        for word in words:
            known = word.isdecimal() and int(word) in self.names
            if (int(word) if known else self._classes.add(word)) not in self._classes.seen:
                log.warning("%s has no track of the class '%s'.", self.path, word)

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        assert self.size
        alive: frozenset[int] = frozenset()
        size: tuple[int, ...] = self.size[::-1]
        view = None
        for number, time_s, note, tracks, own_ids, fields in self._spooled():
            ended = note.get("ended", ())
            if self._last_rows is not None:
                ended = [n for n in alive if time_s > self._last_rows[n] + _ENDS_AFTER_S]
            alive = alive.difference(ended).union(own_ids.tolist()) - {0}
            # Each line of JSON has its own view, but a CSV notes only the changes.
            view = note.get("view", "version" not in note and view)
            size = tuple(note.get("size", size))
            merged = note.get("merged", ())
            fields["merges"] = list(zip(merged[::2], merged[1::2], strict=True))
            fields["view"] = tuple(view) if view else None
            fields |= {"alive_ids": alive, "size": size, "after_break": "break" in note}
            yield TrackedFrame(number, time_s, NO_IMAGE, tracks=tracks, fields=fields)

    def _spooled(self) -> Iterator[tuple[int, float, saved.Note, Tracks, np.ndarray, dict]]:
        """Each frame's number, time, note, tracks, the source's own IDs and further columns."""
        plain = not self._known[[saved.CAMERA_TRACK, saved.FILLED, saved.POSITION.start]].any()
        for rows, frames in self._spool:
            labels, own_ids = rows[:, : saved.DETECTION + 1], _own_ids(rows).astype(np.int64)
            labels, values, end = labels.astype(np.int64), np.zeros((len(rows), 9)), 0
            values[:, :4], values[:, 4] = rows[:, saved.BOX], rows[:, saved.SCORE]
            for number, time_s, length, note in frames:
                own = np.s_[end : (end := end + length)]
                columns = {} if plain else self._further_columns(rows[own], own_ids[own])
                yield number, time_s, note, Tracks(labels[own], values[own]), own_ids[own], columns

    def _further_columns(self, rows: np.ndarray, own_ids: np.ndarray) -> dict[str, Any]:
        columns: dict[str, Any] = {"own_ids": own_ids} if self.has_identities else {}
        if self._known[saved.FILLED]:
            columns["filled"] = rows[:, saved.FILLED] > 0
        # Other ground positions are computed again, so that new ground points apply to them.
        if self._known[saved.GROUND_SPEED] and (self.has_identities or self._known[saved.FILLED]):
            columns["ground"] = Ground(rows[:, saved.GROUND], rows[:, saved.GROUND_SPEED])
        if self._known[saved.POSITION].all():
            from fusion.depth.estimator import Ranges

            unknown = np.full(len(rows), np.nan)
            columns["ranges"] = Ranges(unknown, rows[:, saved.POSITION], unknown, unknown)
        return columns

    def close(self) -> None:
        self._spool.close()


def _with_empty(frames: Iterable[saved.SavedFrame]) -> Iterator[saved.SavedFrame]:
    """A table has no row for a frame without tracks, so those frames are put back."""
    last = None
    for frame in frames:
        if last and not ("version" in frame.note or "break" in frame.note):
            steps = frame.number - last.number
            for step in range(1, steps if steps <= MAX_FRAMES else 0):
                time_s = last.time_s + (frame.time_s - last.time_s) * step / steps
                yield saved.SavedFrame(last.number + step, round(time_s, 6), frame.rows[:0], {})
        yield (last := frame)


def _own_ids(rows: np.ndarray) -> np.ndarray:
    """Each row's ID in its own source, which differs from its ID only with identities."""
    own = rows[:, saved.CAMERA_TRACK]
    return np.where(np.isnan(own), rows[:, saved.ID], own)


def _sequence_folder(path: Path) -> Path:
    """Where MOTChallenge's seqinfo.ini would be."""
    return path.parent.parent if path.parent.name in ("gt", "det") else path.parent
