import numpy as np
import pytest

from detectors.motion import Background
from support.servers import walker


def scene(height, width):
    image = np.full((height, width, 3), 128, np.uint8)
    image[20:80, 20:60] = 0
    return image


def test_a_black_thing_in_the_first_frame_of_a_size_is_not_motion():
    detector = Background()
    sizes = [(240, 320), (240, 320), (200, 300), (200, 300)]
    assert [len(detector.moving_blobs(scene(*size))) for size in sizes] == [0, 0, 0, 0]


def test_a_newcomer_is_boxed_in_the_frames_own_pixels():
    detector, image = Background(), scene(720, 960)
    for _ in range(20):
        detector.moving_blobs(image)
    image[300:500, 400:480] = (255, 40, 40)
    np.testing.assert_allclose(detector.moving_blobs(image)[:, :4], [[400, 300, 480, 500]], atol=5)


@pytest.mark.parametrize("first", [0, 12, 15, 44])
def test_someone_in_the_first_frame_leaves_no_blind_spot(first):
    """A camera is joined at any moment, also while somebody is on the counting line."""
    detector = Background()
    found = [detector.moving_blobs(walker(first + number)) for number in range(120)]
    assert np.mean([len(boxes) > 0 for boxes in found[15:]]) > 0.97
