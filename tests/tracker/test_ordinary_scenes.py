"""`default` over sizes, speeds, frame rates and scores. Each kind of scene has its opposite."""

import numpy as np
import pytest

from support.boxes import box
from tracker import Tracker

seeded = pytest.mark.parametrize("seed", range(40))
CAR, BALL, PHONE = 2, 32, 67
WIDTH, HEIGHT = 1920, 1080


class Scene:
    """A tracker at a random frame rate, and an object of a random size whose boxes jitter."""

    def __init__(self, seed, sides=(20, 200), **settings):
        self.rng = np.random.default_rng(seed)
        self.fps = int(self.rng.choice([10, 15, 25, 30, 60]))
        self.side = self.rng.uniform(*sides)
        self.shape = self.side * np.sqrt(self.rng.uniform(0.4, 2)) ** np.array([1, -1])
        self.tracker = Tracker(frame_rate=self.fps, **settings)
        angle = self.rng.uniform(0, 2 * np.pi)
        self.heading = np.array([np.cos(angle), np.sin(angle)])

    def times(self, seconds):
        return np.arange(round(seconds * self.fps)) / self.fps

    def row(self, centre, score=0.9, label=0, jitter=0.01):
        noise = self.rng.normal(0, jitter * self.side, 4)
        return box(*(np.r_[centre, self.shape] + noise), score, label)

    def id_of(self, row, *others):
        """The ID that `row` gets, or 0."""
        tracks = self.tracker.update([row, *others] if row else list(others))
        return int(tracks.ids[tracks.detections == 0].sum()) if row else 0


def one_id(ids):
    return len(set(ids) - {0}) == 1


CLEAR = box(-9000, -9000, 200, 100, 0.95)


@seeded
def test_a_weak_object_beside_a_strong_one_gets_an_id_despite_misses(seed):
    scene = Scene(seed)
    score, speed = scene.rng.uniform(0.33, 0.65), scene.rng.uniform(0, 4) * scene.side
    for _ in scene.times(2):
        scene.id_of(None, CLEAR)
    period, ids = scene.rng.integers(5, 16), []
    for frame, time in enumerate(scene.times(4), 1):
        row = scene.row(20_000 + scene.heading * speed * time, score + scene.rng.normal(0, 0.02))
        ids.append(scene.id_of(row if frame % period else None, CLEAR))
    assert one_id(ids)
    assert np.flatnonzero(ids)[0] <= (1.3 if score < 0.5 else 0.5) * scene.fps


@seeded
@pytest.mark.parametrize("beside", [[CLEAR], []])
def test_clutter_gets_no_id(seed, beside):
    """Boxes anywhere, and one place at which a box shows now and then."""
    scene = Scene(seed, sides=(12, 50))
    scene.id_of(None, *beside)
    for frame in range(200):
        places = [*scene.rng.uniform(0, [WIDTH, HEIGHT], (scene.rng.poisson(2), 2))]
        places += [(-500, 500)] * (frame % scene.fps < 2)
        scene.id_of(None, *(scene.row(p, scene.rng.uniform(0.1, 0.5)) for p in places), *beside)
        assert len(scene.tracker.alive_ids) == len(beside)


@pytest.mark.parametrize(
    ("count", "scores", "most"), [(20, (0.1, 0.5), 1), (5, (0.3, 0.6), 1), (5, (0.6, 0.9), 6)]
)
def test_dense_clutter_does_not_line_up_into_fast_objects(count, scores, most):
    """Clear boxes that happen to touch on two frames do get an ID, so a few are allowed."""
    rng, tracker, clear = np.random.default_rng(0), Tracker(), box(100, score=0.95)
    ids = set(tracker.update([clear]).ids)
    for _ in range(600):
        places = rng.uniform(0, [WIDTH, HEIGHT], (rng.poisson(count), 2))
        rows = [box(*place, *rng.uniform(25, 35, 2), rng.uniform(*scores)) for place in places]
        ids.update(tracker.update([clear, *rows]).ids)
    assert len(ids) - 1 <= most


@seeded
def test_a_fast_small_object_is_followed_along_a_curve(seed):
    scene = Scene(seed, sides=(8, 30))
    stride, score = scene.rng.uniform(0.4, 6) * scene.side, scene.rng.uniform(0.55, 0.95)
    for _ in range(5):
        scene.id_of(None, CLEAR)
    ids = []
    for frame in range(60):
        centre = 20_000 + stride * (scene.heading * frame + [0, 0.004 * frame**2])
        row = scene.row(centre, score, BALL, jitter=0.04)
        ids.append(scene.id_of(None if frame in (30, 31, 45) else row, CLEAR))
    assert one_id(ids)
    assert np.count_nonzero(ids) >= 55 - 0.3 * scene.fps


@seeded
def test_a_ball_keeps_its_id_when_it_is_kicked_and_bounces(seed):
    scene = Scene(seed, sides=(8, 30))
    stride = scene.rng.uniform(1, 5) * scene.side * scene.heading
    path = [0] * 20 + [*range(20), *range(20, 0, -1)]
    ids = [scene.id_of(scene.row(5000 + stride * step, 0.85, BALL)) for step in path]
    assert one_id(ids)
    assert np.count_nonzero(ids) >= 56


@seeded
def test_a_slow_track_does_not_jump_to_a_new_object(seed):
    scene = Scene(seed)
    first = [scene.id_of(scene.row((5000 + scene.side * t, 5000))) for t in scene.times(1)]
    there = (5000 + scene.side, 5000) + scene.heading * scene.side * scene.rng.uniform(2.5, 8)
    second = [scene.id_of(scene.row(there)) for _ in scene.times(1)]
    assert (first[-1], second[-1]) == (1, 2)


def hidden_for(scene, stood_s, hidden_s):
    """The IDs of an object that stands, is covered from the left, and shows again from the left."""

    def part(start, end):
        row = scene.row((900, 500), 0.85)
        row[0], row[2] = np.interp([start, end], [0, 1], [row[0], row[2]])
        return row

    shares = np.linspace(0, 0.7, scene.fps // 2)
    rows = [part(0, 1) for _ in scene.times(stood_s)] + [part(share, 1) for share in shares]
    rows += [None] * len(scene.times(hidden_s)) + [part(0, 0.3 + share) for share in shares]
    return [scene.id_of(row) for row in [*rows, *(part(0, 1) for _ in range(5))]]


@seeded
def test_an_object_is_remembered_for_longer_the_longer_it_stood(seed):
    stood_s = np.random.default_rng(seed).uniform(6, 20)
    assert one_id(hidden_for(Scene(seed), stood_s, 0.8 * stood_s))
    assert not one_id(hidden_for(Scene(seed), 1, 0.8 * stood_s))


def test_the_memory_of_a_standing_object_has_a_bound():
    assert one_id(hidden_for(Scene(0), 60, 29))
    assert not one_id(hidden_for(Scene(0), 60, 34))
    assert not one_id(hidden_for(Scene(0, still_memory_s=3), 20, 7))


@seeded
def test_an_object_that_passes_a_hidden_ones_place_keeps_its_own_id(seed):
    scene = Scene(seed)
    for _ in scene.times(10):
        scene.id_of(scene.row((5000, 500)))
    ids = [scene.id_of(scene.row((5000 + 2 * scene.side * (t - 3), 500))) for t in scene.times(6)]
    assert set(ids) == {0, 2}
    assert [scene.id_of(scene.row((5000, 500))) for _ in range(3)][-1] == 1


def relabelled(scene, labels):
    speed = scene.rng.uniform(0.4, 5) * scene.side
    return [
        scene.id_of(scene.row(5000 + scene.heading * speed * frame / scene.fps, 0.75, label))
        for frame, label in enumerate(labels)
    ]


@seeded
def test_a_moving_object_keeps_its_id_when_its_label_changes(seed):
    scene = Scene(seed)
    assert one_id(relabelled(scene, [CAR] * scene.fps + [PHONE] * 30))
    assert scene.tracker.expected().classes.tolist() == [PHONE]
    assert one_id(relabelled(Scene(seed), scene.rng.choice([CAR, PHONE], 60)))
    assert not one_id(relabelled(Scene(seed, strict_classes=True), [CAR] * 30 + [PHONE] * 30))


@seeded
@pytest.mark.parametrize(("strict", "objects"), [(False, 1), (True, 2)])
def test_one_box_under_two_labels(seed, strict, objects):
    scene = Scene(seed, strict_classes=strict)
    for _ in range(40):
        scene.id_of(*(scene.row((500, 500), scene.rng.uniform(0.7, 0.9), k) for k in (CAR, PHONE)))
    assert len(scene.tracker.alive_ids) == objects


@seeded
def test_a_newcomer_of_another_class_gets_a_new_id(seed):
    scene = Scene(seed)
    ids = [scene.id_of(scene.row((500, 500), label=k)) for k in [0] * 40 + [CAR] * 20]
    assert (ids[39], ids[-1]) == (1, 2)

    scene = Scene(seed)
    for frame in range(60):
        ids[frame] = scene.id_of(
            scene.row((500 + scene.side * frame / scene.fps, 500), label=frame // 40)
        )
        scene.shape *= 1.6 if frame == 39 else 1
    assert (ids[39], ids[-1]) == (1, 2)


def out_and_back(scene, edge, gap_s, margin_px=0):
    """An object goes to an edge, or `margin_px` short of it, and one like it comes back."""
    axis, outwards = edge % 2, 1 if edge > 1 else -1
    border = (0, 0, WIDTH, HEIGHT)[edge] - outwards * margin_px
    length, speed = scene.shape[axis], scene.rng.uniform(1, 3) * scene.side
    rows = []
    for offset in np.arange(-1.5 * length, 0.25 * length, speed / scene.fps):
        centre = [WIDTH / 2, HEIGHT / 2]
        centre[axis] = border + outwards * offset
        row = scene.row(centre)
        rows.append([*np.clip(row[:4], 0, [WIDTH, HEIGHT] * 2), *row[4:]])
    gap = [None] * len(scene.times(gap_s))
    return [scene.id_of(row) for row in rows + gap + rows[::-1]]


@seeded
@pytest.mark.parametrize("size", [(WIDTH, HEIGHT), None])
def test_no_id_passes_from_one_who_leaves_to_one_who_enters(seed, size):
    scene = Scene(seed, sides=(40, 150))
    scene.tracker.frame_size = size
    ids = out_and_back(scene, seed % 4, scene.rng.uniform(0.3, 1))
    assert (ids[0], ids[-1]) == (1, 2)


@seeded
def test_one_who_turns_back_out_of_sight_within_the_picture_keeps_the_id(seed):
    scene = Scene(seed, sides=(40, 100))
    scene.tracker.frame_size = WIDTH, HEIGHT
    assert one_id(out_and_back(scene, seed % 4, 0.3, margin_px=300))


def test_a_cut_ends_every_track_and_ids_count_on():
    tracker = Tracker()
    tracker.update([box(100), [0, 0, 0, 0, 1, 0]])
    tracker.cut()
    assert not tracker.alive_ids
    assert (tracker.update([box(100)]).ids.tolist(), tracker.dropped) == ([2], 1)


def test_score_scale_makes_percentages_track_like_fractions():
    scenes = Scene(0), Scene(0, score_scale=100)
    for frame in range(40):
        ids = [
            scene.id_of(scene.row((frame, 0), 0.4 * top), scene.row((900, 0), 0.9 * top))
            for scene, top in zip(scenes, (1, 100), strict=True)
        ]
        assert ids[0] == ids[1]
    assert ids == [2, 2]


@seeded
def test_a_weak_fast_object_is_confirmed_by_its_course(seed):
    scene = Scene(seed, sides=(8, 30))
    stride = scene.rng.uniform(1, 5) * scene.side * scene.heading
    scene.id_of(None, CLEAR)
    ids = [scene.id_of(scene.row(5000 + stride * k, 0.4, BALL), CLEAR) for k in range(20)]
    assert ids[4:] == [2] * 16


@seeded
def test_a_ball_that_flies_through_players_changes_none_of_their_tracks(seed):
    scene, alone = Scene(seed, sides=(8, 16)), Scene(seed, sides=(8, 16)).tracker
    for frame in range(40):
        players = [box(100 * k + frame, 500, 40, 90) for k in range(12)]
        ball = scene.row((2.5 * scene.side * frame, 500), 0.8, BALL)
        tracks, expected = scene.tracker.update([*players, ball]), alone.update(players)
        mine = tracks.classes == 0
        assert tracks.ids[mine].tolist() == expected.ids.tolist()
        assert tracks.detections[mine].tolist() == expected.detections.tolist()
    assert len(scene.tracker.alive_ids) == 13


@seeded
def test_a_parked_car_with_two_boxes_is_one_but_a_slow_overtaking_is_two(seed):
    def ids_alive(speed):
        scene = Scene(seed)
        for time in scene.times(12):
            # The second box starts far enough off to be born, and closes in.
            apart = 0.3 * max(1 - time, 0.2) if speed == 0 else 0.2 * (time - 6)
            x = 5000 + speed * scene.side * time
            second = scene.row((x + apart * scene.shape[0], 500), 0.85)
            scene.id_of(scene.row((x, 500)), second)
        return len(scene.tracker.alive_ids), max(scene.tracker.alive_ids)

    assert ids_alive(0)[0] == 1
    assert ids_alive(1) == (2, 2)


@seeded
def test_a_stationary_object_whose_label_flickers_ends_with_one_id(seed):
    scene = Scene(seed)
    ids = [scene.id_of(scene.row((500, 500), label=k)) for k in [CAR] * 9 + [PHONE, PHONE, CAR] * 9]
    assert set(ids[-15:]) == {1}


@pytest.mark.parametrize("score", [0.4, 0.6, 0.75, 0.9])
@pytest.mark.parametrize("every", [2, 3, 4])
def test_skipping_frames_barely_delays_confirmation(score, every):
    def frames_to_confirm(every):
        tracker = Tracker()
        tracker.update([CLEAR])
        for frame in range(60):
            rows, carried = [box(100 + 2 * frame, score=score), CLEAR], bool(frame % every)
            regions = np.empty((0, 4)) if carried else None
            if len(tracker.update(rows, carried=[carried] * 2, regions=regions)) == 2:
                return frame
        return 60

    soonest = frames_to_confirm(1)
    assert soonest <= frames_to_confirm(every) < soonest + every + 1
