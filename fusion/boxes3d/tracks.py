"""What a camera-LiDAR tracker returns for a frame."""

import numpy as np

from tracker.spatial.tracks import Tracks3D


class FusedTracks(Tracks3D):
    """Tracks3D in the camera's axes, with each track's place in the image.

    The labels have a fourth column, the camera detection; the values four more, the image box.
    """

    __slots__ = ()

    @property
    def image_boxes(self) -> np.ndarray:
        """x1, y1, x2, y2 in pixels; NaN for a track that is out of the camera's view."""
        return self._values[:, 14:18]

    @property
    def camera_detections(self) -> np.ndarray:
        """Each track's row in the caller's array of image boxes, or -1 if it has none."""
        return self._labels[:, 3]
