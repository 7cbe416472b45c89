"""Carried boxes, regions, and the tracks that are expected or briefly missed."""

import numpy as np
import pytest

from tracker import PRESETS, Tracker, TrackerError
from tracker.planar.partial import LONGEST_CARRY_S

NOWHERE = np.empty((0, 4))


def box(x, score=0.9, label=0):
    return [x, 100, x + 40, 200, score, label]


def following(preset="default", xs=(100,)):
    tracker = Tracker(preset)
    for _ in range(5):
        tracker.update([box(x) for x in xs])
    return tracker


@pytest.mark.parametrize("preset", PRESETS)
def test_carried_boxes_move_a_track_until_the_bound(preset):
    tracker, frames = following(preset), round(30 * LONGEST_CARRY_S)
    for k in range(1, frames):
        tracks = tracker.update([box(100 + 3 * k, 0.4, 9)], carried=[True], regions=NOWHERE)
        assert (tracks.ids.tolist(), tracks.detections.tolist()) == ([1], [0])
    assert tracks.boxes[0] == pytest.approx(box(100 + 3 * k)[:4], abs=1)
    assert tracks.velocities[0] == pytest.approx([90, 0], abs=5)
    assert (tracks.classes[0], tracks.scores[0]) == (0, 0.9)
    for k in range(frames, frames + 3):
        tracks = tracker.update([box(100 + 3 * k)], carried=[True], regions=NOWHERE)
    assert not len(tracks)
    assert tracker.expected().missed.tolist() == [True]


def test_a_carried_box_starts_and_confirms_nothing():
    tracker = following()
    tracker.update([box(100), box(400)])
    for _ in range(20):
        tracker.update([box(100), box(400), box(700)], carried=[False, True, True])
    expected = tracker.expected()
    assert (expected.ids.tolist(), expected.detections.tolist()) == ([1, 0], [0, 1])
    assert expected.unseen_s == pytest.approx([0, 20 / 30])
    assert tracker.update([box(100), box(400)]).ids.tolist() == [1, 2]


def test_a_fresh_box_wins_and_the_neighbour_does_not_get_the_carried_one():
    tracker = following(xs=(100, 125))
    tracker.update([box(100, 0.99), box(101, 0.8)], carried=[True, False])
    assert tracker.expected().detections.tolist() == [1, -1]


def test_only_a_track_that_was_looked_for_is_missed():
    tracker = following(xs=(100, 400))
    tracker.update([box(100), box(400), box(700)])
    assert tracker.update([], regions=[[0, 0, 300, 300]]).ids.tolist() == [2]
    assert tracker.expected().missed.tolist() == [True, False, False]
    for _ in range(80):
        tracker.update([], regions=NOWHERE)
    assert tracker.expected().ids.tolist() == [2, 0]


def test_a_briefly_missed_track_is_there_to_draw():
    tracker = following()
    assert not len(tracker.missed())
    assert not len(tracker.update([]))
    missed = tracker.missed()
    assert (missed.ids.tolist(), missed.detections.tolist()) == ([1], [-1])
    assert missed.boxes[0] == pytest.approx(box(100)[:4], abs=1)
    for _ in range(35):
        tracker.update([])
    assert not len(tracker.missed())


@pytest.mark.parametrize(
    "wrong", [{"carried": [True, False]}, {"regions": [1, 2, 3]}, {"regions": [[0, 0, 1, np.nan]]}]
)
def test_wrong_arguments(wrong):
    with pytest.raises(TrackerError, match=next(iter(wrong))):
        Tracker().update([box(100)], **wrong)


def test_a_carried_box_continues_the_track_that_it_was_carried_for():
    """The two have passed each other, so the nearer box is the wrong one for each."""
    crossed = [box(112), box(98)]
    told, guessing = following(xs=(100, 110)), following(xs=(100, 110))
    assert told.expected().boxes[:, 0] == pytest.approx([100, 110], abs=1)
    assert told.update(crossed, carried_for=[0, 1]).detections.tolist() == [0, 1]
    assert guessing.update(crossed, carried=[True, True]).detections.tolist() == [1, 0]


@pytest.mark.parametrize(("x", "owner"), [(100, 1), (100, 10**9), (600, 0)])
def test_a_box_carried_for_no_track_or_far_from_it_continues_none(x, owner):
    tracker = following()
    tracker.update([box(x)], carried_for=[owner])
    assert tracker.expected().detections.tolist() == [-1]


@pytest.mark.parametrize("owners", [[0, 1], [np.nan]])
def test_wrong_owners(owners):
    with pytest.raises(TrackerError, match="carried_for"):
        following().update([box(100)], carried_for=owners)
