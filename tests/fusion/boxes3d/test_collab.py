"""Each of the paper's rules, and that its switch turns it off."""

import numpy as np
import pytest

from fusion import CollabTracker
from support.boxes3d import PROJECTION, SIZE, car, pictured, street
from tracker import Tracker3D


def ids(frames, **settings):
    tracker = CollabTracker(PROJECTION, SIZE, **settings)
    return [tracker.update(boxes).ids.tolist() for boxes in frames]


def test_with_every_part_off_it_is_kalman3d():
    off = dict.fromkeys(("ghost_suppression", "local_association", "leaving_or_hidden"), False)
    tracker, plain = CollabTracker(PROJECTION, SIZE, **off), Tracker3D()
    for boxes, images, _ in street(3):
        assert list(tracker.update(boxes, images)) == list(plain.update(boxes))


@pytest.mark.parametrize(("logit", "frames"), [(3.5, 4), (3.4, 3), (1.4, 3), (1.39, 0)])
def test_ghost_suppression_waits_longer_for_weaker_boxes(logit, frames):
    assert ids([[car(0, 20, logit)]] * 6).count([1]) == frames
    assert ids([[car(0, 20, logit)]] * 6, ghost_suppression=False).count([1]) == 5


def test_a_virtual_tracks_counter_falls_on_a_miss():
    box = [car(0, 20)]
    assert ids([box, box, [], box, box]) == [[], [], [], [], [1]]
    assert ids([box, []] * 10) == [[]] * 20


@pytest.mark.parametrize(
    ("jump_m", "score", "kept"), [(4.4, 9, True), (4.6, 9, False), (5.2, 2, True), (5.3, 2, False)]
)
def test_the_radius_grows_for_the_worst_score_and_in_the_second_pass(jump_m, score, kept):
    frames = [[car(0, 20)]] * 5 + [[car(0, 20 + jump_m, score), car(-20, 60, 5)]]
    assert (ids(frames)[-1] == [1]) == kept
    assert (ids(frames, local_association=False)[-1] == [1]) == (jump_m < 5)


@pytest.mark.parametrize("rival", [car(0, 20.7), car(-0.9, 20, yaw=0)], ids=["depth", "yaw"])
def test_depth_and_yaw_count_against_a_nearer_rival(rival):
    for local, row in ((True, 0), (False, 1)):
        tracker = CollabTracker(PROJECTION, SIZE, local_association=local)
        for boxes in [[car(0, 20)]] * 5 + [[car(1, 20), rival]]:
            tracks = tracker.update(boxes)
        assert tracks.detections.tolist() == [row]


@pytest.mark.parametrize("local", [True, False])
def test_image_boxes_carry_a_track_that_the_lidar_misses(local):
    tracker = CollabTracker(PROJECTION, SIZE, local_association=local)
    for frame in range(40):
        truth = [car(0.1 * max(frame - 5, 0), 20)]
        tracks = tracker.update(truth if frame < 5 else [], pictured(truth))
    assert len(tracks) == local
    if local:
        np.testing.assert_allclose(tracks.image_boxes, pictured(truth)[:, :4])
        assert tracks.boxes[0, 0] == pytest.approx(truth[0][0], abs=0.1)


@pytest.mark.parametrize(
    ("places", "deleted"),
    [
        ([(x, 15) for x in np.arange(-6, -12, -0.5)], True),
        ([(x, 15) for x in np.arange(6, 12, 0.5)], True),
        ([(x, 15) for x in np.arange(13, 12, -0.1)], False),
        ([(12, 15)] * 9, False),
        ([(x, 15) for x in np.arange(0, 4, 0.5)], False),
        ([(0, 81)] * 9, True),
    ],
    ids=["leaves left", "leaves right", "enters", "stands at the edge", "hides", "too deep"],
)
@pytest.mark.parametrize("switch", [True, False])
def test_leaving_or_hidden(places, deleted, switch):
    tracker = CollabTracker(PROJECTION, SIZE, leaving_or_hidden=switch)
    for place in places:
        tracker.update([car(*place)])
    assert tracker.alive_ids == {1}
    tracker.update([])
    assert bool(tracker.alive_ids) != (deleted and switch)


@pytest.mark.parametrize(
    ("gap", "settings", "track_id"),
    [(15, {}, 1), (16, {}, 2), (4, {"leaving_or_hidden": False}, 2), (6, {"max_age": 5}, 2)],
)
def test_how_long_a_hidden_track_is_kept(gap, settings, track_id):
    box = [car(0, 20)]
    assert ids([box] * 4 + [[]] * gap + [box] * 4, **settings)[-1] == [track_id]
