"""Fills numba's cache with the kernels that tracking and counting on cameras use.

The image holds no weights, so a made-up detector drives the pipeline, and the kernels around the
network are called with arrays of the types that the runtimes give them.
"""

from collections.abc import Iterator

import numpy as np

import edgetrack
from detectors.model.family import Letterbox
from detectors.model.yolo import load_kernels
from edgetrack.sources.video.hdr import tone_mapped
from engines.runtimes.box_head import BINS, Branch, Layer, scoring_cells

HEIGHT, WIDTH = 360, 640
CORNERS = [[0, 0], [WIDTH, 0], [WIDTH, HEIGHT], [0, HEIGHT]]
COUNTING = {
    "lines": [{"name": "line", "points": [[200, 0], [200, HEIGHT]]}],
    "zones": [{"name": "zone", "points": CORNERS}],
    "ground": {"points": CORNERS, "metres": [[0, 9], [16, 9], [16, 0], [0, 0]]},
}


def frames() -> Iterator[np.ndarray]:
    """A bright, textured box that crosses the line on a dark floor."""
    random = np.random.default_rng(0)
    floor = random.integers(0, 60, (HEIGHT, WIDTH, 3), np.uint8)
    box = random.integers(150, 256, (100, 40, 3), np.uint8)
    for left in range(100, 300, 4):
        image = floor.copy()
        image[120:220, left : left + 40] = box
        yield image


def find_box(image: np.ndarray) -> list[list[float]]:
    ys, xs = np.nonzero(image[..., 0] >= 150)
    return [[xs.min(), ys.min(), xs.max() + 1, ys.max() + 1, 0.9, 0]] if len(xs) else []


def compile_pipeline() -> None:
    for options in ({"focus": "on"}, {"focus": "off", "identities": True}):
        options |= {"detector": find_box, "names": ["person"], "counting": COUNTING}
        for result in edgetrack.track(frames(), **options):
            result.plot()


def compile_around_network() -> None:
    image = np.zeros((32, 32, 3), np.uint8)
    tone_mapped(image, "pq")
    Letterbox(*[image.shape[:2]] * 3).fill(image, np.empty((3, 32, 32), np.float32))
    load_kernels()

    def layer(outputs: int, inputs: int) -> Layer:
        return Layer(np.zeros((outputs, inputs), np.float32), np.zeros(outputs, np.float32))

    # One scoring cell among its neighbours: numba types the indices of one and of several apart.
    features, logits = np.zeros((1, 3, 3, 4), np.float32), np.full((1, 3, 3, 2), -9, np.float32)
    logits[0, 1, 1] = 9
    branch = Branch(layer(4, 36), layer(4, 36), layer(4 * BINS, 4))
    scoring_cells([branch], [features, logits], 24, 0.5)


if __name__ == "__main__":
    compile_around_network()
    compile_pipeline()
