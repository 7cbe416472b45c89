"""Consecutive video files as one source: finding them, and their frames and sound on one clock."""

import logging
import math
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from hashlib import sha256
from itertools import pairwise
from pathlib import Path

import numpy as np

from detectors.picture import lazy_image
from edgetrack.errors import InputError, redact
from edgetrack.settings.model import SourceSettings
from edgetrack.sources import listing
from edgetrack.sources.base import Frame, Sound, Source, Span
from edgetrack.sources.images import VIDEO_SUFFIXES
from edgetrack.sources.joined.names import common_name, sorted_by_name
from edgetrack.sources.joined.timeline import Order, Piece, arrange
from edgetrack.sources.live.address import split_name
from edgetrack.sources.pixels import fitted
from edgetrack.sources.video.file import VideoFile, open_sound

log = logging.getLogger(__name__)

_MAX_LISTED_GAPS = 10


@dataclass
class Series:
    """The files that were given for one camera."""

    videos: list[Path] = field(default_factory=list)
    others: list[str] = field(default_factory=list)  # images, and folders of them
    parts: list[str] = field(default_factory=list)  # the sources and lists' lines that gave them
    lists: list[Path] = field(default_factory=list)
    rotation: int = 0

    @property
    def order(self) -> Order:
        return "unknown" if len(self.parts) == 1 else "listed" if self.lists else "typed"


def find_series(given: Sequence[tuple[str, int]]) -> dict[str | None, Series]:
    """From sources and their rotations: a series for each name, and one for all that have none."""
    cameras: dict[str | None, Series] = {}
    for entry, rotation in given:
        name, text = split_name(entry)
        for line in listing.expand_by_line(text):
            for camera in dict.fromkeys(listed or name for listed, _ in line):
                series = cameras.setdefault(camera, Series(rotation=rotation))
                if series.rotation != rotation:
                    raise InputError("--rotate must be the same for all files that are joined.")
                _add(series, [target for listed, target in line if (listed or name) == camera])
                series.parts.append(text)
                series.lists += filter(None, [listing.list_file(text)])
    return cameras


def _add(series: Series, targets: list[str]) -> None:
    videos: list[Path] = []
    for text in targets:
        path = Path(os.path.expanduser(text))
        inside = path.rglob("*") if path.is_dir() else ()
        if found := sorted(f for f in inside if f.suffix.lower() in VIDEO_SUFFIXES and f.is_file()):
            videos += [file for file in found if f"{os.sep}." not in str(file)[len(str(path)) :]]
        elif path.is_dir() or listing.is_frame(str(path)):
            series.others.append(str(path))
        elif path.is_file():
            videos.append(path)
        elif path.exists() or text in ("-", "demo") or listing.is_live(text):
            raise InputError(
                f"--join is for recorded files, and '{redact(text)}' is live or is not a file. "
                "Leave --join out."
            )
        else:
            raise InputError(f"The source '{redact(text)}' does not exist. Give the files to join.")
    series.videos += sorted_by_name(videos)


def target_of(series: Series) -> Series | str | list[Path]:
    """One video, or one sequence of images, is opened as it is without `--join`."""
    series.videos = list({path.resolve(): path for path in series.videos}.values())
    if not series.videos:
        entries = listing.group_images((None, text) for text in series.others)
        if len(entries) != 1:
            raise InputError(f"--join is for video files, and {series.parts[0]} holds none.")
        return entries[0][1]
    if series.others:
        log.warning("--join takes only videos, so it skips others such as %s.", series.others[0])
    return series


class JoinedVideo(Source):
    """Opens one piece at a time. Frame numbers count on across gaps; times do not."""

    size: tuple[int, int]

    def __init__(self, series: Series, settings: SourceSettings) -> None:
        self._fps, self.files = settings.fps, [*series.videos, *dict.fromkeys(series.lists)]
        self._pieces, self.created_s, origin = arrange(series.videos, series.order, settings.fps)
        first, last = self._pieces[0], self._pieces[-1]
        self.name, self.path = _name(series), first.path
        self.size, self.frame_rate, self.length_s = first.size, first.rate, round(last.end_s, 6)
        self.frame_count = last.frames_before + last.frames - last.repeated
        self.has_sound = any(piece.has_sound for piece in self._pieces)
        layout = [(piece.digest, round(piece.start_s, 3)) for piece in self._pieces]
        self.digest = sha256(repr(layout).encode()).hexdigest()
        self._video: VideoFile | None = None
        self._report(None if settings.start_time else origin)

    def _report(self, origin: str | None) -> None:
        pieces = self._pieces
        log.info("%s: %d files joined, from %s on.", self.name, len(pieces), pieces[0].path.name)
        if origin and self.created_s is not None:
            start = datetime.fromtimestamp(self.created_s).astimezone()
            log.info("It starts at %s, by %s.", start.isoformat(timespec="seconds"), origin)
        gaps = [(b.start_s - a.end_s, b.path) for a, b in pairwise(pieces) if b.after_gap]
        for gap_s, path in gaps[:_MAX_LISTED_GAPS]:
            log.warning("There is a gap of %.1f s before %s.", gap_s, path)
        if unlisted := gaps[_MAX_LISTED_GAPS:]:
            log.warning("There are %d more gaps.", len(unlisted))
        if repeated_s := sum(piece.repeated / piece.rate for piece in pieces):
            log.info("The files overlap by %.1f s in all, which is tracked once.", repeated_s)
        if odd := next((piece for piece in pieces if piece.size != self.size), None):
            log.warning("%s has another size, and is fitted to that of the first file.", odd.path)

    @property
    def count_in_span(self) -> int | None:
        start_s, end_s = self.span
        counts = (
            (min(piece.end_s, end_s) - max(piece.new_from_s, start_s)) * piece.rate
            for piece in self._pieces
        )
        return max(1, round(sum(count for count in counts if count > 0)))

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        number, time_s, breaks, interrupted = 0, -math.inf, 0, False
        for piece in self._pieces:
            if stop.is_set() or piece.new_from_s - piece.tick_s >= self.span.end_s:
                return
            if piece.end_s <= self.span.start_s:
                continue
            interrupted |= piece.after_gap
            try:
                self._video = video = VideoFile(piece.path, self._fps)
            except InputError as error:
                log.warning("A damaged piece is skipped: %s", error)
                interrupted = True
                continue
            # An uncut file would have its times in whole ticks too, such as Matroska's 1 ms.
            start_s, tick_s = piece.start_s, piece.tick_s
            start_s = round(start_s / tick_s) * tick_s if 0 < tick_s <= 1e-3 else start_s
            video.span = Span(max(0.0, self.span.start_s - start_s - 1 / piece.rate))
            with closing(video):
                for frame in video.frames(stop):
                    at_s = round(start_s + max(0.0, video.clock.time_s - piece.padding_s), 6)
                    counted = piece.frames_before + frame.number - piece.repeated
                    if frame.number > piece.repeated and time_s < at_s >= self.span.start_s:
                        breaks += interrupted and number > 0
                        number, time_s, interrupted = max(counted, number + 1), at_s, False
                        picture = fitted(frame.picture, self._pieces[0].size)
                        yield Frame(number, time_s, lazy_image(picture), breaks=breaks)
            interrupted |= video.ended_early

    def sound(self, start_s: float) -> Sound | None:
        for piece in self._pieces:
            if piece.has_sound and (sample := open_sound(piece.path, [0.0], 0.0)):
                sample.close()
                return _JoinedSound(self._pieces, start_s, sample.rate, sample.layout)
        return None

    def close(self) -> None:
        if self._video:
            self._video.close()


def _name(series: Series) -> str:
    given = Path(os.path.expanduser(series.parts[0]))
    if len(set(series.parts)) == 1 and given.exists():  # one list, folder or video
        return given.resolve().name if given.is_dir() else given.stem
    return common_name(series.videos)


class _JoinedSound:
    """Each piece's sound in turn, with silence in gaps and for pieces that have none."""

    def __init__(self, pieces: Sequence[Piece], start_s: float, rate: int, layout: str) -> None:
        self.rate, self.layout, self._start_s = rate, layout, start_s
        self._waiting = [piece for piece in reversed(pieces) if piece.end_s > start_s]
        self._sound: Sound | None = None
        self._piece_start_s, self._given = 0.0, 0

    def until(self, time_s: float) -> Iterator[np.ndarray]:
        while self._waiting and self._waiting[-1].new_from_s < time_s:
            piece = self._waiting.pop()
            yield from self._samples(piece.new_from_s)
            self.close()
            self._piece_start_s = piece.start_s
            if piece.has_sound:
                from_s = self._start_s + self._given / self.rate - piece.start_s
                offsets_s = [piece.padding_s - (piece.first_stamp_s or 0.0)]
                self._sound = open_sound(piece.path, offsets_s, from_s, (self.rate, self.layout))
        yield from self._samples(time_s)

    def _samples(self, until_s: float) -> Iterator[np.ndarray]:
        while (wanted := round((until_s - self._start_s) * self.rate) - self._given) > 0:
            count = min(wanted, self.rate)
            self._given += count
            if self._sound:
                now_s = self._start_s + self._given / self.rate
                yield from self._sound.until(now_s - self._piece_start_s)
            else:
                yield np.zeros((1 if self.layout == "mono" else 2, count), np.float32)

    def close(self) -> None:
        if self._sound:
            self._sound.close()
        self._sound = None
