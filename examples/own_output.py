"""An output of your own, which saves the annotated frame that has the most tracks.

Run: python examples/own_output.py [VIDEO]
"""

import sys

import cv2
import numpy as np

import edgetrack


class BusiestFrame(edgetrack.Output):
    wants_picture = True  # without this, nothing is drawn and `picture` may be None

    def __init__(self, path: str) -> None:
        self.path, self.most = path, -1
        self.picture: np.ndarray | None = None

    def write(self, result: edgetrack.Result, picture: np.ndarray | None) -> None:
        if len(result.tracks) > self.most:
            self.most, self.picture = len(result.tracks), picture

    def close(self) -> None:
        """Called once, however the run ends."""
        if self.picture is not None:
            cv2.imwrite(self.path, self.picture)
            print(f"{self.path} shows {self.most} tracks")


source = sys.argv[1] if len(sys.argv) > 1 else "demo"
for _ in edgetrack.track(source, outputs=[BusiestFrame("busiest.jpg")]):
    pass
