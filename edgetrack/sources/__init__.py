"""Where frames come from."""

import os
from contextlib import ExitStack
from itertools import chain, count
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.settings import Settings
from edgetrack.sources.base import Frame, Source, slug
from edgetrack.sources.live.address import is_url, split_name

__all__ = ["Frame", "Source", "open_source", "open_sources"]


def open_sources(settings: Settings) -> list[Source]:
    """Every source of the settings, each with a name of its own."""
    sources: list[Source] = []
    with ExitStack() as opened:
        for name, text in map(split_name, settings.source):
            source = open_source(text, settings)
            opened.callback(source.close)
            _attach_lidar(source, settings)
            source.name = name or source.name
            taken = {slug(other.name).casefold() for other in sources}
            names = chain([source.name], (f"{source.name}-{number}" for number in count(2)))
            source.name = next(name for name in names if slug(name).casefold() not in taken)
            sources.append(source)
        if not all(source.connected and not source.live for source in sources):
            from edgetrack.sources.live.stream import await_streams

            await_streams(sources)
        opened.pop_all()
    return sources


def _attach_lidar(source: Source, settings: Settings) -> None:
    wanted = settings.lidar or settings.calib or hasattr(source, "drive")
    if wanted and settings.depth.method != "off":
        from edgetrack.lidar.files import attach_lidar

        attach_lidar(source, settings)


def open_source(text: str, settings: Settings) -> Source:
    """Open what `--source` names, and check that it gives a picture."""
    path = Path(os.path.expanduser(text))
    if text == "demo":
        from edgetrack.sources.demo import Demo

        return Demo()
    if text.startswith("/dev/video") or not os.path.exists(path):
        from edgetrack.sources.live.gstreamer import open_gstreamer

        if source := open_gstreamer(text, settings):
            return source
    if is_url(text):
        from edgetrack.sources.live.stream import Stream

        return Stream(text, settings.stream)
    if (text.isdecimal() and not os.path.exists(path)) or text.startswith("/dev/video"):
        from edgetrack.sources.live.webcam import Webcam

        return Webcam(text, settings.camera)
    if not text or not os.path.exists(path):
        raise InputError(
            f"The source '{text}' does not exist. Give a video, a folder of images, a camera's "
            "number or 'demo'."
        )

    from edgetrack.sources.images import ImageSequence, is_image

    if path.is_dir():
        from edgetrack.sources.kitti import KittiSource, find_drive

        if drive := find_drive(path, settings.sequence):
            return KittiSource(drive, settings.fps)
    if settings.sequence is not None and len(settings.source) == 1:
        raise InputError(f"--sequence picks from a KITTI folder, and '{text}' is not one.")
    if path.is_dir() or is_image(path):
        return ImageSequence(path, settings.fps)

    from edgetrack.sources.video import VideoFile

    return VideoFile(path, settings.fps)
