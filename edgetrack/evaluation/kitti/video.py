"""`replay --video`: the view from above, under the camera's image where the folder has one."""

import logging
from collections.abc import Mapping
from pathlib import Path

import cv2
import numpy as np

from edgetrack.drawing.birds_eye import BirdsEye
from edgetrack.drawing.boxes3d import draw_boxes, draw_from_above
from edgetrack.drawing.colours import MUTED
from edgetrack.drawing.text import put_text, text_size
from edgetrack.evaluation.kitti.sequence import (
    CLASSES,
    FRAME_RATE,
    IMAGE_SIZE,
    KittiFrame,
    KittiSequence,
)
from edgetrack.outputs.video import VideoWriter
from edgetrack.sources.images import is_image, read_image
from edgetrack.sources.pixels import BitDepthConverter
from tracker.spatial.tracks import Tracks3D

log = logging.getLogger(__name__)

_WIDTH, _HEIGHT, _AHEAD_M = 960, 800, 80


class ReplayVideo:
    def __init__(self, path: Path, sequence: KittiSequence, tracker: str) -> None:
        self._sequence, self._levels = sequence, BitDepthConverter()
        self._title = f"{sequence.name}  {tracker}"
        files = sorted(sequence.images.iterdir()) if sequence.images else []
        self._images = {int(f.stem): f for f in files if is_image(f) and f.stem.isdecimal()}
        self._writer = VideoWriter(path, FRAME_RATE)
        self._missing_images = 0

    def add(self, frame: KittiFrame, tracks: Tracks3D, traces: Mapping[int, np.ndarray]) -> None:
        view = BirdsEye(IMAGE_SIZE[0] if self._images else _WIDTH, _HEIGHT, _AHEAD_M)
        draw_from_above(view, tracks, traces)
        picture, caption = view.picture, f"{self._title}  frame {frame.number - 1}"
        left = picture.shape[1] - text_size(f"{self._title}  frame 00000", view.scale)[0]
        put_text(picture, caption, left, _HEIGHT - 10, MUTED, view.scale)
        if self._images:
            picture = np.vstack([self._camera(frame, tracks), picture])
        self._writer.add(picture, frame.time)

    def close(self) -> None:
        self._writer.close()
        if self._missing_images:
            log.warning(
                "%s lacks a readable image for %d frames.",
                self._sequence.images,
                self._missing_images,
            )

    def _camera(self, frame: KittiFrame, tracks: Tracks3D) -> np.ndarray:
        path = self._images.get(frame.number - 1)
        if (image := read_image(path, self._levels) if path else None) is None:
            image = np.zeros((*frame.image_size[::-1], 3), np.uint8)
            self._missing_images += 1
        draw_boxes(image, tracks, self._sequence.projection, CLASSES)
        return cv2.resize(image, (IMAGE_SIZE[0], IMAGE_SIZE[1] + 1))  # H.264 needs even sides.
