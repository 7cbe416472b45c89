"""A folder whose sequences are the cameras of one site, as `replay` and `align` read it."""

import logging
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

from detectors.recorded import RecordedDetector
from edgetrack.classes import PEOPLE, normalise_name
from edgetrack.counting.shapes import for_source, scaled
from edgetrack.counting.speed import GroundPlane
from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import is_kitti, mot_sequences, select, with_known_classes
from edgetrack.evaluation.mot.benchmark import (
    MotSequence,
    open_replay,
    read_sequence,
    recorded_boxes,
)
from edgetrack.formats.homography import FILE_NAME, read_homography
from edgetrack.formats.mot import format_rows
from edgetrack.pipeline.image import ImageTracker
from edgetrack.pipeline.refine import open_run
from edgetrack.pipeline.run import Run
from edgetrack.result import Result
from edgetrack.settings import Settings
from edgetrack.sources.images import VIDEO_SUFFIXES
from tracker.site.alignment import Aligned, Recording
from tracker.site.homography import apply_homography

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
    path = folder / FILE_NAME
    matrix = read_homography(path, name, size[::-1]) if path.exists() else None
    return replace(sequence, name=name, size=size, homography=matrix)


def replay_site(cameras: Sequence[MotSequence], settings: Settings) -> dict[str, str]:
    """Each camera's results. The recordings start together, and may differ in rate and length."""
    if settings.reid and not any(camera.has_pictures for camera in cameras):
        raise InputError("--reid needs pictures, but no camera has img1/ or video.*")
    ImageTracker.resolve(settings)  # refuses ctrv too
    lines: dict[str, list[str]] = {camera.name: [] for camera in cameras}
    detector = RecordedDetector({each.name: recorded_boxes(each, settings) for each in cameras})
    settings = with_known_classes(settings, cameras[0].names)
    settings = settings.model_copy(update={"identities": True, "max_frames": None})
    with ExitStack() as resources:
        run = open_run(resources, settings, cameras, detector, writes=False)
        for result in run.results():
            lines[result.source].append(format_rows(result.frame, result.tracks))
        assert run.site
        totals = run.site.state().totals()
    log.info("%d visitors made %d visits.", totals["visitors"], totals["visits"])
    return {name: "".join(own) for name, own in lines.items()}


def find_cameras(site: Path) -> dict[str, Path]:
    """By name: a folder with det/det.txt, or else the camera's pictures."""
    if not site.is_dir():
        raise InputError(f"{site} is not a folder. Give one with a video or a folder a camera.")
    cameras: dict[str, Path] = {}
    for entry in sorted(site.iterdir()):
        if entry.name.startswith("."):
            continue
        if (entry / "det" / "det.txt").is_file():
            cameras[entry.name] = entry
        elif entry.is_dir():
            pictures = [path for path in (entry / "img1", *entry.glob("video.*")) if path.exists()]
            cameras |= {entry.name: pictures[0]} if pictures else {}
        elif entry.suffix.lower() in VIDEO_SUFFIXES:
            cameras.setdefault(entry.stem, entry)
    if len(cameras) < 2:
        raise InputError(
            f"{site} holds {len(cameras)} of the two or more cameras to align. Each is CAMERA.mp4, "
            "CAMERA/video.mp4 or CAMERA/det/det.txt, and all start at the same moment."
        )
    return cameras


def read_recording(site: Path, name: str, path: Path, settings: Settings) -> Recording:
    """Its homography is that of the settings' ground points, or else of its file."""
    if (path / "det" / "det.txt").is_file():
        camera = read_camera(path, name)
        with open_replay(camera, settings) as group:
            frames = camera.frames(threading.Event(), group.cameras[name].reads_pixels)
            rows = _rows((group.process([frame])[0] for frame in frames), settings)
        (height, width), frame_rate = camera.size or (1, 1), camera.frame_rate
    else:
        log.info("Tracking %s", path)
        changes = {"source": [str(path)], "identities": False, "refine": False}
        with Run(settings.model_copy(update=changes), writes=False) as run:
            rows = _rows(run.results(), settings)
            (height, width), frame_rate = run.sources[0].size or (1, 1), run.sources[0].frame_rate
    size, file = (width, height), site / name / FILE_NAME
    matrix = read_homography(file, name, size) if file.exists() else None
    for ground in for_source([each for each in settings.counting.ground if each.source], name):
        points = scaled(ground.points, ground.size or size, size)
        matrix = GroundPlane(points, ground.metres).homography
    return Recording(rows, size, frame_rate, matrix)


def _rows(results: Iterable[Result], settings: Settings) -> np.ndarray:
    """Of people alone, where the detector knows them and the settings name no classes."""
    parts = [np.empty((0, 6))]
    for result in results:
        tracks, wanted = result.tracks, result.tracks.detections >= 0
        people = [number for number, name in result.names.items() if normalise_name(name) in PEOPLE]
        if people and not settings.classes:
            wanted &= np.isin(tracks.classes, people)
        times = np.full(len(tracks), result.time)
        parts.append(np.column_stack([times, tracks.ids, tracks.boxes])[wanted])
    return np.concatenate(parts)


def ground_settings(cameras: Mapping[str, Aligned]) -> str:
    """A settings file with four ground points for each camera that has a homography."""
    grounds = []
    for name, camera in cameras.items():
        if camera.homography is None:
            continue
        (width, height), matrix = camera.walks.size, camera.homography
        points = np.array([(0.1, 1), (0.9, 1), (0.9, 0.5), (0.1, 0.5)]) * (width, height)
        near = np.array([width / 2, height])
        matrix = matrix / (matrix[2] @ (*near, 1))
        while (points @ matrix[2, :2] + matrix[2, 2]).min() < 0.3:
            points = (points + near) / 2  # away from the horizon
        points = points.round(2)
        ground = {"source": name, "size": [int(width), int(height)], "points": points.tolist()}
        grounds.append(ground | {"metres": apply_homography(matrix, points).round(5).tolist()})
    settings = {"version": 1, "identities": True, "counting": {"ground": grounds}}
    return yaml.safe_dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True)
