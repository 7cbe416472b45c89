"""Replaying a folder whose sequences are the cameras of one site."""

import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import with_known_classes
from edgetrack.evaluation.folders import is_kitti, mot_sequences, select
from edgetrack.evaluation.mot.benchmark import recorded_step
from edgetrack.evaluation.mot.sequence import MotSequence, read_sequence
from edgetrack.formats.homography import FILE_NAME, read_homography
from edgetrack.formats.mot import format_rows
from edgetrack.pipeline.site.stage import Site
from edgetrack.settings import Settings
from edgetrack.sources.base import same_instant

log = logging.getLogger(__name__)


def read_site(dataset: Path, wanted: Sequence[str] | None) -> list[MotSequence]:
    if is_kitti(dataset):
        raise InputError(f"--identities is for fixed cameras, and {dataset} is a KITTI folder.")
    folders = mot_sequences(dataset)
    return [read_camera(folders[name], name) for name in select(dataset, list(folders), wanted)]


def read_camera(folder: Path, name: str) -> MotSequence:
    sequence = read_sequence(folder)
    size = sequence.size
    if size is None:  # the boxes reach about as far as the picture does
        corners = np.concatenate([np.ones((1, 6)), *sequence.detections])[:, [3, 2]]
        height, width = np.where(np.isfinite(corners), corners, 1).max(axis=0).tolist()
        size = round(height), round(width)
    matrix = None
    if (folder / FILE_NAME).exists():
        matrix = read_homography(folder / FILE_NAME, name, size[::-1])
    return replace(sequence, name=name, size=size, homography=matrix)


def replay_site(cameras: Sequence[MotSequence], settings: Settings) -> dict[str, str]:
    """Each camera's results. The recordings start together, and may differ in rate and length."""
    if settings.reid and not any(camera.has_pictures for camera in cameras):
        raise InputError("--reid needs pictures, but no camera has img1/ or video.*")
    lines: list[list[str]] = [[] for _ in cameras]
    with ExitStack() as resources:
        steps = [resources.enter_context(closing(recorded_step(c, settings))) for c in cameras]
        site = Site(steps, with_known_classes(settings, cameras[0].names))
        resources.callback(site.close)
        feeds = [
            resources.enter_context(closing(camera.frames(threading.Event(), camera.has_pictures)))
            for camera in cameras
        ]
        waiting = {index: frame for index, feed in enumerate(feeds) if (frame := next(feed, None))}
        while waiting:
            due = same_instant({index: frame.time for index, frame in waiting.items()})
            frames = {index: waiting.pop(index) for index in due}
            tracked = {k: (frame, steps[k].process(frame)) for k, frame in frames.items()}
            site.identify(tracked)
            site.take_events()
            for index, (frame, result) in tracked.items():
                lines[index].append(format_rows(frame.number, result.tracks))
                if following := next(feeds[index], None):
                    waiting[index] = following
        totals = site.state().totals()
    log.info("%d visitors made %d visits.", totals["visitors"], totals["visits"])
    return {camera.name: "".join(own) for camera, own in zip(cameras, lines, strict=True)}
