"""What holds for the 2D, the 3D and the point trackers alike."""

import copy
import pickle
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

from support.trackers import KINDS, contents
from tracker import TrackerError

CAR, TRUCK, OTHER = 2, 7, 1
PARKED = [[0, 20, CAR]]


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


def lattice(seed, frames=40):
    """Objects that hop between whole metres and are often detected twice: ties everywhere."""
    random = np.random.default_rng(seed)
    objects = random.integers((-6, 25, 1), (6, 40, 3), (8, 3))
    for _ in range(frames):
        objects[:, :2] += random.choice([-1, 0, 1], (8, 2), p=[0.1, 0.8, 0.1])
        yield np.repeat(objects, random.choice(3, 8, p=[0.1, 0.7, 0.2]), axis=0)


def run(tracker, frames):
    return [contents(tracker.update(*arguments)) for arguments in frames]


def parked(kind, **settings):
    tracker = kind.make(**settings)
    for frame in range(10):
        tracks = tracker.update(*kind.sense(PARKED), time=frame / 10)
    assert tracks.ids.tolist() == [1]
    return tracker


@pytest.mark.parametrize("seed", range(3))
def test_the_four_properties_hold_with_ties_and_duplicates(kind, seed):
    frames, shuffle = [*map(kind.sense, lattice(seed))], np.random.default_rng(seed).permutation
    tracker, issued = kind.make(), set()
    results = run(tracker, frames)
    for result in results:
        assert all(np.isfinite(values).all() for values in result.values())
        assert len(set(result["ids"])) == len(result["ids"])
        issued |= set(result["ids"].tolist())
        assert issued == set(range(1, len(issued) + 1))
    assert len(issued) >= 3
    tracker.reset()
    np.testing.assert_equal(run(tracker, frames), results)
    np.testing.assert_equal(run(kind.make(), (map(shuffle, frame) for frame in frames)), results)


class Tensor:
    """As torch's on a GPU or with a gradient: numpy cannot read it as it is."""

    def __init__(self, rows):
        self.detach = self.cpu = self.double = lambda: self
        self.numpy = lambda: rows


FORMS = [
    np.ndarray.tolist,
    tuple,
    lambda rows: rows.astype(np.int32),
    lambda rows: rows.astype(np.float16),
    lambda rows: rows.astype(">f4"),
    lambda rows: rows.astype(object),
    lambda rows: np.repeat(rows, 2, axis=-1)[..., ::2],
    np.asfortranarray,
    lambda rows: np.broadcast_to(rows, rows.shape),  # read-only
    Tensor,
]


def test_the_form_of_an_array_changes_nothing(kind):
    frames = [[rows.round() for rows in kind.sense(objects)] for objects in lattice(0, frames=8)]
    expected = run(kind.make(), copy.deepcopy(frames))
    assert len(expected[-1]["ids"])
    for form in FORMS:
        np.testing.assert_equal(run(kind.make(), (map(form, frame) for frame in frames)), expected)


@pytest.mark.parametrize("nothing", [None, [], (), [[]], np.empty((0, 3, 2)), np.empty((10**6, 0))])
def test_empty_input_is_a_frame_with_nothing_found(kind, nothing):
    tracker = parked(kind)
    usual = contents(tracker.update(*kind.sense(PARKED)))
    for _ in range(45):
        tracks = tracker.update(*[nothing] * len(kind.sense(PARKED)))
    assert not tracker.alive_ids
    for name, values in contents(tracks).items():
        assert (values.dtype, values.shape) == (usual[name].dtype, (0, *usual[name].shape[1:]))


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda old: pickle.loads(pickle.dumps(old))]
)
def test_a_copy_carries_on_as_the_original_does(kind, clone):
    frames, tracker = [*map(kind.sense, lattice(1, frames=20))], kind.make()
    run(tracker, frames[:10])
    twin = clone(tracker)
    np.testing.assert_equal(run(twin, frames[10:]), run(tracker, frames[10:]))


def test_trackers_in_two_threads_do_not_disturb_each_other(kind):
    def track(seed):
        return run(kind.make(), map(kind.sense, lattice(seed)))

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_equal([*pool.map(track, (0, 1))], [track(0), track(1)])


@pytest.fixture
def restless_threads():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(usual)


def test_calls_from_threads_that_share_a_tracker_are_serialised(kind, restless_threads):
    """Every call is given the same frame, so any order of whole calls gives the same results."""
    frame = kind.sense([[x, 20 + 12 * z, CAR] for x in (-10, 0, 10) for z in range(3)])
    shared = kind.make()

    def summary(tracks):
        return [values.tobytes() for values in contents(tracks).values()]

    with ThreadPoolExecutor(4) as pool:
        together = [*pool.map(lambda _: summary(shared.update(*frame)), range(60))]
    alone = kind.make()
    assert sorted(together) == sorted(summary(alone.update(*frame)) for _ in range(60))
    assert shared.alive_ids == alone.alive_ids != frozenset()


@pytest.mark.parametrize("name", ["default", "kalman3d", "collab3d", "fused", "ctrv", "jpda"])
def test_every_other_call_waits_for_an_update(name):
    kind, inside, go_on = KINDS[name], threading.Event(), threading.Event()
    tracker = parked(kind)

    class SlowTime:
        def __float__(self):
            inside.set()
            go_on.wait(60)
            return 1.0

    calls = [tracker.coast, tracker.reset, tracker.__getstate__, lambda: tracker.alive_ids]
    if hasattr(tracker, "traces"):
        calls.append(tracker.traces)
    if hasattr(tracker, "image_size"):
        calls.append(lambda: setattr(tracker, "image_size", (1200, 400)))
    with ThreadPoolExecutor(1 + len(calls)) as pool:
        update = pool.submit(tracker.update, *kind.sense(PARKED), time=SlowTime())
        assert inside.wait(60)
        others = [pool.submit(call) for call in calls]
        early = wait(others, timeout=0.1).done
        go_on.set()
    assert not early
    assert update.result().ids.tolist() == [1]
    assert not any(other.exception() for other in others)


def test_a_skipped_frame_is_not_a_miss(kind):
    tracker = parked(kind)
    for _ in range(20):
        assert tracker.coast().ids.tolist() == [1]
    assert tracker.update(*kind.sense(PARKED)).ids.tolist() == [1]


def test_no_track_outlasts_a_pause_of_hours(kind):
    tracker = parked(kind)
    for frame in range(10):
        tracks = tracker.update(*kind.sense(PARKED), time=7200 + frame / 10)
        assert 1 not in tracks.ids
    assert tracks.ids.tolist() == [2]


def test_a_clock_that_goes_back_loses_no_track(kind):
    assert parked(kind).update(*kind.sense(PARKED), time=-7200).ids.tolist() == [1]


@pytest.mark.parametrize("name", ["default", "sort", "kalman3d"])
def test_frames_that_always_come_minutes_apart_are_no_pause(name):
    kind = KINDS[name]
    tracker = kind.make()
    frames = [tracker.update(*kind.sense(PARKED), time=300 * frame) for frame in range(12)]
    assert len(frames[5]) == 1 and frames[-1].ids == frames[5].ids


def test_a_limit_in_seconds_that_spans_the_pause_is_kept():
    kind = KINDS["default"]
    assert parked(kind, max_age_s=600).update(*kind.sense(PARKED), time=300).ids.tolist() == [1]


def test_a_frame_past_the_limit_is_refused_and_changes_nothing(kind):
    tracker, untouched, usual = parked(kind), parked(kind), kind.sense(PARKED)
    for sensor, crowd in enumerate(kind.sense(np.repeat(PARKED, kind.limit + 1, axis=0))):
        with pytest.raises(TrackerError, match=f"limit of {kind.limit:,} a frame"):
            tracker.update(*usual[:sensor], crowd, *usual[sensor + 1 :], time=5)
    np.testing.assert_equal(run(tracker, [usual]), run(untouched, [usual]))


@pytest.mark.parametrize("name", ["default", "kalman3d", "collab3d", "fused"])
def test_confusable_classes_have_one_box_one_id_and_a_steady_label(name):
    kind, reported = KINDS[name], set()
    strict = {"strict_classes": True} if name == "default" else {}  # or it joins any two labels
    tracker = parked(kind, class_groups=[[TRUCK, CAR]], **strict)
    for frame in range(30):
        labels = [CAR, TRUCK] if frame > 20 else [(CAR, TRUCK)[frame % 2]]
        tracks = tracker.update(*kind.sense([[0, 20, label] for label in labels]))
        reported |= {row[-2:] for row in tracks}
    assert reported == {(1, CAR)} == {row[-2:] for row in tracker.coast()}
    for _ in range(30):
        tracks = tracker.update(*kind.sense([[0, 20, OTHER], [0, 20, TRUCK]]))
    assert {row[-2:] for row in tracks} == {(1, TRUCK), (2, OTHER)}
    assert dict(zip(tracks.ids, tracks.detections, strict=True)) == {1: 1, 2: 0}


@pytest.mark.parametrize("name", ["default", "centroid"])
def test_a_full_frame_of_boxes_on_one_another_takes_bounded_memory(name):
    kind = KINDS[name]
    tracker, pile = parked(kind), kind.sense(np.repeat(PARKED, kind.limit, axis=0))
    tracemalloc.start()
    results = run(tracker, [pile] * 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6  # A list of all pairs alone would take 1600 MB.
    assert 1 in results[-1]["ids"]


@pytest.mark.parametrize("name", ["kalman3d", "collab3d", "fused", "ctrv", "jpda"])
def test_memory_depends_on_live_tracks_only(name):
    kind = KINDS[name]
    grouped = {} if name in ("ctrv", "jpda") else {"class_groups": [[CAR, TRUCK]]}
    tracker, sizes = kind.make(**grouped), []
    for frame in range(600):
        tracker.update(*kind.sense([[0, 20 + 50 * (frame // 6 % 25), CAR]])[:1])
        if frame in (299, 599):
            sizes.append(len(pickle.dumps(tracker)))
    assert max(tracker.alive_ids) > 50
    assert sizes[1] <= 1.02 * sizes[0]
