"""The output that turns one source's results into events, spans, heat and paths for the history."""

import json
import logging
import zlib
from collections import defaultdict
from collections.abc import Iterable
from time import monotonic, time
from uuid import uuid4

import numpy as np

from edgetrack.counting.shapes import by_key
from edgetrack.drawing import snapshots
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.layers import clean_picture
from edgetrack.events import Event, camera_track
from edgetrack.formats.retention import MIN_STEP_S, UNSET_BEFORE_S, uptime_s
from edgetrack.outputs.base import Output
from edgetrack.outputs.history.database import HEAT_GRID, SPAN_MS, Period, as_text, pack_path
from edgetrack.outputs.history.writer import Entry, Writer
from edgetrack.outputs.paths import PathRecorder, Piece
from edgetrack.result import Counts, Result
from edgetrack.sources import Source

log = logging.getLogger(__name__)

_EVENTS_WITH_PICTURE = ("line_crossed", "zone_entered")
_HEAT_EVERY_S = 30.0
_HEAT_SLICE_MS = 1000  # a recording's heat is stored in slices, so that a part can be replaced
_MAX_FRAME_GAP_S = 86_400


class HistoryOutput(Output):
    def __init__(self, writer: Writer, source: Source, controls: Controls) -> None:
        self._controls = controls
        if source.live:  # it is missed from now on, even if it never gives a frame
            writer.declare(source.name, controls.counting)
        self._writer, self.source, self._run = writer, source, uuid4().hex[-16:]
        self._name = as_text(source.name)
        self._undated_start_s = time()
        # Without a time of day, a recording's times differ on each run, so it replaces nothing.
        self._replaces = not source.live and source.origin.start_s is not None
        if not source.live and source.origin.start_s is None:
            message = "%s has no time of day, so the history has it start now. Give --start-time."
            log.warning(message, source.name)
        self._follows_clock = source.live and source.origin.start_s is None
        self._uptime_s = self._clock_s = 0.0  # at the last write
        self._correction_s = 0.0  # added to the times of a clock that fell back to 1970
        self._counts: Counts | None = None
        self._result: Result | None = None
        self._span: Period | None = None
        self._frame_ms = 0  # the time of day of the last frame
        self._background_span_ms: int | None = None  # the start of the span that has a background
        self._size = (0, 0)  # the first frame's size, to which the sightings refer
        self._heat = defaultdict[tuple[int, int], float](float)  # seconds, by row and column
        self._heat_from_ms, self._heat_due = 0, 0.0
        self._paths = PathRecorder()
        # the last pictures of tracks that left at the edge
        self._exit_pictures: dict[int, np.ndarray] = {}

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        counts = result.counts
        assert counts is not None
        if not self._size[0]:
            self._size = counts.size
            self._writer.declare(self.source.name, self._controls.counting)
        self._check_clock(counts)
        self._record_frame(result, counts)
        self._store(counts, result)
        self._result = result

    def write_counts(self, counts: Counts) -> None:
        self._end_span()
        self._check_clock(counts)
        self._store(counts, None)

    def _check_clock(self, counts: Counts) -> None:
        """Unlike a stall or a suspend, a step shows against both frame times and the uptime."""
        before_s, self._uptime_s, self._clock_s = self._uptime_s, uptime_s(), time()
        old, new = (self._counts or counts).journal, counts.journal
        if self._follows_clock and old.at_s is not None and new.at_s is not None:
            by_frames = new.at_s - old.at_s - (new.time_s - old.time_s)
            by_uptime = new.at_s - old.at_s - (self._uptime_s - before_s)
            if abs(by_frames) > MIN_STEP_S:
                self._mend(by_frames if abs(by_frames - by_uptime) < 1 else by_uptime, new.at_s)

    def _mend(self, step_s: float, now_s: float) -> None:
        """Take the new clock for the right one, unless it has fallen back to 1970."""
        if abs(step_s) <= MIN_STEP_S:
            return
        self._end_span()
        self._correction_s -= step_s
        if now_s > UNSET_BEFORE_S or now_s + self._correction_s < UNSET_BEFORE_S:
            message = "The clock was set, so the history moves this run of %s by %+.0f s."
            log.warning(message, self.source.name, -self._correction_s)
            self._writer.shift_run(self._run, round(-1000 * self._correction_s))
            self._correction_s = 0.0

    def _at_ms(self, counts: Counts) -> int:
        journal = counts.journal
        at_s = self._undated_start_s + journal.time_s if journal.at_s is None else journal.at_s
        return round(1000 * (at_s + self._correction_s))

    def _record_frame(self, result: Result, counts: Counts) -> None:
        """Extends the span up to this frame's end, and adds the frame to the heat map."""
        # The camera has moved, is tracked too seldom to count by, or repeats a frozen picture.
        if counts.journal.paused or result.load == "too_slow" or self.source.problem:
            self._end_span()
            return
        at_ms, before, passed_s = self._at_ms(counts), self._counts, self.source.period_s
        if self._span and before:
            elapsed_s = counts.journal.time_s - before.journal.time_s
            jump_ms = at_ms - self._frame_ms - 1000 * max(0.0, elapsed_s)
            had_outage = counts.journal.outages != before.journal.outages
            clock_jumped = at_ms < self._frame_ms or jump_ms > 1000 * MIN_STEP_S
            if had_outage or clock_jumped or not 0 <= elapsed_s <= _MAX_FRAME_GAP_S:
                self._end_span()
            else:
                passed_s = elapsed_s
                self._split_span(at_ms, before, counts)
        if self._span is None:
            self._begin_span(at_ms, counts)
        self._frame_ms = at_ms
        period_ms = max(1, round(1000 * self.source.period_s))
        if self._replaces and self._span and not before:
            self._writer.begin_pass(self._span, period_ms)
        span = self._extend_span(at_ms + period_ms)
        if self._replaces and at_ms // _HEAT_SLICE_MS != self._heat_from_ms // _HEAT_SLICE_MS:
            self._save_heat(span._replace(to_ms=at_ms))
            self._heat.clear()
            self._heat_from_ms = at_ms
        if span.from_ms != self._background_span_ms and result.picture:
            self._background_span_ms = span.from_ms
            scene = snapshots.shrunk(clean_picture(result))
            self._writer.put_background(span.source, at_ms, snapshots.as_jpeg(scene))
        (rows, columns), (width, height) = HEAT_GRID, self._size
        lives = counts.journal.lives
        for seen in (lives[n].last for n in result.camera_tracks.tolist() if n in lives):
            self._heat[int(seen.y * rows / height), int(seen.x * columns / width)] += passed_s
        if monotonic() >= self._heat_due:
            self._save_heat(span)

    def _split_span(self, at_ms: int, before: Counts, counts: Counts) -> None:
        """A new span begins at each quarter of an hour, and when the shapes change."""
        while self._span and at_ms >= (quarter_ms := _next_quarter(self._span.from_ms)):
            self._extend_span(quarter_ms)
            self._begin_span(quarter_ms, before)
        counts_changed = counts.lines is not before.lines or counts.zones is not before.zones
        if counts_changed and _outlines(counts) != _outlines(before):
            self._extend_span(at_ms)
            self._begin_span(at_ms, counts)

    def _begin_span(self, at_ms: int, counts: Counts) -> None:
        self._end_span()
        shapes = _outlines(counts)
        for key, zone in by_key(counts.zones).items():
            inside = {label: part["occupancy"] for label, part in zone["classes"].items()}
            shapes["zones"][key]["inside"] = {label: n for label, n in inside.items() if n}
        self._span = Period(at_ms, at_ms, self._run, self._name, json.dumps(shapes))
        self._heat_from_ms = at_ms

    def _extend_span(self, to_ms: int) -> Period:
        assert self._span is not None
        from_ms, _, *rest = self._span
        self._span = Period(from_ms, min(to_ms, _next_quarter(from_ms)), *rest)
        self._writer.put_span(self._span, recorded=self.source.origin.start_s is not None)
        return self._span

    def _end_span(self) -> None:
        if self._span:
            self._save_heat(self._span)
            self._span = None
            self._heat.clear()

    def _save_heat(self, span: Period) -> None:
        if self._heat:
            grid = np.zeros(HEAT_GRID, "<f4")
            rows, columns = np.clip(list(self._heat), 0, np.subtract(HEAT_GRID, 1)).T
            np.add.at(grid, (rows, columns), list(self._heat.values()))
            cells = zlib.compress(grid.tobytes(), 1)
            self._writer.put_heat(span._replace(from_ms=self._heat_from_ms, content=cells))
        self._heat_due = monotonic() + _HEAT_EVERY_S

    def _store(self, counts: Counts, result: Result | None) -> None:
        if counts.lines and self._result and self._result.counts is self._counts:
            self._keep_exit_pictures(result)
        self._counts, image = counts, None
        self._save_paths(self._paths.update(counts), counts)
        for event in counts.events:
            entry = Entry(self._at_ms(counts), self._run, event, _occupancy(event, counts))
            if event["type"] == "track_ended":
                self._exit_pictures.pop(camera_track(event), None)
            elif event["type"] in _EVENTS_WITH_PICTURE:
                track = camera_track(event)
                entry.picture = self._exit_pictures.get(track)
                if result and result.picture and (box := snapshots.box_of(result, track)):
                    image = clean_picture(result) if image is None else image
                    outlines = snapshots.outlines_of(result, event)
                    entry.picture = snapshots.close_up(image, box, outlines)
            elif event["type"] == "alert" and (shown := result or self._result) and shown.picture:
                entry.picture = snapshots.alert_picture(clean_picture(shown), shown, event)
            self._writer.add(entry)

    def _save_paths(self, pieces: Iterable[Piece], counts: Counts) -> None:
        for piece in pieces:
            points = np.array(piece.points)
            ages_ms = 1000 * (counts.journal.time_s - points[:, 0])
            points[:, 0] = np.rint(self._at_ms(counts) - ages_ms)
            from_ms, to_ms = map(int, points[[0, -1], 0])
            path = Period(from_ms, to_ms, self._run, self._name, pack_path(points))
            self._writer.put_path(path, piece.track, piece.label)

    def _keep_exit_pictures(self, result: Result | None) -> None:
        """Keep pictures of tracks that leave at the edge, whose crossings count later."""
        last = self._result
        if not (last and last.counts and last.picture):
            return
        still_seen = result.camera_tracks.tolist() if result else ()
        for track in set(last.camera_tracks.tolist()).difference(still_seen, [0]):
            if last.counts.journal.lives[track].last.at_edge:
                lines = [line["points"] for line in last.counts.lines.values()]
                box = snapshots.box_of(last, track)
                self._exit_pictures[track] = snapshots.close_up(clean_picture(last), box, lines)

    def close(self) -> None:
        self._end_span()
        if self._counts:
            for event in self._counts.journal.copy().stop():
                self._writer.add(Entry(self._at_ms(self._counts), self._run, event))
            self._save_paths(self._paths.finish(), self._counts)
            if self._follows_clock:  # the clock may have been set while the camera was away
                self._mend(time() - self._clock_s - (uptime_s() - self._uptime_s), time())
            self._writer.end_pass(self._run)


def _next_quarter(at_ms: int) -> int:
    return (at_ms // SPAN_MS + 1) * SPAN_MS


def _outlines(counts: Counts) -> dict:
    outlines: dict = {"size": counts.size, "lines": {}, "zones": {}}
    for kind in ("lines", "zones"):
        for key, each in by_key(getattr(counts, kind)).items():
            measured = {"unrecognised": True} if "unrecognised" in each else {}
            outlines[kind][key] = {"points": each["points"], **measured}
    return outlines


def _occupancy(event: Event, counts: Counts) -> int | None:
    if "zone" not in event:
        return None
    classes = counts.zones.get(event["zone"], {}).get("classes", {})
    return classes.get(event["class"], {}).get("occupancy", 0)
