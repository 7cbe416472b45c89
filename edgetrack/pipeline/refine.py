"""`--refine`: a recording is tracked online, and its refined tracks then go to the outputs.

There are two passes, because two identities may prove to be one long after their rows were made.
The first pass writes the online tracks, and the second replaces them once it is complete.
"""

import logging
import os
import shutil
import threading
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from detectors.appearance import Embedder
from detectors.base import Detector
from edgetrack.classes import class_numbers
from edgetrack.drawing.controls import Controls
from edgetrack.errors import InputError
from edgetrack.formats.writing import is_stream, resolve_links
from edgetrack.outputs.base import Output
from edgetrack.outputs.opening import Outputs, UserOutputs
from edgetrack.pipeline.blur import with_margin
from edgetrack.pipeline.playback import Playback, Spool, TrackedFrame, TrackedSource
from edgetrack.pipeline.run import Run
from edgetrack.pipeline.site import columns_at, rows_of
from edgetrack.result import Ground, Result
from edgetrack.settings import Settings
from edgetrack.settings.model import OutputSettings
from edgetrack.sources import open_sources
from edgetrack.sources.base import NO_IMAGE, Frame, Source
from tracker.refinement import RefinedFrame, Refiner, smooth_path
from tracker.tracks import Tracks, as_arrays

log = logging.getLogger(__name__)

# What a refined result keeps of the online one.
_KEPT = (
    *("detections", "carried", "regions", "size", "after_break", "view", "warp", "blurred"),
    *("calibration", "birds_eye_m", "ground", "ranges"),
)
# Ground positions are smoothed in blocks of frames, each with some context on either side.
_BLOCK_S, _CONTEXT_S = 20.0, 3.0
_TO_INTERPOLATE = np.inf  # the ground position of a row that the online tracks did not have


class Refinement(AbstractContextManager["Refinement"]):
    """Run `online` to its end, and then the run that `refined` gives."""

    def __init__(
        self,
        settings: Settings,
        sources: Sequence[Source] | None = None,
        detector: Detector | None = None,
        *,
        user: UserOutputs | None = None,
        with_images: bool = False,
        writes: bool = True,
    ) -> None:
        """Without `with_images`, the video is decoded again only if an output needs it."""
        self._settings, self._user, self._writes = settings, user, writes
        pictured = settings.output, settings.show, settings.serve, settings.history, settings.paths
        alerting = settings.clips or settings.home_assistant
        self._with_images = with_images or (writes and any((*pictured, alerting)))
        with ExitStack() as resources:
            sources = sources or open_sources(settings)
            for source in sources:
                resources.callback(source.close)
            self._check(sources)
            first = dict(OutputSettings()) | {
                "tracks": [path for path in settings.tracks if not is_stream(path)],
                "profile": settings.profile,
                "counting": settings.counting,
                "identities": settings.identities,
                "refine": False,
            }
            self.online = Run(settings.model_copy(update=first), sources, detector, writes=writes)
            resources.pop_all()
        merged: dict[int, int] = {}  # each identity that proved to be another
        self._collectors = []
        for source in sources:
            embedder = self.online.shared_embedder() if source.has_pictures else None
            self._collectors.append(_Collector(source, embedder, merged))
            self.online.outputs.of(source.name).append(self._collectors[-1])

    def _check(self, sources: Sequence[Source]) -> None:
        """Everything that the second pass would refuse is refused before the first."""
        settings = self._settings
        for source in sources:
            if source.live:
                raise InputError(
                    f"--refine uses later frames, so it is for recordings, and {source.name} is "
                    "live. Record it, and refine the recording."
                )
        if settings.tracker.preset == "ctrv":
            raise InputError("--refine is for the 2D trackers, and not for ctrv.")
        if self._with_images and "-" in (text.rpartition("=")[2] for text in settings.source):
            raise InputError(
                "--refine reads the video again for its pictures, and standard input can be read "
                "only once. Give a file."
            )
        if self._writes:
            controls = Controls(lambda: None, {})
            Outputs(settings, sources, controls, settings.input_files, check_only=True)

    def refined(self) -> Run:
        site = self.online.site.state() if self.online.site else None
        self.online.close()
        settings, collectors, cameras = self._settings, self._collectors, self.online.cameras
        with ExitStack() as resources:
            pictures = open_sources(settings) if self._with_images else [None] * len(collectors)
            for source in filter(None, pictures):
                resources.callback(source.close)
            sources = [
                _RefinedSource(collector, again, cameras[collector.source.name].names, settings)
                for collector, again in zip(collectors, pictures, strict=True)
            ]
            run = _SecondPass(settings, sources, site, user=self._user, writes=self._writes)
            resources.pop_all()
        return run

    def __exit__(self, *error: object) -> None:
        with ExitStack() as resources:
            for collector in self._collectors:
                resources.callback(collector.spool.close)
            self.online.close()


def open_run(
    resources: ExitStack,
    settings: Settings,
    *arguments: Any,
    with_images: bool = False,
    **options: Any,
) -> Run:
    """The run that gives the final results. With `refine`, the first pass is made here."""
    if not settings.refine:
        return resources.enter_context(Run(settings, *arguments, **options))
    refinement = Refinement(settings, *arguments, with_images=with_images, **options)
    deque(resources.enter_context(refinement).online.results(), maxlen=0)
    return resources.enter_context(refinement.refined())


class _SecondPass(Playback):
    """Writes the tracks beside the online ones, so that an interruption leaves those whole."""

    def __init__(self, settings: Settings, *arguments: Any, **options: Any) -> None:
        self._complete = False
        # Each draft's name has this in front of it.
        self._prefix = f".refining-{os.getpid()}-"
        drafts = [
            p if is_stream(p) else p.with_name(self._prefix + p.name) for p in settings.tracks
        ]
        changes = {"tracks": drafts, "profile": None}
        super().__init__(settings.model_copy(update=changes), *arguments, **options)

    def results(self) -> Iterator[Result]:
        yield from super().results()
        self._complete = self.controls.ended or not self.controls.stopped

    def written_paths(self) -> list[Path]:
        return list(map(self._final, super().written_paths()))

    def _final(self, draft: Path) -> Path:
        return draft.with_name(draft.name.removeprefix(self._prefix))

    def close(self) -> None:
        drafts = [path for path in self.outputs.paths() if path.name.startswith(self._prefix)]
        try:
            super().close()
            for draft in drafts if self._complete and not self.forked else ():
                if draft.exists():
                    shutil.move(draft, resolve_links(self._final(draft)))  # a link stays a link
        finally:
            for draft in () if self.forked else drafts:
                draft.unlink(missing_ok=True)


class _Collector(Output):
    """Gives one source's online results to the refiner, and keeps what comes back on the disk."""

    def __init__(self, source: Source, embedder: Embedder | None, merged: dict[int, int]) -> None:
        self.source, self.merged, self.spool = source, merged, Spool()
        # For each refined track: the identity that the site first gave it.
        self.first_identities: dict[int, int] = {}
        self._embedder = embedder
        self._refiner = Refiner(source.frame_rate, source.size and source.size[::-1])
        self._waiting: deque[tuple[np.ndarray, np.ndarray | None, dict[str, Any]]] = deque()

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        self.merged.update(result.merges)
        # The camera's own tracks are refined. Boxes that only other cameras confirm are left out.
        own_ids = result.camera_tracks
        labels, values = (table[own_ids > 0] for table in as_arrays(result.tracks))
        labels[:, 0] = own_ids[own_ids > 0]
        fields = {name: getattr(result, name) for name in _KEPT}
        fields["shapes"] = None if result.shapes is None else result.shapes.compact()
        self._waiting.append((own_ids, result.tracks.ids if result.site else None, fields))
        embedder = self._embedder if result.picture else None
        done = self._refiner.add(
            result.frame,
            result.time,
            Tracks(labels, values),
            result.detections,
            warp=result.warp,
            scene_cut=result.scene_cut or result.after_break,
            carried=result.carried,
            embed=partial(embedder.embed, result.picture) if embedder else None,
        )
        self._store(done)

    def finish(self) -> None:
        self._store(self._refiner.finish())

    def _store(self, frames: Iterable[RefinedFrame]) -> None:
        for frame in frames:
            own_ids, identities, fields = self._waiting.popleft()
            row_of = {track: row for row, track in enumerate(own_ids.tolist()) if track}
            rows = np.array([row_of.get(n, -1) for n in frame.online_ids.tolist()], np.int64)
            if identities is not None:
                identities = rows_of(identities, rows, 0)
                for track, identity in zip(frame.tracks.ids.tolist(), identities, strict=True):
                    if identity:
                        self.first_identities.setdefault(track, int(identity))
            self.spool.append((frame, rows, identities, fields))


class _RefinedSource(TrackedSource):
    def __init__(
        self, collector: _Collector, pictures: Source | None, names: Any, settings: Settings
    ) -> None:
        collector.finish()
        source = collector.source
        self.name, self.size, self.frame_rate = source.name, source.size, source.frame_rate
        self.frame_count, self.length_s = source.frame_count, source.length_s
        self.span = source.span
        self.digest, self.created_s = source.digest, source.created_s
        self._collector, self._pictures = collector, pictures
        self.names, self.known_origin = names, source.origin
        self.has_pictures, self.has_sound = bool(pictures), bool(pictures and pictures.has_sound)
        self._blurred = class_numbers(settings.blur, names) or []
        self._identities: dict[int, int] = {}  # the latest of each live track

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        images = self._pictures.frames_in_span(stop) if self._pictures else None
        for frame in _with_smooth_ground(self._tracked_frames(), self.frame_rate):
            if images:
                again = next(images, None)
                if stop.is_set():
                    return
                if again is None or again.number != frame.number:
                    raise InputError(f"{self.name} changed while it was being refined.")
                frame.picture = again.picture
            yield frame

    def _tracked_frames(self) -> Iterator[TrackedFrame]:
        alive: frozenset[int] = frozenset()
        for refined, online_rows, identities, fields in self._collector.spool:
            tracks, fields["filled"] = refined.tracks, refined.filled
            fields["alive_ids"] = alive = alive.difference(refined.ended).union(tracks.ids.tolist())
            if fields["blurred"] is not None:  # a filled row may be where nothing was detected
                hidden = with_margin(tracks.boxes[np.isin(tracks.classes, self._blurred)])
                fields["blurred"] = np.vstack([fields["blurred"], hidden])
            if identities is not None:
                for track in refined.ended:
                    self._identities.pop(track, None)
                row_of = self._rows_by_identity(tracks, identities)
                kept = list(row_of.values())
                labels, values = (table[kept] for table in as_arrays(tracks))
                fields["own_ids"], labels[:, 0] = tracks.ids[kept], list(row_of)
                tracks, online_rows = Tracks(labels, values), online_rows[kept]
                fields["filled"] = refined.filled[kept]
            fields["ground"] = columns_at(fields["ground"], online_rows, _TO_INTERPOLATE)
            fields["ranges"] = columns_at(fields["ranges"], online_rows, np.nan)
            if fields["shapes"] is not None:
                fields["shapes"] = fields["shapes"].take(online_rows)
            yield TrackedFrame(refined.frame, refined.time, NO_IMAGE, tracks=tracks, fields=fields)

    def _rows_by_identity(self, tracks: Tracks, identities: np.ndarray) -> dict[int, int]:
        """Each final identity's row. Of two rows with one identity, one is kept."""
        first, merged = self._collector.first_identities, self._collector.merged
        rows: dict[int, int] = {}
        for row in np.argsort(identities == 0, kind="stable").tolist():  # the site's own rows first
            track = int(tracks.ids[row])
            identity = int(identities[row]) or self._identities.get(track) or first.get(track, 0)
            self._identities[track] = identity
            while identity in merged:
                identity = merged[identity]
            if identity:
                rows.setdefault(identity, row)
        return rows

    def sound(self, start_s: float) -> Any:
        return self._pictures.sound(start_s) if self._pictures else None

    def close(self) -> None:
        if self._pictures:
            self._pictures.close()


def _with_smooth_ground(
    frames: Iterator[TrackedFrame], frame_rate: float
) -> Iterator[TrackedFrame]:
    """Smooths each track's ground positions, and takes its speeds from them."""
    block, context = (max(2, round(seconds * frame_rate)) for seconds in (_BLOCK_S, _CONTEXT_S))
    window: list[tuple[TrackedFrame, Ground | None]] = []  # with the positions as they were
    given = 0  # how many frames of the window have been passed on
    while True:
        wanted = given + block + context - len(window)
        window += [(frame, frame.fields.get("ground")) for frame in islice(frames, wanted)]
        end = given + block if len(window) == given + block + context else len(window)
        if end == given:
            return
        _smooth_window(window, range(given, end))
        yield from (frame for frame, _ in window[given:end])
        window, given = window[max(0, end - context) :], min(context, end)


def _smooth_window(window: Sequence[tuple[TrackedFrame, Ground | None]], wanted: range) -> None:
    paths: defaultdict[int, list[tuple[float, ...]]] = defaultdict(list)
    for index, (frame, ground) in enumerate(window):
        if ground is None:
            continue
        if index in wanted:
            frame.fields["ground"] = Ground(*(np.full_like(part, np.nan) for part in ground))
        tracks = frame.fields.get("own_ids", frame.tracks.ids).tolist()
        for row, (track, place) in enumerate(zip(tracks, ground.places.tolist(), strict=True)):
            paths[track].append((index, row, frame.time, *place))
    for path in map(np.array, paths.values()):
        times_s, added = path[:, 2], path[:, 3] == _TO_INTERPOLATE
        places = smooth_path(times_s, np.where(added[:, None], np.nan, path[:, 3:]))
        for axis in places.T if not added.all() else ():
            axis[added] = np.interp(times_s[added], times_s[~added], axis[~added], np.nan, np.nan)
        speeds = np.full(len(path), np.nan)
        if len(path) > 1 and (np.diff(times_s) > 0).all():
            speeds = np.hypot(*np.gradient(places, times_s, axis=0).T)
        for (index, row), place, speed in zip(
            path[:, :2].astype(int).tolist(), places, speeds, strict=True
        ):
            if index in wanted:
                ground = window[index][0].fields["ground"]
                ground.places[row], ground.speeds[row] = place, speed
