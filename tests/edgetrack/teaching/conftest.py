import cv2
import numpy as np
import pytest

from detectors.taught import examples, head
from support.servers import write_clip

SIZE, FRAMES = (192, 128), 60


def boxes_on(frame):
    """Three objects that drift to the right: x1, y1, x2, y2 and the class. Frames count from 1."""
    lefts = (8 + 2 * frame, 30 + frame, 150 - frame)
    rows = zip(lefts, (6, 48, 90), ("ring", "ring", "slab"), strict=True)
    return [(left, top, left + 32, top + 32, name) for left, top, name in rows]


def picture(frame):
    image = np.random.default_rng(0).integers(70, 110, (*SIZE[::-1], 3), np.uint8)
    for x1, y1, x2, y2, name in boxes_on(frame):
        if name == "ring":
            cv2.circle(image, (x1 + 16, y1 + 16), 12, (240, 240, 240), 6)
        else:
            image[y1:y2, x1:x2] = 10
        image[y1 + 8 : y1 + 20 : 4, x1 + 10 : x2 - 10 : 4] = 200  # something for flow to follow
    return image


@pytest.fixture(scope="package")
def scene(tmp_path_factory):
    """The clip, and the function that gives its true boxes."""
    path = tmp_path_factory.mktemp("scene") / "shapes.mp4"
    return write_clip(path, map(picture, range(1, FRAMES + 1)), fps=25), boxes_on


@pytest.fixture(scope="package", autouse=True)
def brief_fits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(examples, "_CROPS", 40)
        patch.setattr(head, "_STEPS", 150)
        patch.setattr(head, "_MINE_EVERY", 80)
        yield
