"""Generated scenes, and a stand-in for the network that sees only what it is shown."""

import cv2
import numpy as np

from detectors.base import ImageDetector
from edgetrack.pipeline.group import CameraGroup
from edgetrack.settings import load_settings
from edgetrack.sources.base import PushedSource


class RedFinder(ImageDetector):
    """Finds red patches that are at least 10 pixels high as it sees them."""

    backend = "test"

    def __init__(self, score=lambda width, height: 0.9):
        self.names = {0: "red"}
        self.score, self.shown, self.prepared = score, [], set()

    def input_size(self, height, width):
        scale = 640 / max(height, width)
        return tuple(-(-round(side * scale) // 32) * 32 for side in (height, width))

    def prepare_canvas(self, shape):
        self.prepared.add(shape)

    def find(self, image, frame, plan):
        self.shown.append(image.shape[:2] if plan.layout else self.input_size(*image.shape[:2]))
        return self.boxes_in(image) if plan.layout else self.boxes_in_frame(image)

    def boxes_in_frame(self, image):
        scale = 640 / max(image.shape)
        rows = self.boxes_in(cv2.resize(image, None, fx=scale, fy=scale))
        rows[:, :4] /= scale
        return rows

    def boxes_in(self, image):
        red = cv2.threshold(cv2.subtract(image[..., 2], image[..., 1]), 60, 1, cv2.THRESH_BINARY)[1]
        outlines = cv2.findContours(red, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
        boxes = [box for box in map(cv2.boundingRect, outlines) if box[3] >= 10]
        return np.array(
            [[x, y, x + w, y + h, self.score(w, h), 0] for x, y, w, h in boxes]
        ).reshape(-1, 6)


def texture(height, width, seed=0, cell=8):
    noise = np.random.default_rng(seed).integers(0, 100, (height // cell + 2, width // cell + 2))
    return cv2.resize(noise.astype(np.uint8), (width, height))


def ground(height=480, width=640, seed=0):
    return cv2.cvtColor(texture(height, width, seed, max(8, width // 80)) + 80, cv2.COLOR_GRAY2BGR)


def with_objects(background, boxes):
    """`boxes` are x, y, width and height, wholly in view."""
    image = background.copy()
    for x, y, width, height in np.round(boxes).astype(int).reshape(-1, 4).tolist():
        shade = texture(height, width, seed=width, cell=max(3, height // 10))
        image[y : y + height, x : x + width] = np.dstack([shade, shade, shade + 150])
    return image


def track(images, fps=30, network=None, effort=1.0, **options):
    """The results, and the network's share of the pixels."""
    source = PushedSource("scene", fps)
    settings = load_settings(flags={"focus": "on"} | options)
    with CameraGroup(settings, [source], network or RedFinder(), writes=False) as group:
        group.cameras["scene"].effort = effort
        results = [group.process([source.frame(image, None)])[0] for image in images]
        return results, group.cameras["scene"].summary()["focus"]["share_of_pixels"]
