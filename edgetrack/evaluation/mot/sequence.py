"""A MOTChallenge sequence as a tracker sees it. Ground truth is never opened here."""

import logging
import threading
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.evaluation.folders import implied_length
from edgetrack.formats.detections import read_detections
from edgetrack.formats.mot import NAMES
from edgetrack.formats.seqinfo import read_sequence_info
from edgetrack.formats.table import read_table
from edgetrack.settings.model import SourceSettings
from edgetrack.sources import open_source
from edgetrack.sources.base import NO_IMAGE, Frame, Source

_USUAL_FRAME_RATE = 30.0
_LEAST_OBJECT_SCORE = 0.1  # A weaker box does not keep its pixels from counting as background.
_WARP_COLUMNS = (NAMES["frame"], "a11", "a12", "tx|a13", "a21", "a22", "ty|a23")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MotSequence(Source):
    frame_rate: float = _USUAL_FRAME_RATE
    # For each frame, rows of x1, y1, x2, y2, score, class.
    detections: list[np.ndarray] = field(default_factory=list)
    warps: dict[int, np.ndarray] = field(default_factory=dict)  # by frame, counted from 1
    size: tuple[int, int] | None = None  # height and width
    images: Path | None = None  # a folder of frames, or a video
    names: Mapping[int, str] = field(default_factory=lambda: {0: "person"})
    name: str = ""
    cuts: frozenset[int] | None = None
    homography: np.ndarray | None = None
    evenly_timed = True

    @property
    def has_pictures(self) -> bool:  # type: ignore[override]
        return self.images is not None

    def frames(self, stop: threading.Event, pictures: bool = False) -> Generator[Frame, None, None]:
        with ExitStack() as resources:
            recording = None
            if pictures:
                source = open_source(str(self.images), SourceSettings())
                recording = resources.enter_context(closing(source)).frames(stop)
            for index in range(len(self.detections)):
                frame = Frame(index + 1, index / self.frame_rate, NO_IMAGE)
                if recording:
                    if (recorded := next(recording, None)) is None:
                        raise InputError(
                            f"{self.images} ends after {index} frames, before the sequence does."
                        )
                    frame.image = recorded.image
                yield frame


def watched(sequence: MotSequence) -> MotSequence:
    """With the camera's motion and the cuts that its pictures show, so no replay reads them."""
    from detectors.camera_watch import CameraWatch

    watch, warps, cuts = CameraWatch(), {}, set()
    for frame in sequence.frames(threading.Event(), pictures=True):
        rows = sequence.detections[frame.number - 1]
        warp, cut = watch.look(frame.image, rows[rows[:, 4] >= _LEAST_OBJECT_SCORE])
        if warp is not None:
            warps[frame.number] = warp
        if cut:
            cuts.add(frame.number)
    return replace(sequence, warps=warps, cuts=frozenset(cuts))


def read_sequence(folder: Path) -> MotSequence:
    info = read_sequence_info(folder)
    path = folder / "det" / "det.txt"
    if not path.exists():
        raise InputError(
            f"Sequence {folder.name} has no recorded detections: {path} does not exist. "
            "Put your detector's boxes there, in MOTChallenge format."
        )
    recorded = read_detections(path, last_frame=info.length)
    frames = recorded.frames
    if info.frame_rate is None:
        log.warning("%s has no seqinfo.ini with a frameRate; assuming 30 FPS.", folder)
    nothing = np.empty((0, 6))
    length = info.length or implied_length(frames, path, "give seqLength in seqinfo.ini")
    pictures = (folder / "img1", *sorted(folder.glob("video.*")))
    return MotSequence(
        info.frame_rate or _USUAL_FRAME_RATE,
        [frames.get(frame, nothing) for frame in range(1, length + 1)],
        read_warps(folder / "gmc.txt") if (folder / "gmc.txt").exists() else {},
        info.size and info.size[::-1],
        next((place for place in pictures if place.exists()), None),
        recorded.names,
        folder.name,
    )


def read_warps(path: Path) -> dict[int, np.ndarray]:
    """Camera motion: a frame, then the 2x3 affine that takes the previous frame's pixels to it."""
    table = read_table(path).arranged(_WARP_COLUMNS)
    if not table:
        return {}
    if table.width != 7:
        raise table.error(0, f"found {table.width} columns; expected a frame and a 2x3 affine.")
    frames = table.integers(0, "frame")
    table.require(frames >= 0, "frames cannot be negative.")
    first_mention = np.zeros(len(frames), bool)
    first_mention[np.unique(frames, return_index=True)[1]] = True
    table.require(first_mention, "this frame appears twice. Did a second run append to the file?")
    # BoT-SORT's published files count from 0, and their first row is the first frame's identity.
    frames += frames.min() == 0
    warps = table.numbers(range(1, 7)).reshape(-1, 2, 3)
    return dict(zip(frames.tolist(), warps, strict=True))
