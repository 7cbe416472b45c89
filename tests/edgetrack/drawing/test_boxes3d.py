import numpy as np

from edgetrack.drawing.boxes3d import BirdsEye, draw_boxes, draw_from_above
from support.boxes3d import PROJECTION, SIZE, car, pictured
from tracker import Tracks3D


def tracks_of(*boxes, velocity=(0, 0, 0)):
    values = [[*box[:8], *velocity, *np.add(box[:3], np.multiply(velocity, 0.5))] for box in boxes]
    labels = [[row + 1, box[8], row] for row, box in enumerate(boxes)]
    return Tracks3D(np.reshape(labels, (-1, 3)), np.reshape(values, (-1, 14)))


def drawn(*boxes):
    picture = np.zeros((*SIZE[::-1], 3), np.uint8)
    draw_boxes(picture, tracks_of(*boxes), PROJECTION, {2: "Car"})
    return picture.any(axis=2)


def test_a_wire_frame_fills_the_boxs_projection():
    box = car(-3, 10, yaw=0.5)
    rows, columns = np.nonzero(drawn(box))
    x1, _, x2, y2 = pictured([box])[0, :4]
    np.testing.assert_allclose([columns.min(), columns.max(), rows.max()], [x1, x2, y2], atol=3)


def test_only_what_is_ahead_of_the_camera_is_drawn():
    assert not drawn().any() and not drawn(car(0, -10), car(9e8, 5)).any()
    beside = drawn(car(2, 1.5))
    assert beside[:, 610:].any() and not beside[:, :610].any()


def test_the_view_from_above_shows_trace_heading_and_forecast():
    view = BirdsEye(600, 600, 30)
    blank = view.picture.copy()
    tracks = tracks_of(car(-4, 16), velocity=(0, 0, 16))
    draw_from_above(view, tracks, {1: np.array([[-9, 1, 6], [-4, 1, 16]])})

    def marked(*place):
        x, y = np.rint(view.pixels(place)).astype(int)
        return (view.picture != blank)[y - 1 : y + 2, x - 1 : x + 2].any()

    assert marked(-6.5, 11) and marked(-4.8, 17) and marked(-3.85, 24.15)
    assert marked(-4.3, 18.2) and not marked(-4.3, 13.8)  # The arrowhead is on the front.
