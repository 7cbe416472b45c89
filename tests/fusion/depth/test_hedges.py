"""A low occluder that no detector reports is ignored only when an object is behind it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from edgetrack.formats.sensors.calibration import read_calibration
from fusion import DepthEstimator
from support import hedges
from support.raycast import Rig, Scene
from support.streets import block, car, rmse_and_share


def assert_good(runs, calibration=hedges.CALIBRATION):
    pairs = np.concatenate([hedges.tracked_depths(run, calibration) for run in runs])
    assert len(pairs) > 50 and rmse_and_share(pairs)[0] <= 0.8
    for share, least in zip(hedges.shares_within(pairs), (0.97, 0.97, 0.9), strict=False):
        assert share >= least


def measured(scene, kind="car"):
    """The first thing's depth from one scan, less its true depth."""
    estimator, label = DepthEstimator(hedges.CALIBRATION, {0: kind}), scene.labels()[0]
    view = estimator.project(scene.scan(half_angle_deg=30), Rig().size)
    return estimator.measure(view, [(*label.box, 1, 0)]).depths[0] - label.depth_m


def approaches(make_scene):
    """Ten runs with whole boxes, then the same with a detector's. The rays are cast only once."""
    scenes = [make_scene(seed) for seed in range(10)]
    for scene in scenes:
        scene.scan, scene.labels = cache(scene.scan), cache(scene.labels)
    for whole_boxes in (True, False):
        yield [hedges.approach(scene, whole_boxes) for scene in scenes]


def test_approaches_of_every_class_and_layout():
    for runs in approaches(hedges.behind_a_hedge):
        assert_good(runs)


def test_an_object_in_plain_sight_is_not_taken_for_a_hedge():
    for runs in approaches(hedges.in_plain_sight):
        rmse_m, share = rmse_and_share(np.concatenate([hedges.tracked_depths(run) for run in runs]))
        assert rmse_m <= 0.8 and share >= 0.97


@pytest.mark.parametrize("whole_boxes", [True, False])
def test_hedges_put_into_real_scans(shared, whole_boxes):
    day = shared / "data/kitti-raw/2011_09_26"
    drive, calibration = day / "2011_09_26_drive_0005_sync", read_calibration(day)
    assert_good(hedges.hedged_in(drive, calibration, whole_boxes), calibration)


@pytest.mark.parametrize("passes", [0, 0.4], ids=["wall", "hedge"])
@pytest.mark.parametrize("height_m", [0.6, 0.85, 1.1])
@pytest.mark.parametrize("gap_m", [2, 4, 7])
def test_one_scan_is_enough_from_48_m_on(gap_m, height_m, passes):
    for range_m in (48, 39, 30, 22):
        hedge = block(range_m - gap_m, 5, (0.4, 8, height_m), passes=passes)
        scene = Scene([car(range_m + 2.15, 5), hedge, block(70, 0, (1, 80, 8))], seed=range_m)
        assert abs(measured(scene)) < max(1, range_m / 20)


def test_a_track_that_began_on_the_hedge_leaves_it():
    """At first the car gives no return, and the bit of wall before it fits its box exactly."""
    scene = Scene([car(50, 0), block(43.8, 0, (0.3, 8, 1.1))], speed_mps=10)
    unseen = replace(scene, things=[block(43.8, 0, (0.3, 1.5, 1.1))])
    sights = list(hedges.approach(scene, True, range(14)))
    sights[:6] = [sight._replace(points=unseen.scan(sight.time_s)) for sight in sights[:6]]
    errors = np.diff(hedges.tracked_depths(sights))[:, 0]
    assert (errors[:6] < -3.5).all() and np.abs(errors[8:]).max() < 1


def test_a_track_keeps_its_depth_through_two_scans_of_only_the_hedge():
    scenery = [block(43.8, 0, (0.3, 8, 1.1)), block(70, 0, (1, 80, 8))]
    scene = Scene([car(50, 0), *scenery], speed_mps=10)
    sights = list(hedges.approach(scene, True, range(12)))
    unseen = replace(scene, things=scenery)
    sights[6:8] = [sight._replace(points=unseen.scan(sight.time_s)) for sight in sights[6:8]]
    assert np.abs(np.diff(hedges.tracked_depths(sights))).max() < 1


def test_the_bonnet_counts_when_only_the_cabin_shows():
    scene = Scene([car(22, 0, np.pi), block(17, 0, (0.3, 8, 1.15))])
    assert abs(measured(scene)) < 0.8


def test_a_lorry_that_is_taller_than_the_beams_reach_is_no_hedge():
    lorry = replace(block(19, 0, (8, 2.5, 3.8)), kind="Truck")
    walls = [block(15.2, y, (0.4, 5, 1.4)) for y in (-4, 4)]
    assert abs(measured(Scene([lorry, *walls]), "truck")) < 0.2
