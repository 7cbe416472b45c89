"""Fusing overlapping cameras, on simulated sites whose truth is known."""

import pickle
from collections import Counter

import numpy as np
import pytest

from support.sites import SIZE, Camera, moved, ring, tracked, walkers
from tracker import SiteTracker, Tracker, TrackerError, View


def site_of(cameras, homographies=None):
    site = SiteTracker()
    for index, camera in enumerate(cameras):
        site.set_camera(index, SIZE, (homographies or {}).get(index, camera.homography))
    return site


def run(site, cameras, places_at, start_s, end_s, fps=10, delays=None, **shape):
    """The share of boxes under their person's commonest ID, and how many such IDs there are."""
    random, seen = np.random.default_rng(0), {}
    for time_s in np.arange(start_s, end_s, 1 / fps):
        views = {}
        for index, camera in cameras.items() if isinstance(cameras, dict) else enumerate(cameras):
            places = places_at(time_s - (delays or {}).get(index, 0))
            views[index] = View(tracked(camera.boxes(places, random, **shape), 100 * index + 1))
        for found in site.update(views, time_s).values():
            assert len(set(found.ids.tolist())) == len(found.ids)
            for person, number in zip(found.rows.tolist(), found.ids.tolist(), strict=True):
                seen.setdefault(person, Counter())[number] += 1
    best = [counts.most_common(1)[0] for counts in seen.values()]
    return sum(n for _, n in best) / sum(c.total() for c in seen.values()), len(dict(best))


@pytest.mark.parametrize("fps", [2, 25])
def test_each_person_has_one_id_and_their_true_place_and_speed(fps):
    cameras, places_at = ring(3), walkers(6)
    site = site_of(cameras)
    share, ids = run(site, cameras, places_at, 0, 20, fps)
    assert share > 0.97 and ids == 6
    found = site.update({0: View(tracked(cameras[0].boxes(places_at(20))))}, 20)[0]
    assert np.abs(found.places - places_at(20)).max() < 0.2
    assert np.abs(found.velocities - (places_at(20.05) - places_at(19.95)) / 0.1).max() < 0.45


def test_a_cameras_bias_and_delay_are_learned():
    cameras, places_at = ring(3), walkers(6)
    site = site_of(cameras, {1: moved(cameras[1].homography, x=0.6)})
    run(site, cameras, places_at, 0, 30, delays={2: 0.3})
    first, shifted, late = (site.calibration(index) for index in range(3))
    assert np.subtract(shifted.bias_m, first.bias_m) == pytest.approx((0.6, 0), abs=0.15)
    assert late.delay_s - first.delay_s == pytest.approx(0.3, abs=0.06)
    assert run(site, cameras, places_at, 30, 40, delays={2: 0.3}) == (1, 6)


def test_cameras_with_rates_of_their_own_that_drop_out():
    cameras, places_at, random = ring(2), walkers(4), np.random.default_rng(0)
    site, ids = site_of(cameras), set()
    frames = [(time_s, 0) for time_s in np.arange(0, 20, 1 / 15) if not 8 < time_s < 14]
    for time_s, index in sorted(frames + [(time_s, 1) for time_s in np.arange(0.01, 20, 1 / 3)]):
        boxes = tracked(cameras[index].boxes(places_at(time_s), random), 1 + 10 * (time_s > 14))
        ids.add(tuple(site.update({index: View(boxes)}, time_s)[index].ids.tolist()))
    assert ids == {(1, 2, 3, 4)}


def test_nobody_in_view_is_forgotten_when_cameras_take_turns():
    site, ids = SiteTracker(forget_after_s=2), set()
    for name in "ab":
        site.set_camera(name, SIZE)
    for turn, name in enumerate("ab" * 40):
        found = site.update({name: View([[100, 100, 140, 200, 0.9, 0, 1]])}, turn / 8)
        ids.add((name, *found[name].ids.tolist()))
    assert ids == {("a", 1), ("b", 2)}


def test_a_moved_camera_is_left_out_until_it_is_put_back():
    cameras, places_at = ring(3), walkers(5)
    site = site_of(cameras)
    run(site, cameras, places_at, 0, 15)
    knocked = [cameras[0], Camera(0.3 + 2 * np.pi / 3, np.array([2.5, 1.5])), cameras[2]]
    run(site, knocked, places_at, 15, 45)
    assert [site.calibration(index).left_out for index in range(3)] == [False, True, False]
    assert run(site, {0: cameras[0], 2: cameras[2]}, places_at, 45, 50) == (1, 5)
    run(site, cameras, places_at, 50, 80)
    assert not site.calibration(1).left_out
    assert run(site, cameras, places_at, 80, 85) == (1, 5)


def test_cameras_that_share_no_view_do_not_disagree():
    cameras, near = [Camera(0.0), Camera(0.0, np.array([0.0, 60.0]))], walkers(4)
    site = site_of(cameras)
    for time_s in np.arange(0, 30, 0.2):
        places = near(time_s), near(time_s + 9) + np.array([0, 60])
        views = {k: View(tracked(cameras[k].boxes(places[k]))) for k in range(2)}
        found = site.update(views, time_s)
    assert [found[k].ids.tolist() for k in range(2)] == [[1, 2, 3, 4], [5, 6, 7, 8]]
    assert not any(site.calibration(k).left_out for k in range(2))


def test_vehicles_are_followed_at_their_speed():
    cameras = [Camera(angle, distance=60, height=25) for angle in (1.2, 4.0)]

    def places_at(time_s):
        return np.array([(-22 + 15 * time_s, 0), (22 - 15 * time_s, 5)])

    assert run(site_of(cameras), cameras, places_at, 0, 3, height=1.6, aspect=2.6) == (1, 2)


def test_two_ids_that_prove_to_be_one_are_merged_once():
    cameras, merges = ring(2), []
    site = site_of(cameras)
    for time_s in np.arange(0, 8, 0.1):  # the second camera starts far off, and closes in
        place = np.array([[0.3 * time_s, 0.0]])
        places = place, place + np.array([0, max(4 - 2 * time_s, 0)])
        found = site.update({k: View(tracked(cameras[k].boxes(places[k]))) for k in (0, 1)}, time_s)
        merges += site.merges
    assert merges == [(2, 1)]
    assert found[0].ids.tolist() == found[1].ids.tolist() == [1]


def test_classes_are_kept_apart():
    cameras = ring(2)
    boxes = [tracked(camera.boxes(np.zeros((1, 2)))) for camera in cameras]
    boxes[1][:, 5] = 7
    views = {k: View(boxes[k]) for k in (0, 1)}
    assert site_of(cameras).update(views, 0)[1].ids.tolist() == [2]
    grouped = SiteTracker(class_groups=[[0, 7]])
    for index, camera in enumerate(cameras):
        grouped.set_camera(index, SIZE, camera.homography)
    assert grouped.update(views, 0)[1].ids.tolist() == [1]


def test_other_cameras_confirm_a_new_detection_but_not_clutter():
    cameras, places_at = ring(2), walkers(3)
    site, trackers = site_of(cameras), [Tracker("sort", 10) for _ in cameras]
    for frame in range(60):
        boxes = [camera.boxes(places_at(frame / 10)) for camera in cameras]
        boxes[0] = boxes[0] if frame == 59 else boxes[0][:2]
        if frame > 40:
            boxes[1] = np.vstack([boxes[1], [20, 380, 50, 450, 0.4, 0]])
        views = {k: View(trackers[k].update(boxes[k]), boxes[k]) for k in (0, 1)}
        found = site.update(views, frame / 10)
    assert len(views[0].tracks) == 2 and len(views[1].tracks) == 4
    assert found[0].rows.tolist() == [0, 1, -1] and found[0].detections[2] == 2
    assert sorted(found[0].ids) == sorted(found[1].ids) == [1, 2, 3]


@pytest.mark.parametrize("bottom", [450, 20], ids=["on the ground", "above the horizon"])
@pytest.mark.parametrize(
    ("score", "speed", "reported"), [(0.4, 0, False), (0.4, 20, True), (0.9, 0, True)]
)
def test_a_lone_box_is_reported_only_if_it_is_strong_or_moves(bottom, score, speed, reported):
    """It is there from the first frame, and scores well on a few."""
    cameras, places_at = ring(2), walkers(3)
    site = site_of(cameras)
    for frame in range(50):
        boxes = [camera.boxes(places_at(frame / 10)) for camera in cameras]
        left, now = 20 + speed * frame / 10, 0.9 if 20 <= frame < 23 else score
        boxes[1] = np.vstack([boxes[1], [left, bottom - 18, left + 8, bottom, now, 0]])
        found = site.update({k: View(tracked(boxes[k])) for k in (0, 1)}, frame / 10)
        assert frame < 10 or (3 in found[1].rows) == reported


def test_a_distant_walker_whom_one_camera_sees_keeps_one_id():
    cameras, random, ids = ring(2), np.random.default_rng(0), set()
    site = site_of(cameras)
    for frame in range(100):
        box = cameras[0].boxes(np.array([(-40.0, -12 + frame / 10)]))
        box[:, 3] += 6 * (frame // 20 % 2) + random.normal(0, 0.3)  # its feet are hidden at times
        ids |= set(site.update({0: View(tracked(box))}, frame / 10)[0].ids.tolist())
    assert ids == {1}


def test_feet_beyond_the_horizon_get_an_id_and_no_place():
    site = site_of([Camera(0.0, height=2.0)])
    found = site.update({0: View([[300, 20, 320, 80, 0.9, 0, 1]])}, 0)[0]
    assert found.ids.tolist() == [1] and np.isnan(found.places).all()


def test_no_id_is_ever_twice_in_a_frame_whatever_comes():
    random, site = np.random.default_rng(3), site_of(ring(3))
    for step in range(600):
        views = {}
        for index in random.permutation(3)[: random.integers(4)].tolist():
            corners = random.uniform(100, 300, (random.integers(9), 2))
            boxes = np.hstack([corners, corners + random.uniform(0, 90, corners.shape)])
            boxes[random.random(boxes.shape) < 0.02] = random.choice([np.nan, np.inf, -1e300])
            tracks = random.permutation(12)[: len(boxes)] + 1
            rows = np.column_stack([boxes, np.full((len(boxes), 2), (0.9, 0)), tracks])
            views[index] = View(rows, embed=lambda some: random.integers(0, 2, (len(some), 3)))
        for found in site.update(views, step / 10 + random.normal(0, 0.1)).values():
            assert len(set(found.ids.tolist())) == len(found.ids)


def test_a_copy_goes_on_as_the_original():
    cameras, places_at = ring(2), walkers(4)
    run(site := site_of(cameras), cameras, places_at, 0, 3)
    assert run(pickle.loads(pickle.dumps(site)), cameras, places_at, 3, 6) == (1, 4)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.zeros((3, 3)), "singular"),
        ([[1, 2, 3], [2, 4, 6], [0, 0, 1]], "singular"),
        ([[1, 2, 3], [4, 5, 6], [7, 8, 9]], "singular"),
        (np.eye(4), "3x3"),
        (np.diag([1, np.nan, 1]), "not finite"),
    ],
)
def test_a_bad_homography_is_refused_by_camera(matrix, cause):
    with pytest.raises(TrackerError, match=f"of door .*{cause}"):
        SiteTracker().set_camera("door", SIZE, matrix)


def test_a_homography_may_have_a_distant_origin_and_either_sign():
    cameras = ring(2)
    far = {k: (-1) ** k * moved(camera.homography, 5e5, 5e6) for k, camera in enumerate(cameras)}
    assert run(site_of(cameras, far), cameras, walkers(4), 0, 5) == (1, 4)


@pytest.mark.parametrize(
    ("views", "time_s", "cause"),
    [
        ({"yard": View([])}, 0, "no camera 'yard'"),
        ({0: []}, 0, "must be a View"),
        ({0: View([[1, 2, 3, 4]])}, 0, "rows of"),
        ({0: View([[0, 0, 9, 9, 1, 0, 5]] * 2)}, 0, "same ID"),
        ({0: View([])}, np.nan, "finite"),
    ],
)
def test_wrong_arguments(views, time_s, cause):
    with pytest.raises(TrackerError, match=cause):
        site_of(ring(1)).update(views, time_s)
