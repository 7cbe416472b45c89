"""Ray-cast streets, whose true depths are known."""

from dataclasses import replace

import numpy as np
import pytest

from fusion import Calibration, DepthEstimator
from support import streets
from support.raycast import Rig, Road, Scene
from support.streets import block, car, person, rmse_and_share, tracked_depths

NAMES = {0: "car", 1: "person"}


def estimator_for(scene, **options):
    return DepthEstimator(
        Calibration(scene.rig.intrinsics, scene.rig.lidar_to_camera), NAMES, **options
    )


def boxes_of(scene):
    return np.array([(*label.box, 1, label.kind == "Pedestrian") for label in scene.labels()])


def depths(scene, boxes, points=None, **options):
    estimator = estimator_for(scene, **options)
    view = estimator.project(scene.scan() if points is None else points, scene.rig.size)
    return estimator.measure(view, boxes).depths


@pytest.mark.parametrize(
    "kind",
    [streets.parked_rows, streets.people_behind_poles, streets.sloping_road, streets.on_a_mast],
)
def test_depth_in_hard_streets(kind):
    pairs = np.concatenate([tracked_depths(kind(seed), 5) for seed in range(20, 26)])
    rmse_m, share = rmse_and_share(pairs)
    assert len(pairs) > 100 and rmse_m < 0.5 and share > 0.93


def test_sixteen_beams_are_enough():
    pairs = np.concatenate([tracked_depths(streets.sixteen_beams(seed), 5) for seed in range(6)])
    assert rmse_and_share(pairs)[0] < 0.8


def test_a_person_behind_a_post_that_holds_most_of_the_points():
    scene = Scene([person(20, 0), block(12, 0.1, (0.25, 0.25, 5)), block(24, 0, (1, 20, 6))])
    assert depths(scene, boxes_of(scene)) == pytest.approx([19.6], abs=0.25)
    assert depths(scene, boxes_of(scene), method="median")[0] < 13


def test_a_box_of_no_known_class_is_not_given_the_wall_that_it_would_be_sunk_into():
    scene = Scene([person(15, 0), block(30, 0, (0.2, 1.3, 2))])
    box = boxes_of(scene)[0, :4] + np.array([-3, 0, 3, 0])
    assert depths(scene, [box]) == pytest.approx([14.6], abs=0.25)


def test_a_weak_duplicate_box_leaves_the_first_its_points():
    scene = Scene([car(20, 2), car(26, 2), block(32, 0, (1, 30, 6))])
    box = boxes_of(scene)[0]
    twin = box + np.array([-6, 3, -3, 9, -0.7, 0])
    assert depths(scene, [box, twin]) == pytest.approx([17.65, 17.65], abs=0.25)


@pytest.mark.parametrize("scenery", [[], [block(45, 0, (1, 80, 9))]])
@pytest.mark.parametrize("range_m", [10, 20, 30])
@pytest.mark.parametrize("thing", [car, person])
def test_an_object_that_gave_no_return_has_no_depth(scenery, range_m, thing):
    boxes = boxes_of(Scene([thing(range_m, 1)]))
    assert np.isnan(depths(Scene(scenery), boxes)).all()


def test_the_order_of_points_and_boxes_and_bad_ones_among_them_change_nothing():
    scene, rng = streets.parked_rows(1), np.random.default_rng(0)
    boxes, points = boxes_of(scene), scene.scan()
    expected, order = depths(scene, boxes), rng.permutation(len(boxes))
    junk = rng.choice([np.nan, np.inf, -np.inf, 0, 3e38], (500, 4)).astype(np.float32)
    bad = [[np.nan, 0, 9, 9, 1, 0], [50, 50, 10, 10, 1, 0], [0, 0, np.inf, 9, 1, np.nan]]
    found = depths(scene, [*boxes[order], *bad], rng.permutation(np.vstack([points, junk])))
    assert found[:-3] == pytest.approx(expected[order], abs=0.05, nan_ok=True)
    assert np.isnan(found[-3:]).all()


@pytest.mark.parametrize("method", ["cluster", "median"])
@pytest.mark.parametrize("points", [[], np.zeros((5, 3)), np.ones((4, 6, 5))])
def test_empty_input(points, method):
    scene = Scene([car(20, 0)])
    assert np.isnan(depths(scene, boxes_of(scene), points, method=method)).all()
    assert depths(scene, [], method=method).shape == (0,)


@pytest.mark.parametrize("distortion", [(), (-0.4, 0.02, 0.001, 0.001, 0)])
def test_the_projected_points_are_those_of_the_plain_formula(distortion):
    scene = streets.parked_rows(0)
    calibration = replace(estimator_for(scene).calibration, distortion=distortion)
    points = scene.scan(half_angle_deg=180)
    xyz = calibration.to_camera(points)
    pixels = calibration.project(xyz)
    # Past 45 degrees this lens model folds back, and would put the street's sides in the image.
    inside = ((pixels >= 0) & (pixels < (1242, 375))).all(axis=1) & (xyz[:, 2] > 0.3)
    inside &= np.hypot(*xyz.T[:2]) < (0.95 if distortion else 9) * xyz[:, 2]
    view = DepthEstimator(calibration).project(points, (375, 1242))
    assert len(view.depths) == pytest.approx(inside.sum(), rel=0.01 if distortion else 1e-4)
    assert view.pixels.mean(axis=0) == pytest.approx(pixels[inside].mean(axis=0), abs=1)
    assert np.median(view.depths) == pytest.approx(np.median(xyz[inside, 2]), abs=0.05)


@pytest.mark.parametrize("road", [Road(), Road(0, 0.1, 15, 0.03), Road(0, -0.06, 12, -0.04)])
def test_ground_is_found_on_slopes_and_beside_reflections(road):
    scene = Scene([car(x, y) for x, y in ((9, 4), (22, -3), (14, -7))], road)
    points, estimator = scene.scan(), estimator_for(scene)
    points[::997, 2] -= 1.5
    view = estimator.project(points, scene.rig.size)
    seen = estimator.calibration.unproject(view.pixels, view.depths)
    back = np.linalg.inv(estimator.calibration.lidar_to_camera)
    xyz = seen @ back[:3, :3].T + back[:3, 3]
    above = xyz[:, 2] + 1.73 - [road.height(x, y) for x, y in xyz[:, :2].tolist()]
    ground = np.arange(len(xyz)) >= view.standing
    assert ground[np.abs(above) < 0.05].mean() > 0.9
    assert ground[above > 0.5].mean() < 0.01


@pytest.mark.parametrize("distortion", [(), (-1e-6, 0, 0, 0)])
def test_a_very_dense_scan_is_thinned_evenly_and_gives_the_true_depths(distortion):
    rig = Rig(beams_deg=tuple(np.linspace(3, -13, 128)), step_deg=0.06)
    scene = Scene([car(20, 2), person(45, -3), block(60, 0, (1, 150, 9))], rig=rig)
    calibration = replace(estimator_for(scene).calibration, distortion=distortion)
    estimator, points = DepthEstimator(calibration, NAMES), scene.scan()
    view = estimator.project(points, rig.size)
    assert len(points) > 150_000 and len(view.depths) == pytest.approx(60_000, rel=0.02)
    truth = [label.depth_m for label in scene.labels()]
    assert estimator.measure(view, boxes_of(scene)).depths == pytest.approx(truth, abs=0.3)

    # A driver that writes its 128 beams in turn loses none of them.
    beams = np.tile(np.linspace(-2, 2, 128), 1875)
    wall = np.column_stack([np.full(len(beams), 20), np.zeros(len(beams)), beams])
    _, kept = np.unique(estimator.project(wall, rig.size).pixels[:, 1].round(), return_counts=True)
    assert len(kept) == 128 and kept == pytest.approx(1875 / 4, rel=0.1)
