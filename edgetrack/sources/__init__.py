"""Where frames come from: opening sources, and giving each its name and its run's ID."""

import logging
import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime
from hashlib import sha256
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

from edgetrack.errors import InputError
from edgetrack.events import Origin
from edgetrack.settings.model import SourceSettings
from edgetrack.sources.base import Frame, PushedSource, Source, Span, slug
from edgetrack.sources.demo import Demo
from edgetrack.sources.images import ImageSequence, is_image, open_image
from edgetrack.sources.joined.names import looks_like_series
from edgetrack.sources.kitti import KittiSource, find_drive
from edgetrack.sources.listing import expand_source
from edgetrack.sources.live.address import CAMERA_DEVICES, is_device, is_url, split_name
from edgetrack.sources.live.capture import open_webcam
from edgetrack.sources.live.gstreamer import open_gstreamer
from edgetrack.sources.live.stream import await_streams

if TYPE_CHECKING:
    from edgetrack.sources.joined.source import Series

    Target = str | list[Path] | Series

log = logging.getLogger(__name__)

__all__ = ["Frame", "Source", "open_source", "open_sources"]

_ID_LENGTH = 16


def open_sources(settings: SourceSettings) -> list[Source]:
    """Open every source in the settings, and give each a unique name."""
    sources: list[Source] = []
    entries = _expand(settings.source, settings)
    if [target for _, target, _ in entries].count("-") > 1:
        raise InputError("Standard input can be read only once. Give --source - once.")
    if len(entries) > 1 and (settings.lidar or settings.calib):
        raise InputError("--lidar and --calib belong to one source. Give one --source with them.")
    with ExitStack() as opened:
        for name, target, degrees in entries:
            source = _open(target, settings)
            opened.callback(source.close)
            source.rotate(degrees)
            source.span = Span(settings.start or 0.0, settings.end or math.inf)
            if source.length_s and source.span.start_s >= source.length_s:
                raise source.nothing_in_span()
            has_lidar = settings.lidar or settings.calib or isinstance(source, KittiSource)
            if has_lidar and degrees:
                raise InputError(
                    f"--rotate cannot turn {source.name}, because a LiDAR's calibration refers to "
                    "the picture as it is stored. Leave it out, or give only the images."
                )
            if has_lidar and settings.depth.method != "off":
                from edgetrack.sources.lidar import attach_lidar

                attach_lidar(source, settings)
            source.name = _unique_name(name or source.name, sources)
            sources.append(source)
        await_streams(sources)
        if len(sources) > 1 and not (settings.join or any(name for name, *_ in entries)):
            _suggest_joining(sources)
        opened.pop_all()
    return sources


def rotations(settings: SourceSettings, count: int) -> Sequence[int]:
    """The degrees for each of `count` sources, as the user listed them."""
    turns = settings.rotate or [0]
    if len(turns) not in (1, count):
        raise InputError(
            f"--rotate has {len(turns)} values, and --source {count}. Give one for all sources, "
            "or one for each, with 0 for those that are upright."
        )
    return turns * count if len(turns) == 1 else turns


def _expand(texts: list[str], settings: SourceSettings) -> "list[tuple[str | None, Target, int]]":
    """Each source's name if the user gave one, what to open, and its rotation."""
    given = list(zip(texts, rotations(settings, len(texts)), strict=True))
    if settings.join:
        from edgetrack.sources.joined.source import find_series, target_of

        return [(name, target_of(one), one.rotation) for name, one in find_series(given).items()]
    return [(*entry, turn) for text, turn in given for entry in expand_source(*split_name(text))]


def _suggest_joining(sources: Sequence[Source]) -> None:
    if all(each.digest and each.files for each in sources) and looks_like_series(sources):
        log.warning(
            "These %d files are tracked as separate cameras, but look like one camera's "
            "consecutive recordings. If they are, add --join.",
            len(sources),
        )


def _unique_name(wanted: str, others: list[Source]) -> str:
    """A name that is unique, also as part of a file name, and has no invalid UTF-8."""
    wanted = wanted.encode(errors="replace").decode()
    taken = {slug(other.name).casefold() for other in others}
    names = chain([wanted], (f"{wanted}-{number}" for number in count(2)))
    return next(name for name in names if slug(name).casefold() not in taken)


def open_source(text: str, settings: SourceSettings) -> Source:
    """Open what `--source` names, and check that it gives a picture."""
    (_, target, degrees), *others = _expand([text], settings)
    if others:
        raise InputError(f"{text} names {len(others) + 1} sources. Give one here.")
    source = _open(target, settings)
    source.rotate(degrees)
    return source


def _open(text: "Target", settings: SourceSettings) -> Source:
    if not isinstance(text, str | list):
        from edgetrack.sources.joined.source import JoinedVideo

        return JoinedVideo(text, settings)
    if isinstance(text, list):
        if len(text) == 1:
            return open_image(text[0], settings.fps)
        images = ImageSequence(text[0].parent, settings.fps, text)
        images.path = text[0].parent
        return images
    if text == "-":
        from edgetrack.sources.video.file import PipedVideo

        return PipedVideo(settings.fps)
    if text == "demo":
        return Demo()
    path = os.path.expanduser(text)
    if os.path.exists(path) and not text.startswith(CAMERA_DEVICES):
        recording = _open_recording(Path(path), settings)
        recording.path = Path(path)
        return recording
    return open_camera(text, settings)


def open_camera(text: str, settings: SourceSettings, from_page: bool = False) -> Source:
    """Open a stream, a pipeline or a device. A network stream may yet be without a picture."""
    if source := open_gstreamer(text, settings):
        return source
    if is_url(text):
        from edgetrack.sources.live.web import open_stream

        return open_stream(text, settings.stream, settings.fps, from_page)
    if is_device(text):
        return open_webcam(text, settings)
    raise InputError(
        f"The source '{text}' does not exist. Give a video, a folder of images, a camera's "
        "number or 'demo'."
    )


def _open_recording(path: Path, settings: SourceSettings) -> Source:
    if drive := find_drive(path, settings.sequence):
        return KittiSource(drive, settings.fps)
    if settings.sequence is not None and len(settings.source) == 1:
        raise InputError(f"--sequence picks from a KITTI folder, and '{path}' is not one.")
    if path.is_dir():
        return ImageSequence(path, settings.fps)
    if path.suffix.lower() in (".heic", ".heif"):  # FFmpeg would give one tile of the picture
        raise InputError(f"{path}: HEIC images cannot be read. Export it as JPEG.")
    if is_image(path) and path.suffix.lower() != ".gif":
        return open_image(path, settings.fps)

    from edgetrack.sources.video.file import VideoFile

    return VideoFile(path, settings.fps)


def set_origins(sources: Sequence[Source], start_time: datetime | None, site_run: str = "") -> None:
    """Live sources share a new ID. A recording has one of its own, the same on every run."""
    run = uuid4().hex[-_ID_LENGTH:]
    for source in sources:
        is_camera = source.live and not isinstance(source, PushedSource)
        start_s = start_time.timestamp() if start_time and not is_camera else source.created_s
        facts = repr((source.name, source.size, source.frame_count, source.digest, start_s))
        facts += repr(tuple(source.span)) * (source.span != Span())
        own = sha256(facts.encode()).hexdigest()[:_ID_LENGTH]
        source.origin = Origin(source.live, run if source.live else own, start_s)
    runs = " ".join(each.origin.run for each in sources)
    site_run = site_run or sha256(runs.encode()).hexdigest()
    for source in sources:
        source.origin = source.origin._replace(site_run=site_run[:_ID_LENGTH])
    if start_time and sources and all(source.origin.start_s is None for source in sources):
        raise InputError("--start-time is for recordings. A camera's time is this machine's.")
