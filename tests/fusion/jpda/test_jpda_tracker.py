import tracemalloc

import numpy as np
import pytest
from filterpy.common import Q_discrete_white_noise
from filterpy.kalman import ExtendedKalmanFilter

from fusion import JpdaSettings, JpdaTracker
from fusion.jpda.filter import Camera, Innovation, Lidar, predict
from tracker.errors import TrackerError

VARIANTS = [{}, {"association": "nearest"}, {"management": "existence"}]
variants = pytest.mark.parametrize("settings", VARIANTS, ids=str)


def test_the_ekf_agrees_with_filterpy_across_the_wrap_of_the_bearing():
    random, settings = np.random.default_rng(0), JpdaSettings()
    means, covariances = np.array([[-30.0, 3, 0, -2]]), np.diag([1.0, 2, 9, 9])[None]
    theirs = ExtendedKalmanFilter(4, 2)
    theirs.x, theirs.P = means[0].copy(), covariances[0].copy()
    theirs.F = np.eye(4) + 0.1 * np.eye(4, k=2)
    theirs.Q = Q_discrete_white_noise(2, 0.1, 1.5**2, block_size=2, order_by_dim=False)
    for frame in range(40):
        position = random.normal((-30, 3 - 0.2 * frame), 0.5)
        bearing = np.arctan2(position[1:], position[:1])
        predict(means, covariances, 0.1, 1.5)
        for sensor, measured in ((Lidar(settings), position), (Camera(settings), bearing)):
            Innovation(means, covariances, sensor).correct(
                np.array([0]), measured[None], np.ones(1)
            )
        theirs.predict()
        theirs.update(position, lambda x: np.eye(2, 4), lambda x: x[:2], 0.25 * np.eye(2))
        theirs.update(
            bearing,
            lambda x: np.array([[-x[1], x[0], 0, 0]]) / (x[:2] @ x[:2]),
            lambda x: np.arctan2(x[1:2], x[:1]),
            np.radians([[0.7]]) ** 2,
            residual=lambda a, b: np.angle(np.exp(1j * (a - b))),
        )
        np.testing.assert_allclose(means[0], theirs.x, atol=1e-9)
        np.testing.assert_allclose(covariances[0], theirs.P, atol=1e-9)


@pytest.mark.parametrize("kind", [Lidar, Camera])
def test_jacobians_agree_with_finite_differences(kind):
    sensor = kind(JpdaSettings(camera_x_m=2, camera_y_m=-1))
    means = np.random.default_rng(1).uniform(-50, 50, (30, 4))
    slopes = [sensor.expect(means + d)[0] - sensor.expect(means - d)[0] for d in 1e-5 * np.eye(4)]
    assert np.abs(sensor.expect(means)[1] - np.stack(slopes, axis=2) / 2e-5).max() < 1e-8


def test_the_published_lifecycle():
    tracker = JpdaTracker()
    assert [len(tracker.update([[10, 0]])) for _ in range(4)] == [0, 0, 1, 1]
    assert [len(tracker.update([])) for _ in range(13)] == [1] * 11 + [0, 0]
    # Too far apart to be born; then born, and gone after one miss.
    frames = [[10, 0]], [[12, 0]], [[12, 0]], [], [[12, 0]], [[12, 0]], [[12, 0]]
    assert [tracker.update(frame).ids.tolist() for frame in frames] == [[]] * 6 + [[2]]


def test_a_tentative_track_runs_out_of_frames():
    tracker = JpdaTracker(confirm_updates=6)
    assert not any(len(tracker.update([[10, 0]])) for _ in range(30))


def test_existence_hides_a_missed_track_and_keeps_its_id():
    tracker = JpdaTracker(management="existence")
    for _ in range(10):
        tracker.update([[10, 0]], [0])
    assert [len(tracker.update([], [])) for _ in range(2)] == [1, 0]
    assert tracker.update([[10, 0]], [0]).ids.tolist() == [1]


@variants
@pytest.mark.parametrize("nothing", [None, [], np.empty((0, 7))])
def test_either_sensor_may_be_empty_throughout(settings, nothing, caplog):
    scanning, looking = JpdaTracker(**settings), JpdaTracker(**settings)
    for _ in range(40):
        by_lidar, by_camera = scanning.update([[0, 20]], nothing), looking.update(nothing, [1.0])
    np.testing.assert_allclose(by_lidar.positions, [[0, 20]], atol=1e-6)
    np.testing.assert_allclose(np.arctan2(*by_camera.positions.T[::-1]), [1.0], atol=1e-6)
    if nothing is not None:
        assert "camera gives nothing" in scanning.notices[0]
        assert "lidar gives nothing" in looking.notices[0]
    assert JpdaTracker(**settings).update(nothing, nothing).covariances.shape == (0, 4, 4)


@variants
def test_the_camera_carries_a_track_through_a_lidar_outage(settings):
    tracker = JpdaTracker(**settings)
    for frame in range(80):
        tracks = tracker.update([] if 30 <= frame < 60 else [[30, 0]], [0.0])
    assert tracks.ids.tolist() == [1]


def test_a_clean_lidar_in_an_empty_scene_has_not_failed():
    tracker = JpdaTracker(lidar_false_alarms=0)
    assert not any(len(tracker.update([], [0.5])) for _ in range(30))


def scene(seed):
    random, time = np.random.default_rng(seed), 0.0
    targets = random.uniform(-15, 15, (6, 2))
    for _ in range(80):
        targets += random.normal(0, 0.2, targets.shape)
        time += random.choice([0.1, 0.05, 0, -1, 1e5], p=[0.85, 0.1, 0.02, 0.02, 0.01])
        lidar = np.vstack([targets[random.random(6) < 0.8], random.uniform(-15, 15, (3, 2))])
        camera = np.arctan2(*targets.T[::-1]) + 2 * np.pi * random.integers(-3, 3, 6)
        lidar[-1], camera[-1] = random.choice([np.nan, np.inf, 1e300, 0], 2)
        yield lidar[: random.choice([0, 99], p=[0.1, 0.9])], camera, time


@variants
@pytest.mark.parametrize("seed", range(5))
def test_ids_are_gapless_outputs_finite_and_order_does_not_matter(settings, seed):
    random, issued = np.random.default_rng(seed), set()
    first, again, shuffled = (JpdaTracker(**settings) for _ in range(3))
    for lidar, camera, time in scene(seed):
        tracks = first.update(lidar, camera, time=time)
        mixed = random.permutation(lidar), random.permutation(camera)
        for other in (again.update(lidar, camera, time=time), shuffled.update(*mixed, time=time)):
            np.testing.assert_equal(vars(tracks), vars(other))
        assert all(np.isfinite(values).all() for values in vars(tracks).values())
        assert (np.linalg.eigvalsh(tracks.covariances) > 0).all()
        assert len(set(tracks.ids)) == len(tracks)
        issued |= set(tracks.ids.tolist())
        assert issued == set(range(1, len(issued) + 1))
    assert len(issued) >= 5 and first.dropped


@variants
def test_associations_name_rows_of_the_callers_unfiltered_arrays(settings):
    tracker, targets = JpdaTracker(**settings), np.array([[20.0, -10], [20, 10]])
    for _ in range(8):
        tracks = tracker.update(targets, np.arctan2(*targets.T[::-1]))
    right, left = tracks.ids[np.argsort(tracks.positions[:, 1])]
    lidar = np.array([[np.nan, 0], targets[1], [np.inf, 3], [70, 70], targets[0]])
    tracker.update(lidar, [np.arctan2(-10, 20), np.nan, 2.0, np.arctan2(10, 20)])
    for name, rows in (("lidar", {left: 1, right: 4}), ("camera", {left: 3, right: 0})):
        pairs = tracker.associations[name]
        assert dict(zip(pairs.ids, pairs.measurements, strict=True)) == rows
    tracker.coast()
    assert not len(tracker.associations["lidar"].ids)


def test_bearings_wrap_at_any_angle():
    plain, wound = JpdaTracker(), JpdaTracker()
    for frame in range(20):
        position, bearing = [[-20, 1 - 0.1 * frame]], np.arctan2(1.1 - 0.1 * frame, -20)
        expected = plain.update(position, [bearing])
        tracks = wound.update(position, [bearing + 2 * np.pi * (frame - 9)])
    assert wound.associations["camera"].probabilities[0] > 0.9
    np.testing.assert_allclose(tracks.positions, expected.positions, atol=1e-9)


@variants
def test_dense_clutter_is_bounded(settings):
    random, tracker = np.random.default_rng(0), JpdaTracker(max_tracks=200, **settings)
    frames = [(random.uniform(0, 5, (5000, 2)), random.uniform(0, 1, 5000)) for _ in range(8)]
    for frame in frames[:-1]:
        tracker.update(*frame)
    tracemalloc.start()
    tracks = tracker.update(*frames[-1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6  # A table of all pairs would take 8 MB.
    assert len(tracks) <= 200 and np.isfinite(tracks.positions).all()
    assert len(tracker.associations["lidar"].ids) <= 200 * 32
    assert tracker.fallbacks or settings.get("association")
    assert "max_tracks" in tracker.notices[0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: JpdaTracker(lidar_sd=1), "did you mean 'lidar_sd_m'"),
        (lambda: JpdaTracker(lidar_detection_probability=2), "lidar_detection_probability"),
        (lambda: JpdaTracker(association="nearest", management="existence"), "needs"),
        (lambda: JpdaTracker().update([[1, 2, 3]]), "rows of x, y"),
        (lambda: JpdaTracker().update([], [["north"]]), "bearings"),
    ],
)
def test_wrong_input_is_named(call, words):
    with pytest.raises(TrackerError, match=words):
        call()
