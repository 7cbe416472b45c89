import numpy as np
import pytest

from fusion.ctrv.tracker import CtrvTracker
from tracker.errors import TrackerError

NAN, STILL = np.nan, (0, 0)


def from_the_vehicle(world, time, speed=8.0, yaw_rate=0.3):
    """A place in the world, as a complex number, seen from a vehicle that drives a circle."""
    turned = np.exp(1j * yaw_rate * time)
    seen = (world - speed / yaw_rate * (turned - 1) / 1j) / turned
    return [[seen.real, seen.imag]]


def test_a_parked_car_has_no_speed_while_the_vehicle_turns():
    tracker = CtrvTracker()
    for frame in range(30):
        place = from_the_vehicle(30 + 10j, frame / 10)
        tracks = tracker.update(place, place, ego=(8, 0.3))
    assert tracks.speeds[0] < 1e-3 and tracks.absolute and not tracks.headed[0]
    np.testing.assert_allclose(tracker.pose @ [*place[0], 1], [30, 10], atol=1e-9)


@pytest.mark.parametrize("heading", np.radians([0, 90, 179, -135]))
def test_speed_heading_and_turn_rate_come_from_positions_alone(heading):
    tracker = CtrvTracker()
    for time in np.arange(60) / 10:
        world = 20 + 5j + 6 * np.exp(1j * heading) * (np.exp(-0.2j * time) - 1) / -0.2j
        place = from_the_vehicle(world, time)
        tracks = tracker.update(place, place, ego=(8, 0.3))
    assert tracks.ids.tolist() == [1] and tracks.headed[0]
    assert tracks.speeds[0] == pytest.approx(6, abs=0.05)
    assert tracks.turn_rates[0] == pytest.approx(-0.2, abs=0.01)
    assert np.cos(tracks.headings[0] - (heading - 0.5 * time)) > np.cos(0.02)


def test_a_stopped_object_may_leave_in_any_direction():
    tracker = CtrvTracker()
    for time in np.arange(120) / 10:
        place = [[10 + 2 * min(time, 3), 2 * max(time - 9, 0)]]
        tracks = tracker.update(place, place, ego=STILL)
    assert tracks.ids.tolist() == [1]
    np.testing.assert_allclose([tracks.speeds[0], tracks.headings[0]], [2, np.pi / 2], atol=0.2)


def test_the_lidar_gives_the_position_and_the_camera_the_heading_at_any_angle():
    tracker = CtrvTracker()
    for frame in range(20):
        heading = 0.5 + np.pi * frame * 7  # unwrapped, and reversed on every other frame
        tracks = tracker.update([[20, 0, 1.2]], [[21, 0.2, heading, 3]], ego=STILL)
    np.testing.assert_allclose([*tracks.positions[0], *tracks.headings], [20, 0, 0.5], atol=1e-6)
    assert tracks.classes.tolist() == [3]


def test_only_a_pair_starts_a_track_and_either_sensor_keeps_it():
    tracker = CtrvTracker()
    for _ in range(5):
        tracks = tracker.update([[30, -9], [10, 0]], [[10, 0], [15, 9]], ego=STILL)
    assert (tracks.lidar_rows.tolist(), tracks.camera_rows.tolist()) == ([1], [0])
    for sensors in [([[10, 0]], [])] * 15 + [([], [[10, 0]])] * 15:
        assert tracker.update(*sensors, ego=STILL).ids.tolist() == [1]


def test_a_pair_that_the_caller_rules_out_starts_nothing():
    tracker = CtrvTracker(min_hits=1)
    lidar, camera = [[10, 0], [11, 0]], [[10, 0]]
    assert not len(tracker.update(lidar, camera, ego=STILL, pairable=[[False, False]]))
    assert tracker.update(lidar, camera, ego=STILL, pairable=[[False, True]]).lidar_rows == [1]


def test_the_camera_is_gated_by_class():
    tracker = CtrvTracker(min_hits=1)
    tracker.update([[10, 0]], [[10, 0, NAN, 1]], ego=STILL)
    assert tracker.update([], [[10, 0, NAN, 2]], ego=STILL).camera_rows == [-1]


@pytest.mark.parametrize(
    ("settings", "hits", "reported"),
    [
        ({"min_hits": 3, "confirm_frames": 4}, "1101", "0001"),
        ({"min_hits": 3, "confirm_frames": 4}, "1100111", "0000001"),
        ({"max_age": 2}, "110010000", "011111100"),
        ({"max_age": 3, "keep_hits": 2}, "11111001000", "01111111000"),
    ],
)
def test_m_of_n(settings, hits, reported):
    tracker = CtrvTracker(**settings)
    frames = ([[10, 0]] * int(hit) for hit in hits)
    assert "".join(str(len(tracker.update(f, f, ego=STILL))) for f in frames) == reported


def test_a_skipped_frame_is_no_miss():
    tracker = CtrvTracker(min_hits=1, max_age=1)
    tracker.update([[10, 0]], [[10, 0]], ego=(1, 0))
    for _ in range(10):
        tracks = tracker.coast(ego=(1, 0))
    np.testing.assert_allclose(tracks.positions, [[9, 0]], atol=1e-6)


def test_a_track_that_a_working_camera_has_lost_times_out():
    tracker = CtrvTracker(min_hits=1, camera_timeout_s=0.55)
    tracker.update([[10, 0]], [[10, 0]], ego=STILL)
    lengths = [len(tracker.update([[10, 0]], [[9, 40]], ego=STILL)) for _ in range(7)]
    assert lengths == [1] * 5 + [0] * 2


@pytest.mark.parametrize("nothing", [None, [], np.empty((0, 7))])
@pytest.mark.parametrize(("working", "silent"), [("lidar", "camera"), ("camera", "lidar")])
def test_either_sensor_may_be_empty_throughout(nothing, working, silent):
    tracker = CtrvTracker()
    for _ in range(100):
        tracks = tracker.update(**{working: [[10, 2]], silent: nothing}, ego=STILL)
    assert tracks.ids.tolist() == [1]
    assert f"the {silent} gives nothing" in tracker.notices[0].lower()


@pytest.mark.parametrize("ego", [None, (NAN, 0)])
def test_without_the_vehicles_motion_speeds_are_relative_until_it_comes(ego):
    tracker = CtrvTracker()
    for frame in range(60):
        place = [[60 - 0.8 * frame, 3, np.pi / 2]]
        tracks = tracker.update(place, place, ego=ego if frame < 30 else (8, 0))
        if frame == 29:
            assert tracks.speeds[0] == pytest.approx(8, abs=0.05) and not tracks.absolute
    assert tracks.ids.tolist() == [1] and tracks.speeds[0] < 0.1
    assert "relative to the vehicle" in tracker.notices[0]


@pytest.mark.parametrize("seed", range(8))
def test_ids_are_gapless_outputs_finite_and_order_does_not_matter(seed):
    random, issued, time = np.random.default_rng(seed), set(), 0.0
    first, again, shuffled = CtrvTracker(), CtrvTracker(), CtrvTracker()
    objects = np.column_stack([random.uniform(-20, 20, (8, 3)), random.integers(3, size=8)])
    for _ in range(70):
        objects[:, :3] += random.normal(0, 0.2, (8, 3))
        time += random.choice([0.1, 0.05, 0, -1, 1e5], p=[0.85, 0.1, 0.02, 0.02, 0.01])
        lidar, camera = (objects[random.random(8) < random.choice([0, 0.8, 0.9, 1])] for _ in "ab")
        for rows in (lidar, camera):
            rows[:1, random.integers(4)] = random.choice([NAN, np.inf, 1e300, 0])
        lidar = lidar[:, :2]
        frame = {
            "ego": None if random.random() < 0.1 else random.normal(0, (1, 0.05)),
            "time": time,
        }
        tracks = first.update(lidar, camera, **frame)
        np.testing.assert_equal(vars(tracks), vars(again.update(lidar, camera, **frame)))

        orders = {"lidar_rows": random.permutation(len(lidar))}
        orders["camera_rows"] = random.permutation(len(camera))
        mixed = shuffled.update(lidar[orders["lidar_rows"]], camera[orders["camera_rows"]], **frame)
        rows = {key: np.append(order, -1)[getattr(mixed, key)] for key, order in orders.items()}
        np.testing.assert_equal(vars(tracks), vars(mixed) | rows)

        assert all(np.isfinite(values).all() for values in vars(tracks).values())
        assert (np.abs(tracks.headings) <= np.pi).all() and len(set(tracks.ids)) == len(tracks)
        issued |= set(tracks.ids.tolist())
        assert issued == set(range(1, len(issued) + 1))
    assert len(issued) >= 6 and first.dropped


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"lidar": [[1]]}, "lidar must be rows of x, y"),
        ({"camera": [[1, 2], [3]]}, "camera must be rows"),
        ({"ego": 5}, "ego must be"),
        ({"lidar": [[1, 2]], "lidar_covariances": [1, 1]}, "lidar_covariances"),
        ({"lidar": [[1, 2]], "camera": [[1, 2]], "pairable": [True]}, "pairable"),
    ],
)
def test_wrong_input_is_named(arguments, words):
    with pytest.raises(TrackerError, match=words):
        CtrvTracker().update(**arguments)
